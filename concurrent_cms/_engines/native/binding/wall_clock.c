/* Finds the original `time.time`, and watches for its replacement: see wall_clock.h. */
#include "wall_clock.h"

atomic_bool time_was_assigned;

bool has_genuine_function(WallClock *clock) {
#if PY_VERSION_HEX >= 0x030D0000
    PyObject *function;
    PyDict_GetItemRef(clock->names, clock->name, &function);
#else
    PyObject *function = Py_XNewRef(PyDict_GetItem(clock->names, clock->name));
#endif
    bool has = function && PyCFunction_Check(function) &&
               ((PyCFunctionObject *)function)->m_ml == clock->definition;
    Py_XDECREF(function);
#if PY_VERSION_HEX < 0x030C0000
    clock->version = has ? ((PyDictObject *)clock->names)->ma_version_tag : 0;
#endif
    return has;
}

#if PY_VERSION_HEX >= 0x030C0000
/* The events of a dict that is cleared, or filled as a clone of another, have no name. */
static int note_change(PyDict_WatchEvent Py_UNUSED(event), PyObject *Py_UNUSED(names),
                       PyObject *name, PyObject *Py_UNUSED(value)) {
    if (!name || !PyUnicode_Check(name) || PyUnicode_CompareWithASCIIString(name, "time") == 0)
        time_was_assigned = true;
    return 0;
}

/* An interpreter has room for only a few dict watchers, and its fork hooks keep every import of the
 * package alive. So all imports share one watcher, whose id is kept in the interpreter's dict. The
 * key is an address, since a vendored copy of the extension needs its own. -1 on failure. */
static int shared_watcher(void) {
    PyObject *store = PyInterpreterState_GetDict(PyInterpreterState_Get());
    PyObject *key = store ? PyLong_FromVoidPtr(&time_was_assigned) : NULL;
    if (!key)
        return -1;
    PyObject *id = Py_XNewRef(PyDict_GetItem(store, key));
    int watcher = id ? (int)PyLong_AsLong(id) : PyDict_AddWatcher(note_change);
    if (!id && watcher >= 0 && (id = PyLong_FromLong(watcher)))
        PyDict_SetItem(store, key, id);
    Py_XDECREF(id);
    Py_DECREF(key);
    return watcher;
}

static void watch(WallClock *clock) {
    int watcher = shared_watcher();
    if (watcher < 0 || PyDict_Watch(watcher, clock->names) < 0 || !has_genuine_function(clock))
        time_was_assigned = true;
    PyErr_Clear();
}
#else
static void watch(WallClock *Py_UNUSED(clock)) {}
#endif

bool find_wall_clock(WallClock *clock) {
    static const PyMethodDef never_genuine = {.ml_meth = (PyCFunction)(void (*)(void))watch};
    PyObject *module = PyImport_ImportModule("time");
    if (!module || !(clock->name = PyUnicode_InternFromString("time")) ||
        !(clock->names = PyObject_GenericGetDict(module, NULL))) {
        Py_XDECREF(module);
        return false;
    }
    clock->definition = &never_genuine;
    const PyModuleDef *source = PyModule_Check(module) ? PyModule_GetDef(module) : NULL;
    for (const PyMethodDef *one = source ? source->m_methods : NULL; one && one->ml_name; one++) {
        if (strcmp(one->ml_name, "time") != 0 || one->ml_flags != METH_NOARGS)
            continue;
        /* The function may be patched already, so its reading is checked against the system's. The
         * lower bound is the coarse clock, which is what it gives on Windows before Python 3.13. */
        double before = cms_seconds(CMS_COARSE_CLOCK);
        PyObject *reading = one->ml_meth(module, NULL);
        double seconds = reading ? PyFloat_AsDouble(reading) : 0;
        Py_XDECREF(reading);
        PyErr_Clear();
        clock->definition = one;
        if (before - 0.001 < seconds && seconds < cms_seconds(CMS_WALL_CLOCK) + 0.001)
            clock->genuine = one->ml_meth;
    }
    Py_DECREF(module);
    watch(clock);
    return true;
}
