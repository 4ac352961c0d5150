/* Whether `time.time` still gives the system's clock, which C can then read for itself.
 *
 * Users' tests replace it: freezegun and `mock.patch` in the module's dict, and time-machine inside
 * the function. A look in the dict would slow every call, so one is made only after it has changed.
 */
#ifndef CMS_WALL_CLOCK_H
#define CMS_WALL_CLOCK_H

#include <Python.h>

#include "../core/basics/key.h"

typedef struct {
    PyObject *names; /* the `time` module's dict */
    PyObject *name;
    const PyMethodDef *definition;
    PyCFunction genuine; /* NULL if that was already replaced when we first looked */
    uint64_t version;    /* of the dict, when it last had the genuine function; before 3.12 */
} WallClock;

extern atomic_bool time_was_assigned; /* in any interpreter; from 3.12 */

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
