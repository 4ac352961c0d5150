/* The counters of a block: a table in each slice, and for a window one more, so that an estimate
 * need not read them all. For fixed counters it is the sum of the closed slices. Counters that size
 * themselves have no such sum, and use the room for a memo instead. */
#ifndef CMS_TABLES_H
#define CMS_TABLES_H

#include "memo.h"

/* A key's estimate over the whole ring, given that in the newest slice if there is no sum. */
CMS_INLINE uint64_t cms_window_estimate(const cms_block *block, const cms_location *location,
                                        uint64_t in_newest, bool writing) {
    const cms_rows *rows = &block->rows;
    if (cms_has_sum(block))
        return rows->ops.estimate_sum(rows, cms_table_of(cms_newest_slice(block)),
                                      cms_closed_sum(block), location);
    uint64_t sum = in_newest + cms_closed_estimate(block, location, writing);
    return sum < rows->ops.max_count ? sum : rows->ops.max_count;
}

/* `writing` says that the caller has the writer lock, and so may add to the memo. */
CMS_INLINE uint64_t cms_estimate(const cms_block *block, const cms_location *location,
                                 bool writing) {
    const cms_rows *rows = &block->rows;
    uint64_t in_newest =
        cms_has_sum(block)
            ? 0
            : rows->ops.estimate(rows, cms_table_of(cms_newest_slice(block)), location);
    return cms_has_window(block) ? cms_window_estimate(block, location, in_newest, writing)
                                 : in_newest;
}

/* A key's estimate in each slice, oldest first. */
void cms_history(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* A key's estimate now, and after each rotation to come. */
void cms_outlook(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* These three keep the sum or the memo true. */
void cms_sum_rebuild(const cms_block *block);
void cms_sum_copy(const cms_block *into, const cms_block *from);
/* Zeroes the expiring slice's table as it goes. */
void cms_sum_rotate(const cms_block *block, const cms_slice *closing, cms_slice *expiring);

/* Whether halving rounds up in a slice, for counters that cannot carry a remainder to the next. */
bool cms_rounds_up(const cms_block *block, size_t age);

/* Halves every table. The Python engine's `Counts.halve` explains the carry. */
void cms_tables_halve(const cms_block *block);

#endif
