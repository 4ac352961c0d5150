/* All that is cached about a window's closed slices, so that a call need not read them all.
 *
 * They change only when the ring rotates or on whole-table work, and either raises the generation.
 *
 *     Cache      For             Lies in        Holds
 *     sum        fixed counters  the block      their tables, added up
 *     estimates  "auto"          the same room  recent keys' estimates, summed over them
 *     synopsis   "auto"          the process    one row of the sum, and what each slice holds
 *     histories  limiters        the process    recent keys' estimates in each of them
 *
 * Words of "auto" counters that have folded differently have no useful sum. But one row, unpacked,
 * bounds a key's estimate from above, which is enough to turn most keys away from the top. The
 * caller holds the lock, and `writing` says that it is the writer, who alone may add to a cache.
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

/* Reading every slice of a shorter ring costs at most three times what the default ten do. */
CMS_INLINE bool cms_is_long(const cms_block *block) { return block->ring_length > 32; }

/* Nothing is taken out of the sums, since another process may have cleared a slice that expires,
 * and too high a sum is still a bound. There are two arrays of them. Each slice goes into both, and
 * once in each turn of the ring the second replaces the first and starts again.
 *
 * A long ring also has a bitmap for each cell, of the slices that use it. As in a Bloom filter, a
 * key is in no slice that one of its cells lacks. The bits are a ring too, in the order taken. The
 * newest group of them is gathered apart, since it is slow to reach every bitmap. */
typedef struct cms_synopsis {
    uint32_t *_Atomic sums; /* NULL until it is first built. The other arrays follow */
    cms_weight *weights;    /* of each position's candidates */
    uint16_t *staged, *bitmaps;
    size_t row_cells, groups;
    atomic_size_t size;
    cms_mark mark;
    volatile uint64_t slices_taken;
    uint64_t reads_to_wait; /* of tables, from the mark until it is built anew; or 0 */
} cms_synopsis;

void cms_synopsis_free(cms_synopsis *synopsis);

/* For a writer, before it adds. Takes at most one more used slice into the synopsis. */
void cms_closed_catch_up(const cms_block *block);

/* Row 0's sums by cell, which stop at UINT32_MAX. NULL unless the synopsis is up to date. */
const uint32_t *cms_closed_bounds(const cms_block *block);

/* The weights of one slice's candidates, or NULL if the synopsis lacks that slice. */
const cms_weight *cms_closed_weights(const cms_block *block, size_t age);

/* For a key of a run, whose estimate will soon be needed. */
void cms_closed_prefetch(const cms_block *block, const cms_cells *cells, size_t i);

/* For a window with no sum. */
uint64_t cms_closed_estimate(const cms_block *block, const cms_location *location, bool writing);

/* A key's estimate over the whole ring, given that in the newest slice if there is no sum. */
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

/* Whether a reader should become a writer to cache this key: if its entry is vacant, and now and
 * then if another key has it. So the heavy keys get in, and readers seldom disturb each other. */
bool cms_closed_wants(const cms_block *block, uint64_t digest);

/* As `cms_history`, for a writer. */
void cms_cached_history(const cms_block *block, const cms_location *location, uint64_t *history);

/* These keep the caches true. A rotation also zeroes the expiring table, if there is a sum. */
void cms_closed_rotate(const cms_block *block, const cms_slice *closing, cms_slice *expiring);
void cms_closed_copy(const cms_block *into, const cms_block *from);
void cms_closed_rebuild(const cms_block *block);
void cms_closed_invalidate(const cms_block *block);
/* Slower, and trusts no generation: a file copied while in use may hold entries of later ones. */
void cms_closed_clear(const cms_block *block);

#endif
