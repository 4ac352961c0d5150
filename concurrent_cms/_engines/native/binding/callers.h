/* Deferred reference counting for sketches and limiters that many threads call.
 *
 * Without the GIL, every call on an object in a module's global changes the object's reference
 * count, and cores contend for that cache line. CPython can defer the counting, and leave the
 * object to the garbage collector. The object is then freed late, so this is asked for only once
 * the calling thread has changed many times.
 */
#ifndef CMS_CALLERS_H
#define CMS_CALLERS_H

#include "binding.h"

enum { CHANGES_OF_CALLER = 64 }; /* more than handing an object to a few threads would make */

typedef struct {
    _Atomic uintptr_t last;
    atomic_uint changes;
    size_t deferred_size; /* the object's memory if its counting is deferred, or else 0 */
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
