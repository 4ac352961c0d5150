/* The slow paths of access.h: waiting for the lock, checking a shared file and reading the
 * clock. */
#include "access.h"

/* Below this many bytes, the work takes less time than getting the GIL back from a busy thread. */
enum { LARGE_BLOCK = 1 << 20 };

bool fail(Core *self, cms_status status) {
    if (status == CMS_NO_MEMORY)
        PyErr_NoMemory();
    else if (status == CMS_CLOSED)
        PyErr_SetString(self->state->sketch_error, "the shared sketch is closed");
    else if (status == CMS_LOCK_FAILED && self->sketch.side_file)
        PyErr_SetString(PyExc_OSError, "the shared sketch's .lock file cannot be opened again or "
                                       "locked; open the sketch after closing descriptors");
    else if (status != CMS_INTERRUPTED) /* in which case a signal handler has set the exception */
        PyErr_SetString(PyExc_OSError, "the shared file's lock is damaged; it is renewed when "
                                       "every process has closed the file and one opens it again");
    return false;
}

bool release_gil_to_sleep(void *context, bool slept_before) {
    PyThreadState **released = context;
    if (slept_before) {
        PyEval_RestoreThread(*released);
        *released = NULL;
        if (PyErr_CheckSignals() < 0)
            return false;
    }
    if (!*released)
        *released = PyEval_SaveThread();
    return true;
}

bool wait_to_enter(Core *self, CriticalSection *section) {
    cms_waiter waiter = {release_gil_to_sleep, &section->released};
    cms_status status = cms_enter(&self->sketch, section->access, waiter);
    if (status != CMS_OK && section->released)
        PyEval_RestoreThread(section->released);
    return status == CMS_OK || fail(self, status);
}

static void back_off_if_contended(Core *self) {
#ifdef Py_GIL_DISABLED
    if (cms_rwlock_collided(&self->sketch.lock)) {
        PyThreadState *released = PyEval_SaveThread();
        cms_rwlock_back_off(&self->sketch.lock);
        PyEval_RestoreThread(released);
    }
#else
    (void)self; /* the GIL already lets one thread run at a time */
#endif
}

bool enter_slowly(Core *self, CriticalSection *section, cms_status status) {
    if (status != CMS_BUSY)
        return fail(self, status);
    if (section->access == CMS_WRITE)
        back_off_if_contended(self);
    return wait_to_enter(self, section);
}

bool check_file(Core *self) {
    if (!self->sketch.shared)
        return true;
    cms_status status = cms_renew_slot(&self->sketch);
    atomic_store(&self->file_checked, status == CMS_OK ? cms_whole_seconds() : 0);
    /* Other processes would take this one for dead, and seize the lock while it holds it. */
    if (status == CMS_LOCK_FAILED)
        return fail(self, status);
    PyObject *result =
        PyObject_CallMethodNoArgs((PyObject *)self, self->state->method_names[LOOK_FOR_FILE]);
    Py_XDECREF(result);
    return result != NULL;
}

bool enter_for_long(Core *self, CriticalSection *section) {
    if (self->sketch.block.size < LARGE_BLOCK)
        return enter(self, section);
    section->released = PyEval_SaveThread();
    return wait_to_enter(self, section);
}

static bool read_slice_time(Core *self, double *slice_time) {
    if (!follows_system_clock(self)) {
        PyObject *reading =
            PyObject_CallMethodNoArgs((PyObject *)self, self->state->method_names[READ_SLICE_TIME]);
        if (!reading)
            return false;
        *slice_time = PyFloat_AsDouble(reading);
        Py_DECREF(reading);
        return !PyErr_Occurred();
    }
    *slice_time = cms_seconds(CMS_WALL_CLOCK) / self->slice_seconds;
    return true;
}

/* The clock is read outside the lock. If another thread followed it in the meantime, the reading
 * may be stale, and would look like a step of the clock; so it is taken again. */
bool keep_time(Core *self, LimiterTime *now) {
    const cms_block *block = &self->sketch.block;
    for (;;) {
        uint64_t newest_before = atomic_load(&self->newest_tick);
        double slice_time;
        if (!read_slice_time(self, &slice_time))
            return false;
        if (now) {
            now->lead = cms_tolerance(slice_time);
            now->slice_time = slice_time += now->lead;
        }
        uint64_t tick = cms_tick_at(slice_time);
        if (tick == atomic_load(&self->cached_tick))
            return true;
        CriticalSection section = {CMS_WRITE, NULL};
        /* A rotation clears a slice, which is slow in a file, where each page may have to
         * fault in. */
        if (!(self->sketch.shared ? enter_for_long(self, &section) : enter(self, &section)))
            return false;
        uint64_t newest = cms_newest_tick(block);
        bool fresh = newest == newest_before || newest == tick;
        if (fresh) {
            cms_window_follow(block, tick);
            cms_control_of(block)->has_own_clock = self->has_own_clock;
            atomic_store(&self->cached_tick, tick);
        }
        atomic_store(&self->newest_tick, cms_newest_tick(block));
        leave(self, &section);
        if (fresh)
            return true;
    }
}
