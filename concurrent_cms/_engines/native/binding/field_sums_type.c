/* The `FieldSums` type. One thread at a time may use each. */
#include "binding.h"

#include "../core/batches/field_sums.h"

typedef struct {
    PyObject_HEAD
    cms_field_sums *sums;
} FieldSums;

static PyObject *sums_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    long field;
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "lK", &field, &seed))
        return NULL;
    FieldSums *self = (FieldSums *)type->tp_alloc(type, 0);
    if (self && !(self->sums = PyMem_RawCalloc(1, sizeof *self->sums))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    if (self) {
        self->sums->field = field;
        self->sums->seed[0] = seed;
    }
    return (PyObject *)self;
}

static void sums_dealloc(FieldSums *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyMem_RawFree(self->sums);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyObject *sums_feed(FieldSums *self, PyObject *args) {
    const uint8_t *text;
    Py_ssize_t size, start, stop;
    if (!PyArg_ParseTuple(args, "y#nn", &text, &size, &start, &stop))
        return NULL;
    if (start < 0 || start > stop || stop > size)
        return PyErr_Format(PyExc_ValueError, "the span is outside the text");
    PyThreadState *released = PyEval_SaveThread();
    size_t done = cms_field_sums_feed(self->sums, text + start, (size_t)(stop - start));
    PyEval_RestoreThread(released);
    return PyLong_FromSsize_t(start + (Py_ssize_t)done);
}

/* Steals `item`. */
static bool append(PyObject *list, PyObject *item) {
    bool appended = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

static PyObject *text_if_valid(cms_bytes key) {
    PyObject *text = PyUnicode_FromStringAndSize((const char *)key.data, (Py_ssize_t)key.size);
    if (text || !PyErr_ExceptionMatches(PyExc_UnicodeDecodeError))
        return text;
    PyErr_Clear();
    return PyBytes_FromStringAndSize((const char *)key.data, (Py_ssize_t)key.size);
}

static PyObject *sums_take(FieldSums *self, PyObject *limit) {
    size_t most = PyLong_AsSize_t(limit);
    PyObject *keys = PyErr_Occurred() ? NULL : PyList_New(0), *counts = keys ? PyList_New(0) : NULL;
    cms_bytes key;
    for (uint32_t count; counts && most-- && (count = cms_field_sums_take(self->sums, &key));)
        if (!append(keys, text_if_valid(key)) || !append(counts, PyLong_FromUnsignedLong(count)))
            Py_CLEAR(counts);
    unsigned long long without_key = self->sums->without_key;
    self->sums->without_key = 0;
    return Py_BuildValue("NNK", keys, counts, without_key);
}

static PyMethodDef methods[] = {
    {"feed", METHOD(sums_feed), METH_VARARGS, NULL},
    {"take", METHOD(sums_take), METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, sums_new},
    {Py_tp_dealloc, sums_dealloc},
    {Py_tp_methods, methods},
    {0, NULL},
};

PyType_Spec field_sums_spec = {
    .name = "concurrent_cms._engines.native._core.FieldSums",
    .basicsize = sizeof(FieldSums),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
