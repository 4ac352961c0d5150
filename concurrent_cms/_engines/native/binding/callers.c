/* Turns on deferred reference counting: see callers.h.
 *
 * The garbage collector is triggered by the number of new objects, and knows nothing of a sketch's
 * memory. So it is also run here, whenever the memory of the deferred objects has doubled.
 */
#include "callers.h"

enum {
    OVERHEAD = 1 << 20,   /* for an object's buffers and descriptors */
    ALLOWANCE = 16 << 20, /* so that small sketches seldom cost a collection */
};

static atomic_size_t deferred_size;

void defer_reference_count(void *object, Callers *callers, const Core *core) {
#if defined(Py_GIL_DISABLED) && PY_VERSION_HEX >= 0x030E0000
    static atomic_size_t survivors_size;
    if (deferred_size > 2 * survivors_size + ALLOWANCE) {
        if (!PyGC_IsEnabled())
            return;
        PyGC_Collect();
        survivors_size = deferred_size;
    } else if (deferred_size < survivors_size) {
        survivors_size = deferred_size;
    }
    if (PyUnstable_Object_EnableDeferredRefcount(object))
        deferred_size += callers->deferred_size = core->sketch.block.size + OVERHEAD;
#else
    (void)object, (void)callers, (void)core;
#endif
}

void forget_callers(Callers *callers) {
    if (callers->deferred_size)
        deferred_size -= callers->deferred_size;
}
