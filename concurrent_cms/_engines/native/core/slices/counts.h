/* The operations on a whole block's counts: add, reset, halve, copy, merge and repair. The caller
 * holds the lock. */
#ifndef CMS_COUNTS_H
#define CMS_COUNTS_H

#include "closed.h"
#include "distinct.h"
#include "slice.h"
#include "tables.h"
#include "top.h"

/* Does all of an add except the offer to the top keys. `count` is above 0. Returns the key's
 * estimate in the newest slice. */
CMS_INLINE uint64_t cms_raise_counts(const cms_block *block, const cms_location *location,
                                     uint64_t count) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    const cms_rows *rows = &block->rows;
    cms_slice *slice = cms_newest_slice(block);
    if (cms_is_long(block)) /* a short ring needs the synopsis only for an offer */
        cms_closed_catch_up(block);
    cms_raise_total(slice, count);
    cms_note_distinct(block, slice, location->digest);
    return (block->conservative ? rows->ops.add_conservative
                                : rows->ops.add)(rows, cms_table_of(slice), location, count);
}

/* An add for a caller that needs no estimate. `count` is above 0. */
CMS_INLINE void cms_add_to_newest(const cms_block *block, const cms_location *location,
                                  const cms_key *key, uint64_t count) {
    uint64_t in_slice = cms_raise_counts(block, location, count);
    if (block->keep)
        cms_top_offer(block, location, key, in_slice, CMS_NOT_KNOWN);
}

/* Returns the key's new estimate. */
CMS_INLINE uint64_t cms_add(const cms_block *block, const cms_location *location,
                            const cms_key *key, uint64_t count) {
    if (count == 0)
        return cms_estimate(block, location, true);
    uint64_t in_slice = cms_raise_counts(block, location, count);
    uint64_t in_window = cms_window_estimate(block, location, in_slice, true);
    if (block->keep)
        cms_top_offer(block, location, key, in_slice, in_window);
    return in_window;
}

CMS_INLINE bool cms_try_add(const cms_block *block, const cms_location *location,
                            const cms_key *key, uint64_t count, uint64_t limit) {
    bool fits = count <= limit && cms_estimate(block, location, true) <= limit - count;
    if (fits && count)
        cms_add_to_newest(block, location, key, count);
    return fits;
}

uint64_t cms_total(const cms_block *block);
void cms_reset(const cms_block *block);
void cms_halve(const cms_block *block);

/* Both take two different blocks of the same shape. `cms_copy` needs `into` to be empty.
 * `cms_take_back` undoes a drain: it adds all of `from` to the newest slice of `into`, and resets
 * `from`. */
void cms_copy(const cms_block *into, const cms_block *from);
void cms_take_back(const cms_block *into, const cms_block *from);

/* Replaces the counts of `into`, which nobody adds to, with those of `from`, and empties `from`.
 * The caller holds both locks. If the process is killed, then either `from` still has all the
 * counts, or `into` has them all and `from`'s count of moves has risen. */
void cms_move(const cms_block *into, const cms_block *from);

/* A snapshot is a `cms_exported` for each slice of the ring, oldest first, and the newest slice's
 * tick. `cms_export` exports the `newest` most recent slices in full, and only the totals of the
 * rest. It writes their parts to `room`, which must be zeroed and as large as those slices. */
void cms_export(const cms_block *block, size_t newest, uint8_t *room, cms_exported *slices);
void cms_merge(const cms_block *block, uint64_t tick, const cms_exported *slices);

/* Finishes a reset that was cut short, and rebuilds all that is derived from the slices. */
void cms_repair(const cms_block *block);

#endif
