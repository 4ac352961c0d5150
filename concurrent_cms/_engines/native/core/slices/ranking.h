/* Finding the heaviest of all the slices' candidates, by their estimates over the whole ring. */
#ifndef CMS_RANKING_H
#define CMS_RANKING_H

#include "top.h"

/* Exports at most `most` of them into `exported`, heaviest first, as a slice's are exported; ties
 * go by label and then digest. `estimates` gets a number for each. `*exported` needs the room that
 * `cms_top_exported_size` gives, and is moved to their end. Returns how many there are, or -1 if
 * out of memory. */
ptrdiff_t cms_rank(const cms_block *block, size_t most, uint8_t **exported, uint64_t *estimates);

#endif
