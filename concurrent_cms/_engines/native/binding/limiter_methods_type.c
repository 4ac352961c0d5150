/* The `LimiterMethods` type: the base class that gives `RateLimiter` its `hit` and `with_limit`.
 *
 * On native engines they do their work in C. Otherwise they call `_hit_in_python` and
 * `_with_limit_in_python`, which define their behaviour. A limiter has two engines: `admitted`
 * counts the hits that were allowed, and `refused` the others.
 */
#include "arguments.h"
#include "callers.h"

typedef struct {
    PyObject_HEAD
    Core *_Atomic admitted;
    Core *refused;
    PyObject *counts, *limit_object;
    uint64_t limit;
    bool strict;
    Callers callers;
    ModuleState *state; /* kept alive by the type */
} LimiterMethods;

/* Now and then, has Python check whether the sketch is too crowded to be accurate. The check
 * returns the number of hits until the next one. */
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

static PyObject *in_python(LimiterMethods *self, int method, PyObject *first, PyObject *or_null) {
    if (!self->state)
        return PyErr_Format(PyExc_RuntimeError, "the limiter's __init__ has not run");
    PyObject *name = self->state->method_names[method];
    return PyObject_CallMethodObjArgs((PyObject *)self, name, first, or_null, NULL);
}

static PyObject *limiter_hit(LimiterMethods *self, PyObject *const *args, Py_ssize_t nargs,
                             PyObject *names) {
    static const Signature signature = {"hit", 1, 2, {"key", "cost"}};
    PyObject *values[2] = {NULL};
    if (!match_arguments(&signature, args, nargs, names, values))
        return NULL;
    Core *core = atomic_load_explicit(&self->admitted, memory_order_acquire);
    if (!core)
        return in_python(self, HIT_IN_PYTHON, values[0], values[1]);
    note_caller(self, &self->callers, core);
    cms_hit hit = {.cost = 1, .limit = self->limit, .strict = self->strict};
    cms_decision decision;
    if ((values[1] && !as_count(core, values[1], "cost", &hit.cost)) ||
        !check_crowding(self, core) || !judge(core, values[0], hit, &decision) ||
        (!decision.allowed && !increment_by_one(self->refused, values[0])))
        return NULL;
    return as_decision(core, &decision, self->limit_object);
}

/* The engines are NULL unless both are native. */
static void bind_to(LimiterMethods *self, PyObject *counts, PyObject *limit, Core *admitted,
                    Core *refused) {
    self->counts = Py_NewRef(counts);
    self->limit_object = Py_NewRef(limit);
    self->limit = PyLong_AsUnsignedLongLongMask(limit);
    self->refused = (Core *)Py_XNewRef(refused);
    atomic_store_explicit(&self->admitted, (Core *)Py_XNewRef(admitted), memory_order_release);
}

static bool is_plain_limit(const Core *core, PyObject *limit) {
    int overflow;
    long long value =
        PyLong_CheckExact(limit) ? PyLong_AsLongLongAndOverflow(limit, &overflow) : -1;
    return value >= 0 && (uint64_t)value <= core->sketch.block.rows.ops.max_count;
}

static PyObject *limiter_with_limit(LimiterMethods *self, PyObject *const *args, Py_ssize_t nargs,
                                    PyObject *names) {
    static const Signature signature = {"with_limit", 1, 1, {"limit"}};
    PyObject *limit = NULL;
    if (!match_arguments(&signature, args, nargs, names, &limit))
        return NULL;
    PyTypeObject *type = Py_TYPE(self);
    Core *core = atomic_load_explicit(&self->admitted, memory_order_acquire);
    if (!core || type->tp_base != self->state->limiter_methods_type || !is_plain_limit(core, limit))
        return in_python(self, WITH_LIMIT_IN_PYTHON, limit, NULL);
    PyObject *attributes = PyObject_GenericGetDict((PyObject *)self, NULL);
    if (!attributes)
        return NULL;
    bool has_attributes = PyDict_Size(attributes) != 0;
    Py_DECREF(attributes);
    if (has_attributes)
        return in_python(self, WITH_LIMIT_IN_PYTHON, limit, NULL);
    LimiterMethods *other = (LimiterMethods *)type->tp_alloc(type, 0);
    if (other) {
        other->state = self->state;
        other->strict = self->strict;
        bind_to(other, self->counts, limit, core, self->refused);
    }
    return (PyObject *)other;
}

