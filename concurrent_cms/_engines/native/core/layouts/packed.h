/* Counters that size themselves: `counter_bits="auto"`.
 *
 * Most counters stay tiny, so most of a 64-bit counter is wasted. Here a key's column picks a word,
 * as it would pick a 64-bit counter, and its digest picks one of 12 *places* in the word. The
 * word's *level* says how many places share each counter:
 *
 *     63 62 61 60 59                                                         0
 *     | 0  |  0  | 11 | 10 |  9 |  8 |  7 |  6 |  5 |  4 |  3 |  2 |  1 |  0 |   12 of 5 bits
 *     | 1  |  0  | 10, 11  |  8, 9   |  6, 7   |  4, 5   |  2, 3   |  0, 1   |    6 of 10
 *     | 2  |  0  |      8 to 11      |      4 to 7       |      0 to 3       |    3 of 20
 *     | 3  |  0  |                          0 to 11                          |    1 of 60
 *      level
 *
 * When a counter would overflow, its word *folds*: it goes up a level, and neighbouring counters
 * merge. Plain counters fold by sum, so a word depends only on how much was added to each place,
 * and not on the order. Conservative counters fold by maximum, since each is already an upper bound
 * for every key in it. A word changes by one store, so a killed process cannot leave half a fold.
 *
 * Merging neighbours on overflow is the idea of SALSA (Ben Basat, Einziger, Mitzenmacher and
 * Vargaftik, ICDE 2021). SALSA merges only the counter that overflowed. Folding the whole word
 * wastes a little more, but needs only two bits of bookkeeping and no branch to read.
 */
#ifndef CMS_PACKED_H
#define CMS_PACKED_H

#include "rows.h"

const cms_counter_ops *cms_packed_ops(bool conservative);

/* Returns a key's *cell* in a row: `column * 12 + place`. Call it for each row in order, with
 * `*mixed` starting as `cms_mix` of the digest. */
size_t cms_packed_next_cell(size_t column, uint64_t *mixed);

CMS_INLINE size_t cms_cell_of(const cms_cells *cells, size_t i) {
    return cells->columns[i] * (size_t)CMS_MOST_PLACES + cells->places[i];
}

/* Writes the counter of each of a word's 12 places, capped at UINT32_MAX. If the word is 0, it
 * writes nothing and returns false. */
bool cms_packed_spread(uint64_t word, uint32_t *counters);

#endif
