/* Caches of a window's *closed* slices, which are all but the newest, so that a call need not read
 * every one of them.
 *
 * Closed slices change only when the ring rotates, or in whole-table work such as a merge. The sum
 * is updated at once. The other caches notice that the block's generation has risen.
 *
 *     Cache      Used with       Stored in        Holds
 *     sum        fixed counters  the block        the closed slices' tables, added up
 *     estimates  "auto"          the sum's space  recent keys' estimates, summed over those slices
 *     synopsis   "auto"          each process     row 0 of the sum, and what each slice holds
 *     histories  limiters        each process     recent keys' estimates in each closed slice
 *
 * Tables of "auto" counters (layouts/packed.h) have no useful sum, because their words may have
 * folded differently. But the sum of one unpacked row is an upper bound on a key's estimate, which
 * is enough to show that most keys are not top keys.
 *
 * The caller holds the lock. `writing` says that it is the write lock, without which nothing may be
 * added to a cache.
 */
#ifndef CMS_CLOSED_H
#define CMS_CLOSED_H

#include "top.h"

CMS_INLINE bool cms_has_sum(const cms_block *block) {
    return cms_has_window(block) && block->rows.ops.estimate_sum;
}

CMS_INLINE uint8_t *cms_closed_sum(const cms_block *block) {
    return block->memory + block->sum_offset;
}

/* Whether the ring is long enough for the synopsis to keep bitmaps. Reading every slice of a
 * shorter ring costs at most three times as much as reading the default ten. */
CMS_INLINE bool cms_is_long(const cms_block *block) { return block->ring_length > 32; }

/* One process's summary of the closed slices. A *cell* is one place of one column (packed.h).
 *
 * `sums` bounds each cell of row 0, summed over the closed slices. An expired slice is not
 * subtracted, since another process may already have cleared it, and a sum that is too high is
 * still a bound. Instead there are two arrays of sums, and each slice is added to both. Once in
 * each lap of the ring, the second array replaces the first and restarts from zero.
 *
 * A long ring also has a bitmap for each cell of every row, with a bit for each slice in which that
 * cell is above zero. As in a Bloom filter, a key can be only in slices that have all its cells.
 * The bits form a ring of their own, in the order in which slices were added. Writing to every
 * bitmap is slow, so the newest slices' bits collect in `staged` and are copied a group at a time.
 */
typedef struct cms_synopsis {
    uint32_t *_Atomic sums; /* NULL until first built; the other arrays share its allocation */
    cms_weight *weights;    /* of the candidates at each position in the ring */
    uint16_t *staged, *bitmaps;
    size_t row_cells, groups;
    atomic_size_t size;
    /* Where the ring stood when the synopsis was up to date, or when the wait to rebuild began. */
    cms_mark mark;
    volatile uint64_t slices_taken;
    uint64_t reads_to_wait; /* table reads left before a rebuild, or 0 if none is awaited */
} cms_synopsis;

void cms_synopsis_free(cms_synopsis *synopsis);

/* Brings the synopsis closer to date, by at most one slice that has counts. A writer calls this
 * before it adds. */
void cms_closed_catch_up(const cms_block *block);

/* Returns row 0's sums by cell, which saturate at UINT32_MAX, or NULL if they are out of date. */
const uint32_t *cms_closed_bounds(const cms_block *block);

/* The weights of one slice's candidates, or NULL if the synopsis lacks that slice. */
const cms_weight *cms_closed_weights(const cms_block *block, size_t age);

/* Prefetches the bitmaps of key `i` of a run, whose estimate will soon be needed. */
void cms_closed_prefetch(const cms_block *block, const cms_cells *cells, size_t i);

/* The sum of a key's estimates in the closed slices, for a window that keeps no sum of tables. */
uint64_t cms_closed_estimate(const cms_block *block, const cms_location *location, bool writing);

/* A key's estimate over the whole ring. `in_newest` is its estimate in the newest slice, and is
 * ignored if there is a sum. */
CMS_INLINE uint64_t cms_window_estimate(const cms_block *block, const cms_location *location,
                                        uint64_t in_newest, bool writing) {
    const cms_rows *rows = &block->rows;
    if (!cms_has_window(block))
        return in_newest;
    if (cms_has_sum(block))
        return rows->ops.estimate_sum(rows, cms_table_of(cms_newest_slice(block)),
                                      cms_closed_sum(block), location);
    return cms_min(in_newest + cms_closed_estimate(block, location, writing), rows->ops.max_count);
}

CMS_INLINE uint64_t cms_estimate(const cms_block *block, const cms_location *location,
                                 bool writing) {
    const cms_rows *rows = &block->rows;
    uint64_t in_newest =
        cms_has_sum(block)
            ? 0
            : rows->ops.estimate(rows, cms_table_of(cms_newest_slice(block)), location);
    return cms_window_estimate(block, location, in_newest, writing);
}

/* Whether a reader should take the write lock in order to cache this key's estimate: always if the
 * key's entry is vacant or stale, and occasionally if another key has it. So heavy keys get cached,
 * and readers seldom block each other. */
bool cms_closed_should_cache(const cms_block *block, uint64_t digest);

/* `cms_history`, through the cache of histories. The caller holds the write lock. */
void cms_cached_history(const cms_block *block, const cms_location *location, uint64_t *history);

/* These keep the caches consistent with the slices. If there is a sum, `cms_closed_rotate` also
 * zeroes the expiring slice's table. */
void cms_closed_rotate(const cms_block *block, const cms_slice *closing, cms_slice *expiring);
void cms_closed_copy(const cms_block *into, const cms_block *from);
void cms_closed_rebuild(const cms_block *block);
void cms_closed_invalidate(const cms_block *block);
/* Zeroes the cache of estimates. That is slower than invalidating it, but does not rely on the
 * generation: a file that was copied while in use may hold entries from later generations. */
void cms_closed_clear(const cms_block *block);

#endif
