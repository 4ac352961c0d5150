/* Tables of saturating counters, and the interface that each layout of counters implements.
 *
 * A table is `depth` rows in one flat buffer. Each row is padded to whole cache lines, and the
 * padding stays zero, so whole-table work can treat a table as one array of counters.
 *
 * A *layout* is a `cms_counter_ops`. rows_template.h defines those of the fixed widths, and
 * packed.c that of "auto" counters, in which each column is divided into several *places*. Nothing
 * here locks.
 */
#ifndef CMS_ROWS_H
#define CMS_ROWS_H

#include "../basics/pages.h"
#include "../hashing/hash.h"

enum { CMS_MOST_PLACES = 12 }; /* in one column, in any layout */

typedef struct cms_rows cms_rows;

/* The most keys in a run, which are counted together. With fewer, each cache line of a row would be
 * used less often for the cost of fetching it. With more, a per-core buffer and its own table of
 * the default size would exceed 256 KiB. */
enum { CMS_RUN = 1120 };

/* The columns and places of a run's keys in one row. `places` is unused if the layout has only one.
 * The extra cache line keeps different rows' arrays in different sets of the cache. */
typedef struct {
    uint32_t columns[CMS_RUN], places[CMS_RUN + CMS_CACHE_LINE / sizeof(uint32_t)];
} cms_cells;

/* An entry of a sparse list: a place whose counter is above zero. */
typedef struct {
    size_t place;
    uint64_t value;
} cms_entry;

typedef struct {
    size_t counter_size, places;
    uint64_t max_count;
    /* A key's place in row `r` comes from its mixed digest times this to the power of `r + 1`. */
    uint64_t place_multiplier;

    /* Operations on one key. Each returns the key's estimate in `table`. */
    uint64_t (*add)(const cms_rows *, void *table, const cms_location *, uint64_t count);
    uint64_t (*add_conservative)(const cms_rows *, void *table, const cms_location *,
                                 uint64_t count);
    uint64_t (*estimate)(const cms_rows *, const void *table, const cms_location *);

    /* For windows, a layout has exactly one of these two. If its tables can be summed,
     * `estimate_sum` gives the estimate in the sum of two tables. Otherwise `estimate_each` adds up
     * the estimates in each of `tables`. `none_is_zero` promises that none of those estimates is 0,
     * so that reading can stop at a counter of 1. */
    uint64_t (*estimate_each)(const cms_rows *, const uint8_t *const *tables, size_t count,
                              const cms_location *, bool none_is_zero);
    uint64_t (*estimate_sum)(const cms_rows *, const void *table, const void *other,
                             const cms_location *);

    /* `add` of 1 and `estimate` for the fast paths, which compute each column from the digest. */
    uint64_t (*increment_digest)(const cms_rows *, void *table, const uint64_t *multipliers,
                                 uint64_t digest);
    uint64_t (*estimate_digest)(const cms_rows *, const void *table, const uint64_t *multipliers,
                                uint64_t digest);

    /* Operations on many keys in one row. `add_along` adds `counts`, or 1 for each key if that is
     * NULL; `unchecked` promises that no counter is near saturating. `min_along` lowers each
     * estimate to the key's counter in `row`, plus its counter in `other` if that is not NULL. */
    void (*add_along)(void *row, const cms_cells *, const uint64_t *counts, size_t keys,
                      bool unchecked);
    void (*min_along)(const void *row, const void *other, const cms_cells *, uint64_t *estimates,
                      size_t keys);

    /* Adds 1 for each key from `first` on, in order. Stops at `end`, or before a key that would
     * pass its threshold or fold a word, and returns that index. It needs AVX2, and may be NULL. */
    size_t (*increment_until)(const cms_rows *, void *table, const cms_cells *,
                              const uint64_t *thresholds, size_t first, size_t end,
                              bool conservative);

    /* The next three work on spans of counters, `size` bytes long. Only `from` may be unaligned. */
    void (*sum)(void *into, const void *from, size_t size);
    /* Subtracts `expired` from `sum`, and zeroes `expired`. A saturated counter cannot be
     * subtracted from, so it is summed afresh from `ring`, the same span in the first slice. */
    void (*expire)(void *sum, void *expired, size_t size, const uint8_t *ring, size_t slice_size,
                   size_t ring_length);
    /* `carries` has an element for each counter: the remainder, 0 or 1, that newer slices left. A
     * layout whose tables cannot be summed ignores it, and rounds as `round_up` says. */
    void (*halve)(void *span, void *carries, bool round_up, size_t size);

    /* For sparse lists. `split` turns one column's bits into entries, and returns how many. `join`
     * turns one entry back into bits. */
    size_t (*split)(uint64_t counter, cms_entry *entries);
    uint64_t (*join)(cms_entry);
} cms_counter_ops;

struct cms_rows {
    uint32_t width, depth;
    size_t row_size, table_size;
    cms_counter_ops ops;
};

/* Returns the layout, or NULL unless `bits` is 8, 16, 32, 64, or 0 for "auto". */
const cms_counter_ops *cms_counter_ops_for(unsigned bits, bool conservative);

/* Adds `size` bytes of counters from `from` to `into`. `empty` promises that `into` is all
 * zeros. */
void cms_add_counters(const cms_rows *rows, uint8_t *into, bool empty, const uint8_t *from,
                      size_t size);

/* These are in sparse.c. If the list would be no shorter than the table, `cms_sparse_export`
 * returns false and leaves `out` all zeros. */
bool cms_sparse_export(const cms_rows *rows, const uint8_t *table, uint8_t *out, size_t *size);
void cms_sparse_merge(const cms_rows *rows, uint8_t *table, cms_bytes list);

CMS_INLINE uint8_t *cms_counter_at(const cms_rows *rows, uint8_t *table, size_t row,
                                   size_t column) {
    return table + row * rows->row_size + column * rows->ops.counter_size;
}

CMS_INLINE uint64_t cms_saturating_sum(uint64_t a, uint64_t b) {
    return a + b < a ? UINT64_MAX : a + b;
}

/* A saturating sum. If `counts` is NULL, every count is 1. */
CMS_INLINE uint64_t cms_sum_of(const uint64_t *counts, size_t length) {
    uint64_t sum = counts ? 0 : length;
    for (size_t i = 0; counts && i < length; i++)
        sum = cms_saturating_sum(sum, counts[i]);
    return sum;
}

#endif
