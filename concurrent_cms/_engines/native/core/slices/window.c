/* How the ring follows a clock that may step back and later be corrected. locked/timeline.py is the
 * definition.
 *
 * The rule: rotate once for each tick that passes. If the clock steps back, expire nothing, carry
 * on from the new time, and remember the size of the step. Take the first jump forwards of about
 * that size or more for the correction, and rotate only for what is left of the jump after the step
 * and a grace period. When in doubt, events expire late rather than early.
 *
 * An example with 10 slices, for which the grace period is 7 ticks. Each row is the state after a
 * reading. `newest` is the newest slice's tick, and the step is `resume_tick - newest`. That is
 * one less than the clock fell, since `newest` is then set one tick ahead. A fall of one tick is
 * ignored, so the least step, 1, is a fall of two.
 *
 *     Reading  Rotations  newest  resume_tick  Step
 *     100                 100     0            0
 *     101      1          101     0            0     ordinary rotation
 *     103      2          103     0            0
 *     80       0          81      103          22    the clock steps back
 *     81       0          81      103          22
 *     82       1          82      104          22    ordinary rotation, on the new time
 *     83       1          83      105          22
 *     105      0          106     0            0     the correction: a jump of 22
 *     106      0          106     0            0
 *     107      1          107     0            0     ordinary rotation
 *
 * At the step and at the correction, `newest` is set one tick ahead of the reading, so that a whole
 * slice passes before the next rotation. Had the reading after 83 been 115, the jump of 32 would
 * have caused 32 - 22 - 7 = 3 rotations. An idle period from 83 to 115 looks just the same, so it
 * too keeps events longer, but only once: the step is then forgotten.
 */
#include "window.h"

#include "closed.h"
#include "slice.h"

/* In ticks. At a slice's edge, threads' readings differ by one tick though the clock is sound. */
enum { SMALLEST_JUMP = 2 };

/* Rotates the ring, and sets the newest slice's tick. The cursor is stored last, so a process that
 * is killed earlier has cleared only slices that were due to expire. */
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

/* The grace period, in ticks: `slices - 3`, but at least 2.
 *
 * A step is measured between two calls, so any time that passed between them makes it look smaller
 * than it was, and the correction then overshoots it. The grace period absorbs that. It is the most
 * that keeps the promise that no event outlives two windows plus the step. An event ordinarily
 * lasts up to `slices + 1` ticks, and setting `newest` ahead adds one at the step and one at the
 * correction, which leaves `slices - 3` of the `2 * slices`. The minimum allows for a slice's edge
 * on each side of the step, and is why the promise needs five slices or more.
 */
static uint64_t grace(const cms_block *block) {
    uint64_t slices = block->ring_length - 1;
    return slices > 5 ? slices - 3 : 2;
}

/* The size of the step back that awaits its correction, or 0. */
static uint64_t step_of(const cms_block *block) {
    uint64_t newest = cms_newest_tick(block);
    return cms_max(cms_control_of(block)->resume_tick, newest) - newest;
}

/* `due` is how far the clock is past the newest tick. Rounding to ticks can leave a correction one
 * short of its step. */
static bool may_be_correction(uint64_t step, double due) {
    return step && due >= (double)cms_max(step - 1, SMALLEST_JUMP);
}

/* If the ring has not moved since the step, and the clock is not past the slice that it left, that
 * slice simply goes on. Otherwise the ring rotates at least once between step and correction, or a
 * clock that kept going to and fro would never expire anything. */
static void follow_correction(const cms_block *block, uint64_t tick) {
    const cms_control *control = cms_control_of(block);
    uint64_t resume = control->resume_tick, excused = resume + grace(block);
    uint64_t excess = tick > excused ? tick - excused : 0, fewest = control->ticks_since ? 0 : 1;
    if (tick <= resume && !control->ticks_since)
        rotate(block, 0, resume);
    else
        rotate(block, cms_max(excess, fewest), tick + 1);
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
        /* The correction of a step of 1 looks like an ordinary tick, so the first tick after such a
         * step does not rotate. */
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

void cms_window_prefault_oldest(const cms_block *block, const cms_location *location) {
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
