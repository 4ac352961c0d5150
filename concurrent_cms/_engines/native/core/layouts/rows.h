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

/* Keys that are counted together. Fewer would use each line of a row less often for the cost of
 * fetching it, from the next cache or from another core; more would take a buffer and a default
 * table of its own past 256 KiB. */
enum { CMS_RUN = 1120 };

/* Where a run's keys lie in one row. Only a layout with several places in a counter has `places`.
 * The extra line keeps the rows in different sets of the cache. */
typedef struct {
    uint32_t columns[CMS_RUN], places[CMS_RUN + CMS_CACHE_LINE / sizeof(uint32_t)];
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
     * is that in the sum of two; or it is the sum of the estimates in each table. `none_is_zero`
     * promises that of each table, so that a counter of 1 settles it. */
    uint64_t (*estimate_each)(const cms_rows *, const uint8_t *const *tables, size_t count,
                              const cms_location *, bool none_is_zero);
    uint64_t (*estimate_sum)(const cms_rows *, const void *table, const void *other,
                             const cms_location *);

    /* `add` of 1 and `estimate`, with each column worked out as it is needed. */
    uint64_t (*increment_digest)(const cms_rows *, void *table, const uint64_t *multipliers,
                                 uint64_t digest);
    uint64_t (*estimate_digest)(const cms_rows *, const void *table, const uint64_t *multipliers,
                                uint64_t digest);

    /* Many keys, one row. `counts` and `other` may be NULL. `unchecked` promises that no
     * counter is near saturating. */
    void (*add_along)(void *row, const cms_cells *, const uint64_t *counts, size_t keys,
                      bool unchecked);
    void (*min_along)(const void *row, const void *other, const cms_cells *, uint64_t *estimates,
                      size_t keys);

    /* Adds 1 for each key from `first` on, in order, until `end`, or a key whose estimate would
     * pass its threshold or that would fold a word. Returns where. It needs AVX2, or is NULL. */
    size_t (*increment_until)(const cms_rows *, void *table, const cms_cells *,
                              const uint64_t *thresholds, size_t first, size_t end,
                              bool conservative);

    /* Runs of counters, `size` bytes long. Only `from` may be unaligned. */
    void (*sum)(void *into, const void *from, size_t size);
    /* Takes `expired` out of a sum and zeroes it. A sum that has saturated no longer knows its
     * terms, and is added up again from `ring`: the same run in each of the slices. */
    void (*expire)(void *sum, void *expired, size_t size, const uint8_t *ring, size_t slice_size,
                   size_t ring_length);
    /* `carries` has a counter for each one in the run: the 0 or 1 that newer slices left over.
     * A layout whose tables cannot be summed goes by `round_up` instead. */
    void (*halve)(void *span, void *carries, bool round_up, size_t size);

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

/* `size` bytes of counters. `empty` promises that `into` is all zeros. */
void cms_add_counters(const cms_rows *rows, uint8_t *into, bool empty, const uint8_t *from,
                      size_t size);

/* In sparse.c. The first is false, with `out` still all zeros, if the list would not be shorter. */
bool cms_sparse_export(const cms_rows *rows, const uint8_t *table, uint8_t *out, size_t *size);
void cms_sparse_merge(const cms_rows *rows, uint8_t *table, cms_bytes list);

CMS_INLINE uint8_t *cms_counter_at(const cms_rows *rows, uint8_t *table, size_t row,
                                   size_t column) {
    return table + row * rows->row_size + column * rows->ops.counter_size;
}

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
