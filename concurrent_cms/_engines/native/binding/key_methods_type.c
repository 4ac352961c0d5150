/* The `KeyMethods` type: the base class that gives `CountMinSketch` its per-key methods, which go
 * from the interpreter to the engine with no Python in between.
 *
 * `sketch.add(key)` arrives at `sketch_add`, which the FORWARD macro defines. That finds the
 * sketch's engine, a `Core`, and passes the arguments on to `core_add` in key_operations.c, where
 * the path continues. `increment`, `try_add` and `count` go the same way.
 */
#include "callers.h"

typedef struct {
    PyObject_HEAD
    Core *_Atomic core;
    /* True for a user's subclass: `[]` and `in` must then call its `count`, which may be its
     * own. */
    bool may_be_overridden;
    Callers callers;
} KeyMethods;

static PyObject *fail_unbound(void) {
    PyErr_SetString(PyExc_RuntimeError, "the sketch's __init__ has not run");
    return NULL;
}

/* Defines sketch_add, sketch_increment, sketch_try_add and sketch_count, which call core_add,
 * core_increment, core_try_add and core_count. `note_caller` does nothing if there is a GIL. */
#define FORWARD(operation)                                                                         \
    static PyObject *sketch_##operation(KeyMethods *self, PyObject *const *args, Py_ssize_t nargs, \
                                        PyObject *names) {                                         \
        Core *core = atomic_load_explicit(&self->core, memory_order_acquire);                      \
        if (!core)                                                                                 \
            return fail_unbound();                                                                 \
        note_caller(self, &self->callers, core);                                                   \
        return core_##operation(core, args, nargs, names);                                         \
    }

FORWARD(add)
FORWARD(increment)
FORWARD(try_add)
FORWARD(count)

static PyObject *sketch_getitem(KeyMethods *self, PyObject *key) {
    if (!self->may_be_overridden) /* never set before `core` is */
        return sketch_count(self, &key, 1, NULL);
    return PyObject_CallMethodOneArg((PyObject *)self, self->core->state->method_names[COUNT], key);
}

static int sketch_contains(KeyMethods *self, PyObject *key) {
    PyObject *estimate = sketch_getitem(self, key), *zero = estimate ? PyLong_FromLong(0) : NULL;
    int found = zero ? PyObject_RichCompareBool(estimate, zero, Py_GT) : -1;
    Py_XDECREF(estimate);
    Py_XDECREF(zero);
    return found;
}

static PyMethodDef methods[] = {
    {"add", METHOD(sketch_add), METH_FASTCALL | METH_KEYWORDS,
     "add($self, /, key, count=1)\n--\n\n"
     "Atomically add `count` to a key, and return the key's new estimate.\n\n"
     "A key is text, bytes, a number, None, a tuple of these, or a type given to `register_key`."},
    {"increment", METHOD(sketch_increment), METH_FASTCALL | METH_KEYWORDS,
     "increment($self, /, key, count=1)\n--\n\n"
     "Add `count` to a key without returning its estimate.\n\n"
     "Unless the sketch is shared, it is faster than `add` and scales across cores. Every later "
     "call sees it, from any "
     "thread."},
    {"try_add", METHOD(sketch_try_add), METH_FASTCALL | METH_KEYWORDS,
     "try_add($self, /, key, limit, count=1)\n--\n\n"
     "Atomically add `count` if the estimate would stay within `limit`; return True if so."},
    {"count", METHOD(sketch_count), METH_FASTCALL | METH_KEYWORDS,
     "count($self, /, key)\n--\n\n"
     "Estimate how often a key was added, as `sketch[key]` does. It is never too low."},
    {NULL, NULL, 0, NULL},
};

PyObject *bind_key_methods(PyObject *module, PyObject *args) {
    ModuleState *state = PyModule_GetState(module);
    KeyMethods *self;
    Core *core, *none = NULL;
    int may_be_overridden;
    if (!PyArg_ParseTuple(args, "O!O!p", state->key_methods_type, &self, state->core_type, &core,
                          &may_be_overridden))
        return NULL;
    /* Other threads may be using the first engine, so it can never be replaced. */
    if (!atomic_compare_exchange_strong(&self->core, &none, core))
        return PyErr_Format(PyExc_RuntimeError, "the sketch's __init__ has already run");
    Py_INCREF(core);
    self->may_be_overridden = may_be_overridden;
    Py_RETURN_NONE;
}

/* There is no tp_clear, so that `core` stays valid. The garbage collector breaks a cycle by
 * clearing the engine's dict instead. */
static int sketch_traverse(KeyMethods *self, visitproc visit, void *arg) {
    Core *core = self->core;
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(core);
    return 0;
}

static void sketch_dealloc(KeyMethods *self) {
    PyTypeObject *type = Py_TYPE(self);
    Core *core = self->core;
    PyObject_GC_UnTrack(self);
    forget_callers(&self->callers);
    Py_XDECREF(core);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyType_Slot slots[] = {
    {Py_tp_dealloc, sketch_dealloc},   {Py_tp_traverse, sketch_traverse}, {Py_tp_methods, methods},
    {Py_mp_subscript, sketch_getitem}, {Py_sq_contains, sketch_contains}, {0, NULL},
};

PyType_Spec key_methods_spec = {
    .name = "concurrent_cms._engines.native._core.KeyMethods",
    .basicsize = sizeof(KeyMethods),
    .flags =
        Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_HAVE_GC,
    .slots = slots,
};