static PyMethodDef methods[] = {
    {"hit", METHOD(limiter_hit), METH_FASTCALL | METH_KEYWORDS,
     "hit($self, /, key, cost=1)\n--\n\n"
     "Atomically check a hit against the limit and, if it is allowed, spend `cost`.\n\n"
     "Returns a `Decision`, which is true if the hit is allowed. A refused hit spends nothing."},
    {"with_limit", METHOD(limiter_with_limit), METH_FASTCALL | METH_KEYWORDS,
     "with_limit($self, /, limit)\n--\n\n"
     "Return a limiter that shares these counts but has another limit.\n\n"
     "This suits limits that vary by customer, and is cheap enough to call for each request."},
    {NULL, NULL, 0, NULL},
};

static PyObject *get_field(PyObject *self, void *offset) {
    PyObject *field = *(PyObject **)((char *)self + (size_t)offset);
    return field ? Py_NewRef(field)
                 : PyErr_Format(PyExc_AttributeError, "the limiter's __init__ has not run");
}

/* These are not in the instance's dict, which would take longer to make than a hit does. Nor are
 * they member slots, whose reads take a lock when there is no GIL. */
static PyGetSetDef fields[] = {
    {"_cms_counts", get_field, NULL, NULL, (void *)offsetof(LimiterMethods, counts)},
    {"_cms_limit", get_field, NULL, NULL, (void *)offsetof(LimiterMethods, limit_object)},
    {NULL, NULL, NULL, NULL, NULL},
};

PyObject *bind_limiter_methods(PyObject *module, PyObject *args) {
    ModuleState *state = PyModule_GetState(module);
    LimiterMethods *self;
    PyObject *counts, *limit, *admitted, *refused;
    int strict;
    if (!PyArg_ParseTuple(args, "O!OO!OOp", state->limiter_methods_type, &self, &counts,
                          &PyLong_Type, &limit, &admitted, &refused, &strict))
        return NULL;
    if (self->counts) /* other threads may be using the first engines */
        return PyErr_Format(PyExc_RuntimeError, "the limiter's __init__ has already run");
    if (!PyObject_TypeCheck(admitted, state->core_type) ||
        !PyObject_TypeCheck(refused, state->core_type))
        admitted = refused = NULL;
    if (admitted && !cms_has_window(&((Core *)admitted)->sketch.block))
        return PyErr_Format(PyExc_TypeError, "expected a window");
    self->state = state;
    self->strict = strict;
    bind_to(self, counts, limit, (Core *)admitted, (Core *)refused);
    Py_RETURN_NONE;
}

/* There is no tp_clear, so that the engines stay valid. The garbage collector breaks a cycle by
 * clearing their dicts instead. */
static int limiter_traverse(LimiterMethods *self, visitproc visit, void *arg) {
    Core *admitted = self->admitted;
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(admitted);
    Py_VISIT(self->refused);
    Py_VISIT(self->counts);
    return 0;
}

static void limiter_dealloc(LimiterMethods *self) {
    PyTypeObject *type = Py_TYPE(self);
    Core *admitted = self->admitted;
    PyObject_GC_UnTrack(self);
    forget_callers(&self->callers);
    Py_XDECREF(admitted);
    Py_XDECREF(self->refused);
    Py_XDECREF(self->counts);
    Py_XDECREF(self->limit_object);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyType_Slot slots[] = {
    {Py_tp_dealloc, limiter_dealloc},
    {Py_tp_traverse, limiter_traverse},
    {Py_tp_methods, methods},
    {Py_tp_getset, fields},
    {0, NULL},
};

PyType_Spec limiter_methods_spec = {
    .name = "concurrent_cms._engines.native._core.LimiterMethods",
    .basicsize = sizeof(LimiterMethods),
    .flags =
        Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_HAVE_GC,
    .slots = slots,
};
