/* The `Core` type: its life cycle and its whole-table operations. */
#include "access.h"

/* The side file is the `.lock` file of core/locks/slots.h. `description` is its path, device and
 * inode, or None if the sketch has no such file. */
static bool open_side_file(cms_sketch *sketch, PyObject *description) {
    const char *path;
    unsigned long long device, inode;
    if (description == Py_None)
        return true;
    if (!PyArg_ParseTuple(description, "yKK", &path, &device, &inode))
        return false;
    sketch->side_file = cms_side_file_open(path, device, inode);
    return sketch->side_file || PyErr_SetFromErrnoWithFilename(PyExc_OSError, path);
}

static bool parse_new(Core *self, PyObject *args) {
    PyObject *side_file;
    cms_sketch *sketch = &self->sketch;
    int has_own_clock, shared;
    self->state = PyModule_GetState(PyType_GetModuleByDef(Py_TYPE(self), &core_module));
    if (!PyArg_ParseTuple(args, "O&O&dppOw*", plan_block, &sketch->block, parse_hasher,
                          &sketch->hasher, &self->slice_seconds, &has_own_clock, &shared,
                          &side_file, &self->memory))
        return false;
    sketch->block.memory = self->memory.buf;
    sketch->shared = shared;
    self->has_own_clock = has_own_clock;
    self->cached_tick = UINT64_MAX;
    for (cms_access access = CMS_READ; access <= CMS_WRITE; access++)
        self->fast_path[access] = cms_has_fast_path(sketch, access);
    if ((size_t)self->memory.len != sketch->block.size ||
        (uintptr_t)self->memory.buf % CMS_CACHE_LINE != 0 ||
        sketch->hasher.width != sketch->block.rows.width ||
        sketch->hasher.depth != sketch->block.rows.depth) {
        PyErr_SetString(PyExc_ValueError, "the memory or the hasher does not fit the shape");
        return false;
    }
    const char *damage = shared ? cms_block_damage(&sketch->block) : NULL;
    if (damage)
        PyErr_Format(self->state->corrupt_error, "damaged: %s", damage);
    return !damage && open_side_file(sketch, side_file);
}

static PyObject *core_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    Core *self = (Core *)type->tp_alloc(type, 0);
    if (self && parse_new(self, args)) {
        self->listed = cms_sketch_init(&self->sketch);
        if (self->listed)
            return (PyObject *)self;
        PyErr_NoMemory();
    }
    Py_XDECREF(self);
    return NULL;
}

static void release_memory(Core *self) {
    PyBuffer_Release(&self->memory);
    PyBuffer_Release(&self->forgiven);
    PyBuffer_Release(&self->histories);
}

