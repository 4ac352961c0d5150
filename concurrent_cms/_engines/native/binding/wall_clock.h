/* Tells whether `time.time` is *genuine*, that is, unpatched. If so, C can read the clock itself.
 *
 * Users' tests replace the function: freezegun and `mock.patch` in the module's dict, and
 * time-machine by changing its C function pointer. A look-up in the dict would slow every call, so
 * one is made only after the dict has changed.
 */
#ifndef CMS_WALL_CLOCK_H
#define CMS_WALL_CLOCK_H

#include <Python.h>

#include "../core/basics/key.h"

typedef struct {
    PyObject *names; /* the `time` module's dict */
    PyObject *name;
    const PyMethodDef *definition;
    PyCFunction genuine; /* the original C function; NULL if it was patched before our import */
    uint64_t version;    /* before 3.12: the dict's version when it last had the original */
} WallClock;

/* From 3.12: set for good once `time.time` may have been assigned, in any interpreter. */
extern atomic_bool time_was_assigned;

bool find_wall_clock(WallClock *clock);
bool has_genuine_function(WallClock *clock);

CMS_INLINE bool is_genuine(WallClock *clock) {
#if PY_VERSION_HEX < 0x030C0000
    bool has_changed = ((PyDictObject *)clock->names)->ma_version_tag != clock->version;
#else
    bool has_changed = atomic_load_explicit(&time_was_assigned, memory_order_relaxed);
#endif
    return clock->definition->ml_meth == clock->genuine &&
           (!has_changed || has_genuine_function(clock));
}

#endif
