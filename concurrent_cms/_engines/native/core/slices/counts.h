/* What can be done to a block's counts. The caller holds the lock. */
#ifndef CMS_COUNTS_H
#define CMS_COUNTS_H

#include "distinct.h"
#include "slice.h"
#include "tables.h"
#include "top.h"

/* Returns the key's new estimate in the newest slice. `count` is above 0. A caller that knows its
 * estimate in the closed slices may give that, and otherwise NULL. */
CMS_INLINE uint64_t cms_add_knowing(const cms_block *block, const cms_location *location,
                                    const cms_key *key, uint64_t count, const uint64_t *closed) {
    const cms_rows *rows = &block->rows;
    cms_slice *slice = cms_newest_slice(block);
    cms_raise_total(slice, count);
    cms_note_distinct(block, slice, location->digest);
    uint64_t in_slice = (block->conservative ? rows->ops.add_conservative : rows->ops.add)(
        rows, cms_table_of(slice), location, count);
    if (block->keep &&
        (in_slice > slice->floor ||
         (closed ? cms_saturating_sum(*closed, in_slice) > slice->window_floor
                 : cms_has_window(block) && cms_leads_window(block, location, in_slice))))
        cms_top_admit(block, slice, location, key);
    return in_slice;
}

CMS_INLINE uint64_t cms_add_to_newest(const cms_block *block, const cms_location *location,
                                      const cms_key *key, uint64_t count) {
    return cms_add_knowing(block, location, key, count, NULL);
}

/* Returns the key's new estimate. */
CMS_INLINE uint64_t cms_add(const cms_block *block, const cms_location *location,
                            const cms_key *key, uint64_t count) {
    if (count == 0)
        return cms_estimate(block, location, true);
    uint64_t in_slice = cms_add_to_newest(block, location, key, count);
    return cms_has_window(block) ? cms_window_estimate(block, location, in_slice, true) : in_slice;
}

CMS_INLINE bool cms_try_add(const cms_block *block, const cms_location *location,
                            const cms_key *key, uint64_t count, uint64_t limit) {
    if (count > limit || cms_estimate(block, location, true) > limit - count)
        return false;
    if (count)
        cms_add_to_newest(block, location, key, count);
    return true;
}

uint64_t cms_total(const cms_block *block);
void cms_reset(const cms_block *block);
void cms_halve(const cms_block *block);

/* In these two the blocks are distinct and have one shape. A copy goes into a new block. Taking
 * back empties `from` into the newest slice. */
void cms_copy(const cms_block *into, const cms_block *from);
void cms_take_back(const cms_block *into, const cms_block *from);

/* Replaces the counts of `into`, and empties `from`. The caller holds both locks. After a kill,
 * either `from` is whole, or its count of moves has risen and `into` is whole. */
void cms_move(const cms_block *into, const cms_block *from);

/* A snapshot is one `cms_exported` for each slice of the ring, oldest first, and the newest's tick.
 * `room` is all zeros, with `cms_slice_most_exported` bytes for each. */
void cms_export(const cms_block *block, uint8_t *room, cms_exported *slices);
void cms_merge(const cms_block *block, uint64_t tick, const cms_exported *slices);

/* Finishes a reset that was cut short, and rebuilds all that is derived from the slices. */
void cms_repair(const cms_block *block);

#endif