static void core_dealloc(Core *self) {
    PyTypeObject *type = Py_TYPE(self);
    if (self->listed)
        cms_sketch_destroy(&self->sketch);
    else if (self->sketch.side_file)
        cms_side_file_close(self->sketch.side_file);
    release_memory(self);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyObject *core_close(Core *self, PyObject *Py_UNUSED(nothing)) {
    PyThreadState *released = PyEval_SaveThread();
    bool closed_here = cms_close(&self->sketch);
    PyEval_RestoreThread(released);
    if (closed_here)
        release_memory(self);
    Py_RETURN_NONE;
}

static void read_total(const cms_block *block, void *total) {
    *(uint64_t *)total = cms_total(block);
}

static PyObject *core_total(Core *self, PyObject *Py_UNUSED(nothing)) {
    uint64_t total;
    if (!check_file(self) || !bring_up_to_date(self) || !read_counts(self, read_total, &total))
        return NULL;
    return PyLong_FromUnsignedLongLong(total);
}

static PyObject *core_buffers_size(Core *self, PyObject *Py_UNUSED(nothing)) {
    return PyLong_FromSize_t(self->sketch.buffers.size + self->sketch.synopsis.size);
}

static PyObject *rewrite(Core *self, void (*operation)(const cms_block *)) {
    CriticalSection section = {CMS_WRITE, NULL};
    if (!bring_up_to_date(self) || !enter_for_long(self, &section))
        return NULL;
    operation(&self->sketch.block);
    leave(self, &section);
    Py_RETURN_NONE;
}

static PyObject *core_reset(Core *self, PyObject *Py_UNUSED(nothing)) {
    return rewrite(self, cms_reset);
}

static PyObject *core_recover(Core *self, PyObject *Py_UNUSED(nothing)) {
    cms_sketch *sketch = &self->sketch;
    if (sketch->closed)
        return fail(self, CMS_CLOSED), NULL;
    if (!cms_renew_lock(sketch))
        return PyErr_Format(PyExc_OSError, "this system cannot make a robust process-shared mutex");
    CriticalSection section = {CMS_WRITE, NULL};
    if (!enter_for_long(self, &section))
        return NULL;
    /* The repair raises the generation, which a limiter would take for a change to the counts, and
     * so discard its refunds. A restart must not cause that. */
    cms_control *control = cms_control_of(&sketch->block);
    uint32_t generation = control->generation;
    cms_repair(&sketch->block);
    control->generation = generation;
    leave(self, &section);
    Py_RETURN_NONE;
}

static PyObject *core_halve(Core *self, PyObject *Py_UNUSED(nothing)) {
    return rewrite(self, cms_halve);
}

/* Checks that `object` is another engine of the same shape, and is shared or private as asked. The
 * caller ensures that no other thread has a private one. */
static Core *other_engine(Core *self, PyObject *object, bool shared) {
    if (PyObject_TypeCheck(object, self->state->core_type)) {
        Core *other = (Core *)object;
        const cms_block *mine = &self->sketch.block, *theirs = &other->sketch.block;
        if (other != self && other->sketch.shared == shared && mine->size == theirs->size &&
            mine->keep == theirs->keep && mine->ring_length == theirs->ring_length &&
            mine->rows.width == theirs->rows.width && mine->rows.depth == theirs->rows.depth)
            return other;
    }
    PyErr_SetString(PyExc_ValueError, "expected another engine of the same shape");
    return NULL;
}

/* Gets a private engine's block. Taking that engine's lock for a moment flushes its buffers. */
static bool other_block(Core *self, PyObject *object, cms_block *block) {
    Core *other = other_engine(self, object, false);
    CriticalSection section = {CMS_WRITE, NULL};
    if (!other || !enter(other, &section))
        return false;
    leave(other, &section);
    *block = other->sketch.block;
    block->lock = NULL;
    return true;
}

static bool sleep_only_once(void *Py_UNUSED(context), bool slept_before) { return !slept_before; }

/* The only operation that holds two locks. To avoid deadlock, it gives up the target's lock and
 * starts again whenever its own engine's lock is not free after one sleep. */
static PyObject *core_move_to(Core *self, PyObject *object) {
    Core *target = other_engine(self, object, true);
    if (!target || !check_file(self) || !bring_up_to_date(self))
        return NULL;
    cms_status status;
    do {
        CriticalSection section = {CMS_WRITE, PyEval_SaveThread()};
        if (!wait_to_enter(target, &section))
            return NULL;
        status = cms_enter(&self->sketch, CMS_WRITE, (cms_waiter){sleep_only_once, NULL});
        if (status == CMS_OK) {
            cms_move(&target->sketch.block, &self->sketch.block);
            cms_leave(&self->sketch, CMS_WRITE);
        }
        leave(target, &section);
    } while (status == CMS_INTERRUPTED && PyErr_CheckSignals() == 0);
    return status == CMS_OK || fail(self, status) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *core_moves(Core *self, PyObject *Py_UNUSED(nothing)) {
    CriticalSection section = {CMS_READ, NULL};
    if (!enter(self, &section))
        return NULL;
    uint64_t moves = cms_control_of(&self->sketch.block)->moves;
    leave(self, &section);
    return PyLong_FromUnsignedLongLong(moves);
}

static PyObject *core_copy_to(Core *self, PyObject *args) {
    PyObject *other;
    int drain;
    if (!PyArg_ParseTuple(args, "Op", &other, &drain))
        return NULL;
    cms_block blank;
    CriticalSection section = {drain ? CMS_WRITE : CMS_READ, NULL};
    if (!other_block(self, other, &blank) || !check_file(self) || !bring_up_to_date(self) ||
        !enter_for_long(self, &section))
        return NULL;
    cms_copy(&blank, &self->sketch.block);
    if (drain)
        cms_reset(&self->sketch.block);
    leave(self, &section);
    Py_RETURN_NONE;
}

static PyObject *core_take_back(Core *self, PyObject *other) {
    cms_block drained;
    if (!other_block(self, other, &drained))
        return NULL;
    bring_up_to_date(self);
    PyObject *type, *error, *traceback; /* a clock that raises must not lose the counts */
    PyErr_Fetch(&type, &error, &traceback);
    CriticalSection section = {CMS_WRITE, NULL};
    if (enter_for_long(self, &section)) {
        cms_take_back(&self->sketch.block, &drained);
        leave(self, &section);
    }
    if (type)
        PyErr_Restore(type, error, traceback);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *core_follows_wall_clock(Core *self, PyObject *Py_UNUSED(nothing)) {
    CriticalSection section = {CMS_READ, NULL};
    if (!enter(self, &section))
        return NULL;
    bool has_own_clock = cms_control_of(&self->sketch.block)->has_own_clock;
    leave(self, &section);
    return PyBool_FromLong(!has_own_clock);
}

static PyMethodDef core_methods[] = {
    {"add", METHOD(core_add), METH_FASTCALL | METH_KEYWORDS, NULL},
    {"increment", METHOD(core_increment), METH_FASTCALL | METH_KEYWORDS, NULL},
    {"try_add", METHOD(core_try_add), METH_FASTCALL | METH_KEYWORDS, NULL},
    {"count", METHOD(core_count), METH_FASTCALL | METH_KEYWORDS, NULL},
    {"count_and_total", METHOD(core_count_and_total), METH_O, NULL},
    {"total", METHOD(core_total), METH_NOARGS, NULL},
    {"buffers_size", METHOD(core_buffers_size), METH_NOARGS, NULL},
    {"reset", METHOD(core_reset), METH_NOARGS, NULL},
    {"halve", METHOD(core_halve), METH_NOARGS, NULL},
    {"close", METHOD(core_close), METH_NOARGS, NULL},
    {"copy_to", METHOD(core_copy_to), METH_VARARGS, NULL},
    {"move_to", METHOD(core_move_to), METH_O, NULL},
    {"moves", METHOD(core_moves), METH_NOARGS, NULL},
    {"take_back", METHOD(core_take_back), METH_O, NULL},
    {"recover", METHOD(core_recover), METH_NOARGS, NULL},
    {"follows_wall_clock", METHOD(core_follows_wall_clock), METH_NOARGS, NULL},
    {"history", METHOD(core_history), METH_O, NULL},
    {"outlook", METHOD(core_outlook), METH_O, NULL},
    {"spending", METHOD(core_spending), METH_O, NULL},
    {"keep_for_limits", METHOD(core_keep_for_limits), METH_VARARGS, NULL},
    {"forgive", METHOD(core_forgive), METH_FASTCALL, NULL},
    {"hit", METHOD(core_hit), METH_FASTCALL, NULL},
    {"add_to_slice", METHOD(core_add_to_slice), METH_FASTCALL, NULL},
    {"summarize", METHOD(core_summarize), METH_O, NULL},
    {"sum_estimates", METHOD(core_sum_estimates), METH_VARARGS, NULL},
    {"slice_size", METHOD(core_slice_size), METH_NOARGS, NULL},
    {"export_slices", METHOD(core_export_slices), METH_VARARGS, NULL},
    {"merge_slices", METHOD(core_merge_slices), METH_VARARGS, NULL},
    {"load_slices", METHOD(core_load_slices), METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot core_slots[] = {
    {Py_tp_new, core_new},
    {Py_tp_dealloc, core_dealloc},
    {Py_tp_methods, core_methods},
    {0, NULL},
};

PyType_Spec core_spec = {
    .name = "concurrent_cms._engines.native._core.Core",
    .basicsize = sizeof(Core),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = core_slots,
};
