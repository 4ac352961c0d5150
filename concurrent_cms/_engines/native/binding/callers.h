/* Without the GIL, every call on an object in a module's global changes its reference count, and
 * cores fight over that. CPython can leave such an object to the garbage collector instead. It is
 * then freed late, so that is asked only for one that threads keep calling by turns. */
#ifndef CMS_CALLERS_H
#define CMS_CALLERS_H

#include "binding.h"

enum { CHANGES_OF_CALLER = 64 }; /* more than handing an object to a few threads would make */

typedef struct {
    _Atomic uintptr_t last;
    atomic_uint changes;
    size_t deferred_size; /* 0 unless it has been left to the collector */
} Callers;

/* May run the collector, and so any Python code. */
void defer_reference_count(void *object, Callers *callers, const Core *core);
void forget_callers(Callers *callers);

CMS_INLINE void note_caller(void *object, Callers *callers, const Core *core) {
#ifdef Py_GIL_DISABLED
    if (atomic_load_explicit(&callers->last, memory_order_relaxed) == cms_this_thread() ||
        atomic_load_explicit(&callers->changes, memory_order_relaxed) >= CHANGES_OF_CALLER)
        return;
    atomic_store_explicit(&callers->last, cms_this_thread(), memory_order_relaxed);
    if (++callers->changes == CHANGES_OF_CALLER)
        defer_reference_count(object, callers, core);
#else
    (void)object, (void)callers, (void)core;
#endif
}

#endif
