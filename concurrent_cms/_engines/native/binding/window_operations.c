/* The operations that read a key slice by slice, and the rate limiter's, which are built on them.
 * protocol.py documents them. */
#include "prepared_key.h"

#include "../core/limits/forgiven.h"
#include "../core/slices/window.h"

static bool check_call(Core *self, Py_ssize_t given, Py_ssize_t wanted) {
    if (given != wanted || !cms_has_window(&self->sketch.block))
        PyErr_Format(PyExc_TypeError, "expected a window and %zd arguments", wanted);
    return given == wanted && cms_has_window(&self->sketch.block);
}

static long long newest_tick(const cms_block *block) {
    return (long long)cms_newest_tick(block) - CMS_TICK_OF_EPOCH;
}

typedef void (*EachSlice)(const cms_block *, const cms_location *, uint64_t *);

typedef struct {
    EachSlice read;
    PreparedKey prepared;
    long long tick;
    uint64_t estimates[CMS_MAX_SLICES + 1];
} BySlice;

static void read_by_slice(const cms_block *block, void *context) {
    BySlice *found = context;
    found->tick = newest_tick(block);
    found->read(block, &found->prepared.location, found->estimates);
}

static PyObject *by_slice(Core *self, PyObject *key, EachSlice read) {
    BySlice found;
    found.read = read;
    if (!prepare_read(self, key, &found.prepared, NULL) ||
        !read_counts(self, read_by_slice, &found))
        return NULL;
    size_t length = self->sketch.block.ring_length;
    PyObject *list = PyList_New((Py_ssize_t)length);
    for (size_t number = 0; list && number < length; number++)
        put_or_clear(&list, number, as_int(found.estimates[number]));
    return Py_BuildValue("LN", found.tick, list);
}

PyObject *core_history(Core *self, PyObject *key) { return by_slice(self, key, cms_history); }

PyObject *core_outlook(Core *self, PyObject *key) { return by_slice(self, key, cms_outlook); }

PyObject *core_spending(Core *self, PyObject *key) { return by_slice(self, key, cms_spending); }

PyObject *core_keep_for_limits(Core *self, PyObject *args) {
    cms_block *block = &self->sketch.block;
    Py_buffer forgiven, histories;
    if (!PyArg_ParseTuple(args, "w*w*", &forgiven, &histories))
        return NULL;
    CriticalSection section = {CMS_WRITE, NULL};
    if (block->forgiven || !cms_forgiven_fits(block, (size_t)forgiven.len) ||
        ((uintptr_t)forgiven.buf | (uintptr_t)histories.buf) % CMS_CACHE_LINE)
        PyErr_SetString(PyExc_ValueError, "the memory does not fit the engine");
    if (PyErr_Occurred() || !enter_for_long(self, &section)) {
        PyBuffer_Release(&forgiven);
        PyBuffer_Release(&histories);
        return NULL;
    }
    self->forgiven = forgiven;
    self->histories = histories;
    block->forgiven = forgiven.buf;
    block->forgiven_size = (size_t)forgiven.len;
    block->histories = histories.buf;
    block->histories_size = (size_t)histories.len;
    if (self->sketch.shared)
        cms_forgiven_verify(block, &self->sketch.hasher);
    leave(self, &section);
    Py_RETURN_NONE;
}

/* A mark names the slice in which a hit was counted. A `Decision` carries it as an int. */
static PyObject *mark_as_int(cms_mark mark) {
    return as_int((uint64_t)mark.generation << CMS_POSITION_BITS | mark.position);
}

static cms_mark int_as_mark(PyObject *number) {
    uint64_t word = PyLong_AsUnsignedLongLong(number);
    return (cms_mark){(uint32_t)(word >> CMS_POSITION_BITS), word & CMS_POSITION_MASK};
}

PyObject *core_forgive(Core *self, PyObject *const *args, Py_ssize_t nargs) {
    const cms_block *block = &self->sketch.block;
    uint64_t most;
    if (!check_call(self, nargs, 3) || !as_count(self, args[1], "cost", &most))
        return NULL;
    cms_mark mark = args[2] == Py_None ? (cms_mark){0, 0} : int_as_mark(args[2]);
    PreparedKey prepared;
    CriticalSection section = {CMS_WRITE, NULL};
    if (PyErr_Occurred() || !begin(self, args[0], &prepared, &section))
        return NULL;
    bool forgiven = block->forgiven &&
                    cms_forgive(block, &prepared.location, most, args[2] == Py_None ? NULL : &mark);
    end(self, &prepared, &section);
    return PyBool_FromLong(forgiven);
}

