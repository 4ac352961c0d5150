/* What the files of the CPython binding share. _core.pyi documents the module. */
#ifndef CMS_BINDING_H
#define CMS_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "../core/limits/limit.h"
#include "../core/sketch.h"
#include "wall_clock.h"

enum { DECISION_FIELDS = 6 };

/* The Python methods that a per-key call may need. Their names are interned once, because a look-up
 * by a new string would take a lock that every thread shares. */
enum {
    COUNT,
    CHECK_CROWDING,
    HIT_IN_PYTHON,
    WITH_LIMIT_IN_PYTHON,
    LOOK_FOR_FILE,
    READ_SLICE_TIME,
    METHOD_NAMES
};

/* Each interpreter's Python objects. Python code decides what is a valid key or count, and words
 * the errors; C only has fast paths. */
typedef struct {
    PyObject *encode, *label_of, *as_count, *sketch_error, *corrupt_error;
    PyObject *method_names[METHOD_NAMES];
    PyObject *decision_type;
    Py_ssize_t decision_offsets[DECISION_FIELDS];
    PyTypeObject *core_type, *key_methods_type, *limiter_methods_type;
    WallClock wall_clock;
} ModuleState;

/* The C half of a native engine. */
typedef struct {
    PyObject_HEAD
    bool fast_path[2]; /* `cms_has_fast_path`, for each `cms_access` */
    bool has_own_clock, listed;
    double slice_seconds;
    _Atomic uint64_t cached_tick; /* the latest reading that this process gave the ring */
    _Atomic uint64_t newest_tick; /* the ring's, as last seen under the lock */
    _Atomic int64_t file_checked; /* the second in which `check_file` last ran */
    ModuleState *state;           /* kept alive by the type */
    cms_sketch sketch;
    Py_buffer memory, forgiven, histories;
    _Atomic long hits_until_check; /* until a limiter's next check for crowding; may lose updates */
} Core;

extern PyModuleDef core_module;
extern PyType_Spec core_spec, key_methods_spec, limiter_methods_spec, batch_spec;

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

/* key_operations.c */
PyObject *core_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names);
PyObject *core_increment(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names);
PyObject *core_try_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names);
PyObject *core_count(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names);
PyObject *core_count_and_total(Core *self, PyObject *key);
bool add_one(Core *self, PyObject *key);
bool increment_by_one(Core *self, PyObject *key);
bool as_count(Core *self, PyObject *object, const char *name, uint64_t *count);

/* window_operations.c */
PyObject *core_history(Core *self, PyObject *key);
PyObject *core_outlook(Core *self, PyObject *key);
PyObject *core_spending(Core *self, PyObject *key);
PyObject *core_keep_for_limits(Core *self, PyObject *args);
PyObject *core_forgive(Core *self, PyObject *const *args, Py_ssize_t nargs);
PyObject *core_hit(Core *self, PyObject *const *args, Py_ssize_t nargs);
PyObject *core_add_to_slice(Core *self, PyObject *const *args, Py_ssize_t nargs);
bool judge(Core *self, PyObject *key, cms_hit hit, cms_decision *decision);
PyObject *as_decision(Core *self, const cms_decision *decision, PyObject *limit);

/* snapshots.c */
PyObject *core_summarize(Core *self, PyObject *most_keys);
PyObject *core_sum_estimates(Core *self, PyObject *args);
PyObject *core_slice_size(Core *self, PyObject *nothing);
PyObject *core_export_slices(Core *self, PyObject *args);
PyObject *core_merge_slices(Core *self, PyObject *args);
PyObject *core_load_slices(Core *self, PyObject *args);

/* Functions of the module. */
PyObject *bind_limiter_methods(PyObject *module, PyObject *args);
PyObject *bind_key_methods(PyObject *module, PyObject *args);
PyObject *make_locator(PyObject *module, PyObject *args);

/* `O&` converters: from a shape to a planned `cms_block`, and from a `Hasher` to a `cms_hasher`. */
int plan_block(PyObject *shape, void *block);
int parse_hasher(PyObject *object, void *hasher);

/* Steals the reference to `item`. If `item` is NULL, frees the list and sets `*list` to NULL. */
static inline void put_or_clear(PyObject **list, size_t index, PyObject *item) {
    if (item)
        PyList_SET_ITEM(*list, (Py_ssize_t)index, item);
    else
        Py_CLEAR(*list);
}

#endif
