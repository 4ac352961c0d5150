/* A process's notes of keys' estimates in each closed slice of a limiter.
 *
 * As with the memo, they hold until the generation changes. The memo has only their sum, and is
 * shared with earlier releases, so it cannot grow to hold these.
 */
#ifndef CMS_HISTORIES_H
#define CMS_HISTORIES_H

#include "../slices/block.h"

/* As `cms_history`, for a caller that has the writer lock. */
void cms_recall_history(const cms_block *block, const cms_location *location, uint64_t *history);

#endif
