/* Getting at a sketch from Python: the lock, the GIL and the clock.
 *
 * Between `enter` and `leave` the GIL may or may not be held, so no Python API may be used there.
 * `leave` unlocks before it takes the GIL back. A holder of the lock therefore never waits for the
 * GIL and never runs Python code, which is what makes calls from signal handlers, `__del__` and GC
 * callbacks safe, and lets a forking thread wait for the lock.
 *
 * Functions that return bool set a Python exception when they return false.
 */
#ifndef CMS_ACCESS_H
#define CMS_ACCESS_H

#include "binding.h"

#include "../core/slices/window.h"

/* One hold of the lock. */
typedef struct {
    cms_access access;
    PyThreadState *released;
} CriticalSection;

/* A limiter's reading of the clock, in slices: `position` has been set ahead by `lead`. */
typedef struct {
    double position, lead;
} LimiterTime;

bool fail(Core *self, cms_status status);
bool enter_slowly(Core *self, CriticalSection *section, cms_status status);
bool keep_time(Core *self, LimiterTime *now);

/* For a `cms_waiter`. Its context is where to keep the thread's state, which may be there already.
 */
bool release_gil_to_sleep(void *context, bool slept_before);
bool wait_to_enter(Core *self, CriticalSection *section);

/* Sees that a shared file is still there. Runs Python. */
bool check_file(Core *self);

/* `enter`, for work on the whole block: lets other threads run meanwhile if it is large. */
bool enter_for_long(Core *self, CriticalSection *section);

/* Asking for whole seconds costs next to nothing. */
CMS_INLINE bool file_check_is_due(Core *self) {
    return self->sketch.shared &&
           cms_whole_seconds() != atomic_load_explicit(&self->file_checked, memory_order_relaxed);
}

CMS_INLINE bool follows_system_clock(Core *self) {
    return !self->has_own_clock && is_genuine(&self->state->wall_clock);
}

/* The coarse clock is read in a quarter of the time. It lags by some milliseconds, and an event
 * stamped early would expire early; so it is believed only well inside the slice. */
CMS_INLINE bool is_surely_in_cached_tick(Core *self) {
    const double most_lag = 0.1; /* six ticks of the slowest kernel timer, which is Windows' */
    if (!follows_system_clock(self))
        return false;
    int64_t tick = (int64_t)atomic_load(&self->cached_tick) - CMS_TICK_OF_EPOCH;
    double into = cms_seconds(CMS_COARSE_CLOCK) - (double)tick * self->slice_seconds;
    return into > 0 && into < self->slice_seconds - most_lag;
}

/* Comes before every use of the counts. May run the user's clock. */
CMS_INLINE bool bring_up_to_date_at(Core *self, LimiterTime *now) {
    return (!file_check_is_due(self) || check_file(self)) &&
           (!cms_has_window(&self->sketch.block) || (!now && is_surely_in_cached_tick(self)) ||
            keep_time(self, now));
}

CMS_INLINE bool bring_up_to_date(Core *self) { return bring_up_to_date_at(self, NULL); }

CMS_INLINE bool enter(Core *self, CriticalSection *section) {
    cms_status status = cms_enter_now(&self->sketch, section->access);
    if (status == CMS_OK)
        return true;
    CriticalSection slow = *section; /* a copy, so that the caller's can live in registers */
    bool entered = enter_slowly(self, &slow, status);
    section->released = slow.released;
    return entered;
}

CMS_INLINE void leave(Core *self, CriticalSection *section) {
    cms_leave(&self->sketch, section->access);
    if (section->released)
        PyEval_RestoreThread(section->released);
}

/* A short read of the counts, which puts all that it finds in `context`. It may be given memory
 * that is changing, and is then run again. */
typedef void (*Read)(const cms_block *block, void *context);

CMS_INLINE bool read_by_seqlock(Core *self, Read read, void *context) {
    cms_sequence sequence;
    bool may = cms_begin_seqlock_read(&self->sketch, &sequence);
    if (may)
        read(&self->sketch.block, context);
    return cms_seqlock_end(&self->sketch.lock, sequence) && may;
}

/* With no lock if that can be done, and otherwise as a reader. */
CMS_INLINE bool read_counts(Core *self, Read read, void *context) {
    if (read_by_seqlock(self, read, context))
        return true;
    CriticalSection section = {CMS_READ, NULL};
    if (!enter(self, &section))
        return false;
    read(&self->sketch.block, context);
    leave(self, &section);
    return true;
}

#endif
