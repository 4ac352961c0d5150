/* For counters that size themselves: a key's estimate in the closed slices of a window.
 *
 * Working it out reads every row of every slice. But closed slices change only when the ring
 * rotates or on whole-table work, and in real traffic most calls are for keys that came lately. So
 * results are remembered by digest, which halves the time of an add. Changing the generation
 * forgets them all.
 */
#ifndef CMS_MEMO_H
#define CMS_MEMO_H

#include "block.h"

/* `writing` says that the caller has the writer lock. A reader only looks. */
uint64_t cms_closed_estimate(const cms_block *block, const cms_location *location, bool writing);

/* Whether a reader should become a writer to record this key: if its entry is vacant, and now and
 * then if another key has it. So the heavy keys get in, and readers seldom disturb each other. */
bool cms_memo_wants(const cms_block *block, uint64_t digest);

void cms_memo_forget(const cms_block *block);

/* Slower, and trusts no generation: a file copied while in use may hold records of later ones. */
void cms_memo_clear(const cms_block *block);

#endif
