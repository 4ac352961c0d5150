/* How a call from Python gets at a sketch: the lock, the GIL and the clock.
 *
 * A call first runs `bring_up_to_date`, then does its work between `enter` and `leave`. There the
 * GIL may or may not be held, so no Python API may be used. `leave` unlocks before it takes the GIL
 * back. A holder of the lock therefore never waits for the GIL and never runs Python code, which is
 * what makes calls from signal handlers, `__del__` and GC callbacks safe, and lets a forking thread
 * wait for the lock.
 *
 * Functions that can fail return false, with a Python exception set.
 */
#ifndef CMS_ACCESS_H
#define CMS_ACCESS_H

#include "binding.h"

#include "../core/slices/window.h"

/* One hold of the lock. `released` is the thread's state if it gave up the GIL, or else NULL. */
typedef struct {
    cms_access access;
    PyThreadState *released;
} CriticalSection;

/* A limiter's reading of the clock, in slices. `slice_time` has been set ahead by `lead`, the
 * tolerance that _model/decision.py explains. */
typedef struct {
    double slice_time, lead;
} LimiterTime;

/* Sets the exception for a status. Always false. */
bool fail(Core *self, cms_status status);
bool enter_slowly(Core *self, CriticalSection *section, cms_status status);
/* Reads the clock, and rotates the window if the tick has changed. `now` may be NULL. */
bool keep_time(Core *self, LimiterTime *now);

/* The callback of a `cms_waiter`: gives up the GIL before a sleep, and runs signal handlers between
 * sleeps. `context` points to the saved thread state, which is NULL while the GIL is held. */
bool release_gil_to_sleep(void *context, bool slept_before);
bool wait_to_enter(Core *self, CriticalSection *section);

/* For a shared sketch: renews this process's proof that it is alive (see core/locks/slots.h), and
 * warns if the file has been deleted or replaced. Runs Python code. */
bool check_file(Core *self);

/* `enter`, for work on all of a sketch's memory. If that is large, the GIL is given up too. */
bool enter_for_long(Core *self, CriticalSection *section);

/* True once a second, for a shared file. Reading the clock in whole seconds is nearly free. */
CMS_INLINE bool file_check_is_due(Core *self) {
    return self->sketch.shared &&
           cms_whole_seconds() != atomic_load_explicit(&self->file_checked, memory_order_relaxed);
}

CMS_INLINE bool follows_system_clock(Core *self) {
    return !self->has_own_clock && is_genuine(&self->state->wall_clock);
}

/* Whether the tick is unchanged, by the coarse clock, which takes a quarter of the time to read.
 * That clock lags by some milliseconds, and an event stamped early would expire early. So it is
 * believed only well before the end of the slice. */
CMS_INLINE bool is_surely_in_cached_tick(Core *self) {
    const double most_lag = 0.1; /* seconds: six periods of the slowest kernel timer, Windows' */
    if (!follows_system_clock(self))
        return false;
    int64_t tick = (int64_t)atomic_load(&self->cached_tick) - CMS_TICK_OF_EPOCH;
    double into = cms_seconds(CMS_COARSE_CLOCK) - (double)tick * self->slice_seconds;
    return into > 0 && into < self->slice_seconds - most_lag;
}

/* Comes before every use of the counts: checks a shared file if that is due, and rotates a window
 * to the present. A limiter passes `now` to get the exact time. May run the user's clock. */
CMS_INLINE bool bring_up_to_date_at(Core *self, LimiterTime *now) {
    return (!file_check_is_due(self) || check_file(self)) &&
           (!cms_has_window(&self->sketch.block) || (!now && is_surely_in_cached_tick(self)) ||
            keep_time(self, now));
}

CMS_INLINE bool bring_up_to_date(Core *self) { return bring_up_to_date_at(self, NULL); }

/* Takes the lock, with the GIL still held unless it has to sleep. */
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

/* A short read of the counts, which puts all that it finds in `context`. In a seqlock read it may
 * see memory that a writer is changing, and is then run again under the lock. */
typedef void (*Read)(const cms_block *block, void *context);

/* False, with no exception, if the read cannot be trusted. */
CMS_INLINE bool read_by_seqlock(Core *self, Read read, void *context) {
    cms_sequence sequence;
    bool may = cms_begin_seqlock_read(&self->sketch, &sequence);
    if (may)
        read(&self->sketch.block, context);
    return cms_seqlock_end(&self->sketch.lock, sequence) && may;
}

/* Tries a seqlock read, and falls back on the reader lock. */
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
