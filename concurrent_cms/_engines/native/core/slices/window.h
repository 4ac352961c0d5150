/* Rotates a window's ring of slices as the clock moves. window.c has the rule and an example.
 *
 * A *slice time* is seconds divided by a slice's length, and a *tick* is that rounded down.
 * Ticks are stored plus CMS_TICK_OF_EPOCH, so that the 0 in a new block is earlier than any
 * reading.
 */
#ifndef CMS_WINDOW_H
#define CMS_WINDOW_H

#include "block.h"

#define CMS_TICK_OF_EPOCH ((int64_t)1 << 53)

CMS_INLINE uint64_t cms_tick_at(double slice_time) {
    int64_t whole = (int64_t)slice_time;
    return (uint64_t)(whole - ((double)whole > slice_time) + CMS_TICK_OF_EPOCH);
}

/* Rotates the ring as far as a new reading of the clock calls for. The caller is the writer. */
void cms_window_follow(const cms_block *block, uint64_t tick);

/* How many slices to add to a limiter's wait that would end at slice time `until`. Soon after a
 * step back, an idle wait could be mistaken for the clock's correction, and then the ring would
 * rotate less than the waiter expects. */
uint64_t cms_window_delay(const cms_block *block, double until);

/* Pre-faults the pages of a key's counters in the oldest slice, by rewriting them unchanged. In a
 * file on disk, the first write to a clean page faults. This spreads those faults over many calls,
 * where the next rotation would otherwise take them all. */
void cms_window_prefault_oldest(const cms_block *block, const cms_location *location);

/* These two set the clock state of a new block: to a given tick, or to another block's state. */
void cms_window_start_at(const cms_block *block, uint64_t tick);
void cms_window_copy_timeline(const cms_block *into, const cms_block *from);

#endif
