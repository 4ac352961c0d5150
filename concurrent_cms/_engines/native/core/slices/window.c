#include "window.h"

#include "closed.h"
#include "slice.h"

enum { SMALLEST_JUMP = 2 }; /* one tick is what threads see of each other at a slice's edge */

/* The cursor moves last. A kill before that has cleared only slices whose time was up. */
static void rotate(const cms_block *block, uint64_t rotations, uint64_t newest) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    size_t position = cms_newest_position(block);
    bool all_expire = rotations >= block->ring_length;
    for (uint64_t done = 0; done < rotations && done < block->ring_length; done++) {
        cms_slice *closing = cms_slice_at(block, position);
        position = (position + 1) % block->ring_length;
        if (!all_expire)
            cms_closed_rotate(block, closing, cms_slice_at(block, position));
        cms_slice_clear(block, cms_slice_at(block, position));
    }
    cms_compiler_barrier();
    cms_store_atomic(&cms_control_of(block)->cursor, newest << CMS_POSITION_BITS | position);
    cms_compiler_barrier();
    if (all_expire)
        cms_closed_rebuild(block);
}

/* The ticks that may have passed unseen as the clock stepped: as many as still let no event outlive
 * two windows and the step, but at least one for a slice's edge on each side of it. */
static uint64_t grace(const cms_block *block) { return cms_max(block->ring_length, 6) - 4; }

static uint64_t step_of(const cms_block *block) {
    uint64_t newest = cms_newest_tick(block);
    return cms_max(cms_control_of(block)->resume_tick, newest) - newest;
}

static bool may_be_correction(uint64_t step, double due) {
    return step && due >= (double)cms_max(step - 1, SMALLEST_JUMP);
}

static void follow_correction(const cms_block *block, uint64_t tick) {
    const cms_control *control = cms_control_of(block);
    uint64_t resume = control->resume_tick, excused = resume + grace(block);
    if (tick <= resume && !control->ticks_since)
        rotate(block, 0, resume);
    else
        rotate(block, cms_max(cms_max(tick, excused) - excused, !control->ticks_since), tick + 1);
}

void cms_window_follow(const cms_block *block, uint64_t tick) {
    cms_control *control = cms_control_of(block);
    uint64_t newest = cms_newest_tick(block), step = step_of(block), due = tick - newest;
    memset(control->old_hints, 0, sizeof control->old_hints);
    if (tick + SMALLEST_JUMP <= newest) {
        control->resume_tick = newest;
        control->ticks_since = 0;
        rotate(block, 0, tick + 1);
    } else if (tick > newest && may_be_correction(step, (double)due)) {
        follow_correction(block, tick);
        control->resume_tick = 0;
    } else if (tick > newest) {
        rotate(block, step == 1 && !control->ticks_since ? 0 : due, tick);
        control->resume_tick = step ? tick + step : 0;
        control->ticks_since = (uint32_t)cms_min(control->ticks_since + due, UINT32_MAX);
    }
}

uint64_t cms_window_delay(const cms_block *block, double until) {
    uint64_t step = step_of(block);
    if (!step || cms_control_of(block)->ticks_since >= block->ring_length)
        return 0;
    double due = until + 1 - (double)((int64_t)cms_newest_tick(block) - CMS_TICK_OF_EPOCH);
    return step == 1 || may_be_correction(step, due) ? step + grace(block) + 2 : 0;
}

void cms_window_ready_oldest(const cms_block *block, const cms_location *location) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    const cms_rows *rows = &block->rows;
    cms_slice *oldest = cms_slice_aged(block, block->ring_length - 1);
    for (size_t row = 0; oldest->used && row < rows->depth; row++) {
        volatile uint8_t *byte =
            cms_counter_at(rows, cms_table_of(oldest), row, location->columns[row]);
        *byte = *byte;
    }
}

void cms_window_start_at(const cms_block *block, uint64_t tick) {
    if (cms_has_window(block))
        rotate(block, 0, tick);
}

void cms_window_copy_timeline(const cms_block *into, const cms_block *from) {
    size_t start = offsetof(cms_control, cursor);
    memcpy(into->memory + start, from->memory + start, sizeof(cms_control) - start);
}
