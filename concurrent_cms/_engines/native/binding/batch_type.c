/* The `Batch` type, which holds the keys of one `add_many` or `count_many` call. protocol.py
 * documents its methods. */
#include "intake.h"

/* A smaller batch is over before another thread could make use of the GIL. */
enum { KEYS_WORTH_RELEASING_GIL = 2048 };
/* How far ahead to prefetch: as many keys as are read during one cache miss. */
enum { KEYS_AHEAD = 32 };

#ifndef Py_BEGIN_CRITICAL_SECTION /* before 3.13, where there is always a GIL */
#define Py_BEGIN_CRITICAL_SECTION(object)
#define Py_END_CRITICAL_SECTION()
#endif

typedef struct {
    PyObject_HEAD
    Core *core;
    Py_buffer integers;
    cms_batch batch;
    size_t streamed;
} Batch;

/* The caller releases `view`, whatever the result. */
static bool borrow_integers(PyObject *object, Py_buffer *view, cms_integers *out) {
    if (PyObject_GetBuffer(object, view, PyBUF_FORMAT | PyBUF_C_CONTIGUOUS) < 0)
        return false;
    if (strlen(view->format) != 1 || !strchr("bBhHiIqQ", view->format[0])) {
        PyErr_Format(PyExc_TypeError, "'%s' is not a native integer format", view->format);
        return false;
    }
    *out = (cms_integers){view->buf, (size_t)view->itemsize, view->format[0] >= 'a'};
    return true;
}

static size_t length_of(const Py_buffer *view) { return (size_t)(view->len / view->itemsize); }

