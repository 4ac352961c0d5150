/* Counters that size themselves: `counter_bits="auto"`.
 *
 * Most counters stay tiny, so most of a 64-bit counter is wasted. Here a key's column picks a word,
 * as it would pick a 64-bit counter, and the word is shared out among 12 places:
 *
 *     63 62 61 60 59                                                         0
 *     | 0  |  0  | 11 | 10 |  9 |  8 |  7 |  6 |  5 |  4 |  3 |  2 |  1 |  0 |   12 of 5 bits
 *     | 1  |  0  | 10, 11  |  8, 9   |  6, 7   |  4, 5   |  2, 3   |  0, 1   |    6 of 10
 *     | 2  |  0  |      8 to 11      |      4 to 7       |      0 to 3       |    3 of 20
 *     | 3  |  0  |                          0 to 11                          |    1 of 60
 *      level
 *
 * When a counter would overflow, its word folds to the next level. Plain counters fold by sum, so a
 * word depends only on what each place was given, and not on the order. Conservative ones fold by
 * maximum, since each is already enough for every key in it. A word changes by one store, so a kill
 * cannot leave half a fold.
 *
 * Merging neighbours on overflow is the idea of SALSA (Ben Basat, Einziger, Mitzenmacher and
 * Vargaftik, ICDE 2021). It merges only the counter that overflowed; folding the whole word wastes
 * a little more, but needs two bits of bookkeeping and no branch to read.
 */
#ifndef CMS_PACKED_H
#define CMS_PACKED_H

#include "rows.h"

const cms_counter_ops *cms_packed_ops(bool conservative);

/* A cell is one place of one column. `*mixed` starts as the mixed digest, and goes row by row. */
size_t cms_packed_next_cell(size_t column, uint64_t *mixed);

CMS_INLINE size_t cms_cell_of(const cms_cells *cells, size_t i) {
    return cells->columns[i] * (size_t)CMS_MOST_PLACES + cells->places[i];
}

/* Gives each place its counter, up to UINT32_MAX; or false, if all are 0. */
bool cms_packed_spread(uint64_t word, uint32_t *counters);

#endif
