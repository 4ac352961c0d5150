/* The `LimiterMethods` type: a base of `RateLimiter`, whose `hit` runs no Python on a native
 * engine. It does what `RateLimiter._hit_in_python` does, and calls that on any other. */
#include "arguments.h"
#include "callers.h"

typedef struct {
    PyObject_HEAD
    Core *_Atomic admitted;
    Core *refused;
    PyObject *limit_object;
    uint64_t limit;
    bool strict;
    Callers callers;
    ModuleState *state; /* kept alive by the type */
} LimiterMethods;

static bool check_crowding(LimiterMethods *self, Core *core) {
    long left = atomic_load_explicit(&core->hits_until_check, memory_order_relaxed) - 1;
    if (left < 0) {
        PyObject *interval =
            PyObject_CallMethodNoArgs((PyObject *)self, core->state->method_names[CHECK_CROWDING]);
        left = interval ? PyLong_AsLong(interval) : -1;
        Py_XDECREF(interval);
    }
    atomic_store_explicit(&core->hits_until_check, left, memory_order_relaxed);
    return left >= 0 || !PyErr_Occurred();
}

static PyObject *hit_in_python(LimiterMethods *self, PyObject *key, PyObject *cost_or_null) {
    if (!self->state)
        return PyErr_Format(PyExc_RuntimeError, "the limiter's __init__ has not run");
    PyObject *name = self->state->method_names[HIT_IN_PYTHON];
    return PyObject_CallMethodObjArgs((PyObject *)self, name, key, cost_or_null, NULL);
}

static PyObject *limiter_hit(LimiterMethods *self, PyObject *const *args, Py_ssize_t nargs,
                             PyObject *names) {
    static const Signature signature = {"hit", 1, 2, {"key", "cost"}};
    PyObject *values[2] = {NULL};
    if (!match_arguments(&signature, args, nargs, names, values))
        return NULL;
    Core *core = atomic_load_explicit(&self->admitted, memory_order_acquire);
    if (!core)
        return hit_in_python(self, values[0], values[1]);
    note_caller(self, &self->callers, core);
    cms_hit hit = {.cost = 1, .limit = self->limit, .strict = self->strict};
    cms_decision decision;
    if ((values[1] && !as_count(core, values[1], "cost", &hit.cost)) ||
        !check_crowding(self, core) || !judge(core, values[0], hit, &decision) ||
        (!decision.allowed && !increment_by_one(self->refused, values[0])))
        return NULL;
    return as_decision(core, &decision, self->limit_object);
}

static PyMethodDef methods[] = {
    {"hit", METHOD(limiter_hit), METH_FASTCALL | METH_KEYWORDS,
     "hit($self, /, key, cost=1)\n--\n\n"
     "Judge a hit and count it as one step, giving a `Decision`. A refusal is free."},
    {NULL, NULL, 0, NULL},
};

PyObject *bind_limiter_methods(PyObject *module, PyObject *args) {
    ModuleState *state = PyModule_GetState(module);
    LimiterMethods *self;
    PyObject *admitted, *refused;
    unsigned long long limit;
    int strict;
    if (!PyArg_ParseTuple(args, "O!OOKp", state->limiter_methods_type, &self, &admitted, &refused,
                          &limit, &strict))
        return NULL;
    self->state = state;
    if (!PyObject_TypeCheck(admitted, state->core_type) ||
        !PyObject_TypeCheck(refused, state->core_type))
        Py_RETURN_NONE;
    if (self->limit_object) /* other threads may be using the first engines */
        return PyErr_Format(PyExc_RuntimeError, "the limiter's __init__ has already run");
    if (!cms_has_window(&((Core *)admitted)->sketch.block))
        return PyErr_Format(PyExc_TypeError, "expected a window");
    if (!(self->limit_object = PyLong_FromUnsignedLongLong(limit)))
        return NULL;
    self->limit = limit;
    self->strict = strict;
    self->refused = (Core *)Py_NewRef(refused);
    atomic_store(&self->admitted, (Core *)Py_NewRef(admitted));
    Py_RETURN_NONE;
}

/* There is no tp_clear, so that the engines stay valid. A cycle is broken in their dicts. */
static int limiter_traverse(LimiterMethods *self, visitproc visit, void *arg) {
    Core *admitted = self->admitted;
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(admitted);
    Py_VISIT(self->refused);
    return 0;
}

static void limiter_dealloc(LimiterMethods *self) {
    PyTypeObject *type = Py_TYPE(self);
    Core *admitted = self->admitted;
    PyObject_GC_UnTrack(self);
    forget_callers(&self->callers);
    Py_XDECREF(admitted);
    Py_XDECREF(self->refused);
    Py_XDECREF(self->limit_object);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyType_Slot slots[] = {
    {Py_tp_dealloc, limiter_dealloc},
    {Py_tp_traverse, limiter_traverse},
    {Py_tp_methods, methods},
    {0, NULL},
};

PyType_Spec limiter_methods_spec = {
    .name = "concurrent_cms._engines.native._core.LimiterMethods",
    .basicsize = sizeof(LimiterMethods),
    .flags =
        Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_HAVE_GC,
    .slots = slots,
};