static PyObject *batch_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    ModuleState *state = PyType_GetModuleState(type);
    Core *core;
    PyObject *integers;
    unsigned rank;
    if (!PyArg_ParseTuple(args, "O!OI", state->core_type, &core, &integers, &rank))
        return NULL;
    const cms_vector_path *path = cms_vector_path_at(rank);
    if (!path)
        return PyErr_Format(PyExc_ValueError, "this processor has no vector path %u", rank);
    Batch *self = (Batch *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    self->core = (Core *)Py_NewRef((PyObject *)core);
    self->batch = (cms_batch){.sketch = &core->sketch, .path = path};
    if (integers == Py_None)
        return (PyObject *)self;
    if (borrow_integers(integers, &self->integers, &self->batch.integers))
        self->batch.length = length_of(&self->integers);
    else
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void batch_dealloc(Batch *self) {
    PyTypeObject *type = Py_TYPE(self);
    cms_batch_free(&self->batch);
    PyBuffer_Release(&self->integers);
    Py_DECREF(self->core);
    type->tp_free(self);
    Py_DECREF(type);
}

static Py_ssize_t batch_length(Batch *self) {
    return (Py_ssize_t)(self->batch.length + self->streamed);
}

/* Appends until the batch is `end` long or the keys run out. */
static bool take_from_iterator(const Intake *intake, PyObject *iterator, size_t end) {
    while (intake->batch->length < end)
        if (!append_object(intake, PyIter_Next(iterator)))
            return !PyErr_Occurred();
    return true;
}

/* A tight loop for the usual case, up to the first key of another kind. False if out of memory. */
static bool append_ascii_keys(cms_batch *batch, PyObject **keys, size_t most) {
    if (!cms_batch_reserve(batch, most))
        return false;
    const cms_sketch *sketch = batch->sketch;
    cms_key_words *words = batch->words + batch->length;
    size_t at = 0;
    for (; at < most && is_ascii(keys[at]); at++) {
        if (at + KEYS_AHEAD < most) {
            __builtin_prefetch(keys[at + KEYS_AHEAD]);
            __builtin_prefetch((char *)keys[at + KEYS_AHEAD] + CMS_CACHE_LINE - 1);
        }
        cms_key key = ascii_key(keys[at]);
        if (!cms_needs_label(&sketch->block, &sketch->hasher, &key))
            words[at] = cms_words_of(&sketch->hasher, key.bytes, key.size);
        else if (cms_batch_reserve_label(batch))
            words[at] = cms_keep_label(&batch->labels, &sketch->hasher, &key);
        else
            return false;
    }
    batch->length += at;
    return true;
}

/* As `take_from_iterator`. The sequence's first key is number `first` in the batch. Encoding a key
 * may run code that changes a list, so its size and items are read anew each time. */
static bool take_from_sequence(const Intake *intake, PyObject *keys, size_t first, size_t end) {
    cms_batch *batch = intake->batch;
    for (;;) {
        size_t stop = cms_min(end, first + (size_t)PySequence_Fast_GET_SIZE(keys));
        if (batch->length >= stop)
            return true;
        PyObject **items = PySequence_Fast_ITEMS(keys) + (batch->length - first);
        if (is_ascii(*items)) {
            if (!append_ascii_keys(batch, items, stop - batch->length))
                return fail(intake->core, CMS_NO_MEMORY);
        } else if (!(*items == intake->missing ? append_missing(intake)
                                               : append_object(intake, Py_NewRef(*items)))) {
            return false;
        }
    }
}

static PyObject *batch_take(Batch *self, PyObject *args) {
    PyObject *keys;
    unsigned most;
    if (!PyArg_ParseTuple(args, "OI", &keys, &most))
        return NULL;
    bool is_sequence = PyList_CheckExact(keys) || PyTuple_CheckExact(keys), taken;
    if (!(is_sequence || PyIter_Check(keys)) || self->batch.integers.item_size)
        return PyErr_Format(PyExc_TypeError, "expected a list, tuple or iterator of objects");
    size_t end = self->batch.length + most;
    Intake intake = {.core = self->core, .batch = &self->batch};
    if (is_sequence) {
        Py_BEGIN_CRITICAL_SECTION(keys);
        taken = take_from_sequence(&intake, keys, 0, end);
        Py_END_CRITICAL_SECTION();
    } else {
        taken = take_from_iterator(&intake, keys, end);
    }
    return taken ? PyBool_FromLong(self->batch.length == end) : NULL;
}

static bool take_values(const Intake *intake, PyObject *make_values) {
    PyObject *values = PyObject_CallNoArgs(make_values);
    PyObject *keys = values ? PySequence_Fast(values, "expected a list of values") : NULL;
    bool taken = keys && take_from_sequence(intake, keys, intake->batch->length, SIZE_MAX);
    Py_XDECREF(keys);
    Py_XDECREF(values);
    return taken;
}

static PyObject *batch_take_chunk(Batch *self, PyObject *args) {
    PyObject *make_values, *texts, *missing;
    if (!PyArg_ParseTuple(args, "(OOO)", &make_values, &texts, &missing))
        return NULL;
    if (self->batch.integers.item_size)
        return PyErr_Format(PyExc_TypeError, "a batch of integers takes no more keys");
    EncodedKey encoded;
    if (!encode_key(self->core, missing, &encoded))
        return NULL;
    Intake intake = {self->core, &self->batch, missing, encoded.key};
    bool taken = texts == Py_None              ? take_values(&intake, make_values)
                 : PyCapsule_CheckExact(texts) ? append_arrow_texts(&intake, texts)
                                               : append_numpy_texts(&intake, texts);
    release_key(&encoded);
    return taken ? Py_NewRef(Py_None) : NULL;
}

static PyObject *batch_stream(Batch *self, PyObject *args) {
    PyObject *keys;
    unsigned most;
    if (!PyArg_ParseTuple(args, "OI", &keys, &most))
        return NULL;
    if (!PyIter_Check(keys))
        return PyErr_Format(PyExc_TypeError, "expected an iterator");
    for (size_t end = self->streamed + most; self->streamed != end; self->streamed++) {
        PyObject *key = PyIter_Next(keys);
        bool added = key && add_one(self->core, key);
        Py_XDECREF(key);
        if (!added)
            return PyErr_Occurred() ? NULL : Py_NewRef(Py_False);
    }
    Py_RETURN_TRUE;
}

/* Writes each key's estimate to `estimates`, or if that is NULL, adds the keys with `counts`. */
static PyObject *run(Batch *self, cms_integers counts, uint64_t *estimates) {
    if (!bring_up_to_date(self->core))
        return NULL;
    const cms_batch *batch = &self->batch;
    PyThreadState *released = NULL;
    cms_waiter waiter = {release_gil_to_sleep, &released};
    if (batch->length >= KEYS_WORTH_RELEASING_GIL)
        released = PyEval_SaveThread();
    cms_status status = estimates ? cms_count_batch(batch, estimates, waiter)
                                  : cms_add_batch(batch, counts, waiter);
    if (released)
        PyEval_RestoreThread(released);
    return status == CMS_OK || fail(self->core, status) ? Py_NewRef(Py_None) : NULL;
}

static bool has_room(Batch *self, size_t length) {
    if (length < self->batch.length)
        PyErr_SetString(PyExc_ValueError, "expected a number for each key");
    return length >= self->batch.length;
}

static bool check_counts(Batch *self, PyObject *object, cms_integers counts) {
    size_t negative = cms_first_negative(counts, self->batch.length);
    if (negative == self->batch.length)
        return true;
    uint64_t count;
    PyObject *item = PySequence_GetItem(object, (Py_ssize_t)negative);
    bool valid = item && as_count(self->core, item, "count", &count); /* raises the usual error */
    Py_XDECREF(item);
    return valid;
}

static PyObject *batch_add(Batch *self, PyObject *object) {
    Py_buffer view = {0};
    cms_integers counts = {0};
    bool valid = object == Py_None ||
                 (borrow_integers(object, &view, &counts) && has_room(self, length_of(&view)) &&
                  check_counts(self, object, counts));
    PyObject *result = valid ? run(self, counts, NULL) : NULL;
    PyBuffer_Release(&view);
    return result;
}

static PyObject *batch_count(Batch *self, PyObject *estimates) {
    Py_buffer view;
    if (PyObject_GetBuffer(estimates, &view, PyBUF_WRITABLE) < 0)
        return NULL;
    PyObject *result = has_room(self, (size_t)view.len / sizeof(uint64_t))
                           ? run(self, (cms_integers){0}, view.buf)
                           : NULL;
    PyBuffer_Release(&view);
    return result;
}

static PyMethodDef batch_methods[] = {
    {"take", METHOD(batch_take), METH_VARARGS, NULL},
    {"take_chunk", METHOD(batch_take_chunk), METH_VARARGS, NULL},
    {"stream", METHOD(batch_stream), METH_VARARGS, NULL},
    {"add", METHOD(batch_add), METH_O, NULL},
    {"count", METHOD(batch_count), METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot batch_slots[] = {
    {Py_tp_new, batch_new},
    {Py_tp_dealloc, batch_dealloc},
    {Py_tp_methods, batch_methods},
    {Py_sq_length, batch_length},
    {0, NULL},
};

PyType_Spec batch_spec = {
    .name = "concurrent_cms._engines.native._core.Batch",
    .basicsize = sizeof(Batch),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = batch_slots,
};
