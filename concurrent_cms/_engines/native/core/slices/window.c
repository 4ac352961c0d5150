#include "window.h"

#include "slice.h"
#include "tables.h"

enum { SMALLEST_STEP = 2 };

static uint64_t larger(uint64_t a, uint64_t b) { return a > b ? a : b; }

/* The cursor moves last. A kill before that has cleared only slices whose time was up. */
static void rotate(const cms_block *block, uint64_t rotations, uint64_t newest) {
    size_t position = cms_newest_position(block);
    bool all_expire = rotations >= block->ring_length;
    for (uint64_t done = 0; done < rotations && done < block->ring_length; done++) {
        cms_slice *closing = cms_slice_at(block, position);
        position = (position + 1) % block->ring_length;
        if (!all_expire)
            cms_sum_rotate(block, closing, cms_slice_at(block, position));
        cms_slice_clear(block, cms_slice_at(block, position));
    }
    cms_in_order();
    cms_store_whole(&cms_control_of(block)->cursor, newest << CMS_POSITION_BITS | position);
    cms_in_order();
    if (all_expire)
        cms_sum_rebuild(block);
}

static bool is_long(const cms_block *block, uint64_t step) {
    return step > (block->ring_length - 1) / 2;
}

/* A process of the first release keeps only `resume_tick`. */
static uint64_t outstanding_step(const cms_block *block) {
    const cms_control *control = cms_control_of(block);
    if (control->resume_tick > cms_newest_tick(block) && !control->step)
        return control->resume_tick - cms_newest_tick(block);
    return control->resume_tick ? control->step : 0;
}

static void forget_step(cms_control *control) { control->resume_tick = control->step = 0; }

static void step_back(const cms_block *block, uint64_t size, cms_reading reading) {
    cms_control *control = cms_control_of(block);
    uint64_t newest = cms_newest_tick(block), step = outstanding_step(block);
    if (size >= SMALLEST_STEP && !is_long(block, step)) {
        control->step = size;
        control->resume_tick = newest;
        control->nothing_added = true;
        control->rotated = false;
    } else if (size >= SMALLEST_STEP && is_long(block, size) && size < step) {
        control->step = size;
    }
    if (reading.tick + block->ring_length <= newest)
        rotate(block, 0, reading.rounded_up);
}

static void come_back(const cms_block *block, cms_reading reading) {
    cms_control *control = cms_control_of(block);
    uint64_t tick = reading.tick, resume = control->resume_tick;
    if (tick + 1 < resume) {
        rotate(block, 0, larger(cms_newest_tick(block), reading.rounded_up));
        return;
    }
    if (control->nothing_added || (tick <= resume && !control->rotated))
        rotate(block, larger(tick, resume) - resume, larger(tick, resume));
    else if (control->rotated)
        rotate(block, 0, reading.rounded_up);
    else
        rotate(block, 1, tick + 1);
    forget_step(control);
}

static void go_forward(const cms_block *block, uint64_t moved, cms_reading reading) {
    cms_control *control = cms_control_of(block);
    uint64_t tick = reading.tick, newest = cms_newest_tick(block), step = outstanding_step(block);
    if (step && moved >= larger(step - 1, SMALLEST_STEP)) {
        if (is_long(block, step) || (moved <= step + 1 && tick > newest + 1)) {
            come_back(block, reading);
            return;
        }
        forget_step(control);
    }
    if (tick <= newest)
        return;
    rotate(block, tick - newest, tick);
    if (control->resume_tick)
        control->resume_tick += tick - newest;
    control->rotated = true;
}

void cms_window_follow(const cms_block *block, cms_reading reading) {
    uint64_t latest = cms_latest_tick(block);
    if (reading.tick < latest)
        step_back(block, latest - reading.tick, reading);
    else
        go_forward(block, reading.tick - latest, reading);
    cms_control_of(block)->lag = cms_newest_tick(block) - reading.tick;
}

void cms_window_start_at(const cms_block *block, uint64_t tick) {
    if (cms_has_window(block))
        rotate(block, 0, tick);
}

void cms_window_copy_timeline(const cms_block *into, const cms_block *from) {
    size_t start = offsetof(cms_control, cursor);
    memcpy(into->memory + start, from->memory + start, sizeof(cms_control) - start);
}
