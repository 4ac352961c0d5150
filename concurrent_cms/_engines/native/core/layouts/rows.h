/* Tables of saturating counters.
 *
 * A table is `depth` rows in one flat buffer. Each row is padded to whole cache lines, and the
 * padding stays zero, so whole-table work treats a table as one run of counters.
 *
 * Nothing here locks. A layout is one table of operations: a template gives those of the fixed
 * widths, and packed.c those of the counters that size themselves.
 */
#ifndef CMS_ROWS_H
#define CMS_ROWS_H

#include "../basics/pages.h"
#include "../hashing/hash.h"

enum { CMS_MOST_PLACES = 12 }; /* in any layout */

typedef struct cms_rows cms_rows;

/* For many keys in one row. Only a layout with several places in a counter has `places`. */
typedef struct {
    const uint32_t *columns, *places;
} cms_cells;

/* One place of a counter that is above zero, as a sparse list has it. */
typedef struct {
    size_t place;
    uint64_t value;
} cms_entry;

typedef struct {
    size_t counter_size, places;
    uint64_t max_count;
    /* Row `r` takes its place from the mixed digest times this to the power of `r + 1`. */
    uint64_t place_multiplier;

    /* One key. Each returns the key's estimate in that table. */
    uint64_t (*add)(const cms_rows *, void *table, const cms_location *, uint64_t count);
    uint64_t (*add_conservative)(const cms_rows *, void *table, const cms_location *,
                                 uint64_t count);
    uint64_t (*estimate)(const cms_rows *, const void *table, const cms_location *);

    /* A layout has one of these two for a window. Either its tables can be summed, and the estimate
     * is that in the sum of two; or it is the sum of the estimates in each table. */
    uint64_t (*estimate_each)(const cms_rows *, const uint8_t *const *tables, size_t count,
                              const cms_location *);
    uint64_t (*estimate_sum)(const cms_rows *, const void *table, const void *other,
                             const cms_location *);

    /* `add` of 1 and `estimate`, with each column worked out as it is needed. */
    uint64_t (*increment_digest)(const cms_rows *, void *table, const uint64_t *multipliers,
                                 uint64_t digest);
    uint64_t (*estimate_digest)(const cms_rows *, const void *table, const uint64_t *multipliers,
                                uint64_t digest);

    /* Many keys, one row. `counts` and `other` may be NULL, and so may `add_tally`. */
    void (*add_along)(void *row, cms_cells, const uint64_t *counts, size_t keys);
    void (*lower_along)(const void *row, const void *other, cms_cells, uint64_t *estimates,
                        size_t keys);
    void (*add_tally)(void *row, const uint32_t *tally, size_t width);

    /* Runs of counters, `size` bytes long. Only `from` may be unaligned. */
    void (*sum)(void *into, const void *from, size_t size);
    /* Takes `expired` out of a sum and zeroes it. A sum that has saturated no longer knows its
     * terms, and is added up again from `ring`: the same run in each of the slices. */
    void (*expire)(void *sum, void *expired, size_t size, const uint8_t *ring, size_t slice_size,
                   size_t ring_length);
    /* `carries` has a counter for each one in the run: the 0 or 1 that newer slices left over.
     * A layout whose tables cannot be summed goes by `round_up` instead. */
    void (*halve)(void *run, void *carries, bool round_up, size_t size);

    /* From a counter's bytes to its entries, whose number it returns; and from one entry back. */
    size_t (*split)(uint64_t counter, cms_entry *entries);
    uint64_t (*join)(cms_entry);
} cms_counter_ops;

struct cms_rows {
    uint32_t width, depth;
    size_t row_size, table_size;
    cms_counter_ops ops;
};

/* NULL unless `bits` is 8, 16, 32, 64, or 0 for counters that size themselves. */
const cms_counter_ops *cms_counter_ops_for(unsigned bits, bool conservative);

CMS_INLINE uint64_t cms_saturating_sum(uint64_t a, uint64_t b) {
    return a + b < a ? UINT64_MAX : a + b;
}

/* NULL stands for all ones. */
CMS_INLINE uint64_t cms_sum_of(const uint64_t *counts, size_t length) {
    uint64_t sum = counts ? 0 : length;
    for (size_t i = 0; counts && i < length; i++)
        sum = cms_saturating_sum(sum, counts[i]);
    return sum;
}

#endif
