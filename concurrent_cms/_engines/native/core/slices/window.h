/* Rotating the ring of slices as the clock moves. locked/timeline.py explains the rules.
 *
 * A tick is a slice's number on the wall-clock grid plus CMS_TICK_OF_EPOCH, so that the 0 of a new
 * block is earlier than any reading.
 */
#ifndef CMS_WINDOW_H
#define CMS_WINDOW_H

#include "block.h"

#define CMS_TICK_OF_EPOCH ((int64_t)1 << 53)

/* A moment, rounded to ticks both ways. */
typedef struct {
    uint64_t tick, rounded_up;
} cms_reading;

CMS_INLINE cms_reading cms_reading_at(double position) {
    int64_t whole = (int64_t)position;
    return (cms_reading){(uint64_t)(whole - ((double)whole > position) + CMS_TICK_OF_EPOCH),
                         (uint64_t)(whole + ((double)whole < position) + CMS_TICK_OF_EPOCH)};
}

/* The clock's last reading, which may be behind the newest slice. */
CMS_INLINE uint64_t cms_latest_tick(const cms_block *block) {
    return cms_newest_tick(block) - cms_control_of(block)->lag;
}

void cms_window_follow(const cms_block *block, cms_reading reading);

/* These two are for a new block. */
void cms_window_start_at(const cms_block *block, uint64_t tick);
void cms_window_copy_timeline(const cms_block *into, const cms_block *from);

#endif
