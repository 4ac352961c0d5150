/* Rotating the ring of slices as the clock moves. locked/timeline.py explains the rules.
 *
 * A tick is a slice's number on the wall-clock grid plus CMS_TICK_OF_EPOCH, so that the 0 of a new
 * block is earlier than any reading.
 */
#ifndef CMS_WINDOW_H
#define CMS_WINDOW_H

#include "block.h"

#define CMS_TICK_OF_EPOCH ((int64_t)1 << 53)

CMS_INLINE uint64_t cms_tick_at(double position) {
    int64_t whole = (int64_t)position;
    return (uint64_t)(whole - ((double)whole > position) + CMS_TICK_OF_EPOCH);
}

void cms_window_follow(const cms_block *block, uint64_t tick);

/* The slices to add to a wait that ends at this position, if it could pass for a clock's return. */
uint64_t cms_window_delay(const cms_block *block, double until);

/* Writes a key's counters in the oldest slice again, as they are. On a disk, the first write to a
 * page faults; this way many calls pay for a page each, and not the next rotation for all. */
void cms_window_ready_oldest(const cms_block *block, const cms_location *location);

/* These two are for a new block. */
void cms_window_start_at(const cms_block *block, uint64_t tick);
void cms_window_copy_timeline(const cms_block *into, const cms_block *from);

#endif