static uint64_t spent_in_newest(const cms_block *block, const cms_location *location) {
    uint64_t history[CMS_MAX_SLICES + 1];
    cms_spending(block, location, history);
    return history[block->ring_length - 1];
}

PyObject *core_add_to_slice(Core *self, PyObject *const *args, Py_ssize_t nargs) {
    const cms_block *block = &self->sketch.block;
    uint64_t count, most = UINT64_MAX;
    if (!check_call(self, nargs, 4) || !as_count(self, args[1], "count", &count) ||
        (args[2] != Py_None && !as_count(self, args[2], "limit", &most)))
        return NULL;
    long long tick = args[3] == Py_None ? 0 : PyLong_AsLongLong(args[3]);
    PreparedKey prepared;
    CriticalSection section = {CMS_WRITE, NULL};
    if ((tick == -1 && PyErr_Occurred()) || !begin(self, args[0], &prepared, &section))
        return NULL;
    uint64_t spent = cms_saturating_sum(spent_in_newest(block, &prepared.location), count);
    bool adding = (args[3] == Py_None || tick == newest_tick(block)) && spent <= most;
    if (adding && count)
        cms_add_to_newest(block, &prepared.location, &prepared.encoded.key, count);
    end(self, &prepared, &section);
    return adding ? as_int(spent) : Py_NewRef(Py_None);
}

typedef struct {
    PreparedKey prepared;
    cms_hit hit;
    cms_decision *decision;
} Peek;

static void read_decision(const cms_block *block, void *context) {
    Peek *request = context;
    *request->decision = cms_decide(block, &request->prepared.location, NULL, request->hit);
}

/* Decides a hit without counting it. */
static bool peek(Core *self, PyObject *key, cms_hit hit, cms_decision *decision) {
    Peek request;
    LimiterTime now;
    if (!prepare_read(self, key, &request.prepared, &now))
        return false;
    request.hit = (cms_hit){hit.limit, hit.cost, now.slice_time, now.lead, hit.strict};
    request.decision = decision;
    return read_counts(self, read_decision, &request);
}

/* In a slice's last second, hits dirty the file's pages that the next rotation will clear, so that
 * it need not fault them all in. Any earlier, and the kernel might write them back first. */
static bool is_last_second_of_slice(const Core *self, double slice_time) {
    return (1 - (slice_time - (double)(int64_t)slice_time)) * self->slice_seconds < 1;
}

/* Decides a hit, and counts it if it is allowed, in one critical section. */
bool judge(Core *self, PyObject *key, cms_hit hit, cms_decision *decision) {
    PreparedKey prepared;
    LimiterTime now;
    CriticalSection section = {CMS_WRITE, NULL};
    if (!begin_at(self, key, &prepared, &section, &now))
        return false;
    hit.slice_time = now.slice_time;
    hit.lead = now.lead;
    *decision = cms_decide(&self->sketch.block, &prepared.location, &prepared.encoded.key, hit);
    if (self->sketch.shared && is_last_second_of_slice(self, now.slice_time))
        cms_window_prefault_oldest(&self->sketch.block, &prepared.location);
    end(self, &prepared, &section);
    return true;
}

/* Fills the slots directly: the frozen class's own __init__ would take longer than the rest. */
PyObject *as_decision(Core *self, const cms_decision *decision, PyObject *limit) {
    const ModuleState *state = self->state;
    PyTypeObject *type = (PyTypeObject *)state->decision_type;
    PyObject *result = type->tp_alloc(type, 0);
    PyObject *values[DECISION_FIELDS] = {
        Py_NewRef(decision->allowed ? Py_True : Py_False),
        Py_NewRef(limit),
        as_int(decision->remaining),
        PyFloat_FromDouble(decision->retry_after * self->slice_seconds),
        PyFloat_FromDouble(decision->reset_after * self->slice_seconds),
        decision->allowed ? mark_as_int(decision->mark) : Py_NewRef(Py_None)};
    for (size_t field = 0; field < DECISION_FIELDS; field++) {
        if (!values[field])
            Py_CLEAR(result);
        if (result)
            *(PyObject **)((char *)result + state->decision_offsets[field]) = values[field];
        else
            Py_XDECREF(values[field]);
    }
    return result;
}

PyObject *core_hit(Core *self, PyObject *const *args, Py_ssize_t nargs) {
    cms_hit hit = {.strict = nargs == 5 && args[4] == Py_True};
    cms_decision decision;
    if (!check_call(self, nargs, 5) || !as_count(self, args[1], "cost", &hit.cost) ||
        !as_count(self, args[2], "limit", &hit.limit) ||
        !(args[3] == Py_True ? judge(self, args[0], hit, &decision)
                             : peek(self, args[0], hit, &decision)))
        return NULL;
    return as_decision(self, &decision, args[2]);
}
