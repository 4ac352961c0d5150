/* Encodes keys other than ASCII text. The bytes must equal those of _model/keys.py. */
#include "keys.h"

#include "../core/runs/run.h"

#include <math.h>

/* The `append` functions return false, with no exception, for a key that they leave to Python. */

static uint8_t *make_room(EncodedKey *out, size_t size) {
    if (size > sizeof out->bytes - out->key.size)
        return NULL;
    out->key.size += size;
    return out->bytes + out->key.size - size;
}

static void note_form(EncodedKey *out, uint8_t form) {
    if (out->key.form_count < CMS_MAX_FORMS)
        out->forms[out->key.form_count++] = form;
}

CMS_INLINE bool append_bytes(EncodedKey *out, const void *bytes, size_t size) {
    uint8_t *room = make_room(out, size);
    return room && memcpy(room, bytes, size);
}

static bool append_tag(EncodedKey *out, uint8_t tag) { return append_bytes(out, &tag, 1); }

static bool append_integer(EncodedKey *out, long long value, uint8_t form) {
    uint8_t *room = make_room(out, CMS_INTEGER_SIZE);
    if (room)
        cms_encode_integer(room, value < 0, value < 0 ? -(uint64_t)value : (uint64_t)value);
    note_form(out, form);
    return room != NULL;
}

static bool append_float(EncodedKey *out, double value) {
    if (isnan(value)) /* common as a column's missing value; every NaN is the same key */
        memcpy(&value, &(uint64_t){0x7FF8000000000000}, sizeof value);
    else if (fabs(value) >= 0x1p63)
        return false;
    else if (value == (double)(long long)value)
        return append_integer(out, (long long)value, CMS_FORM_FLOAT);
    note_form(out, CMS_FORM_FLOAT);
    return append_tag(out, CMS_TAG_FLOAT) && append_bytes(out, &value, sizeof value);
}

/* The bytes of a `str` or `bytes` that is its own encoding, else NULL. */
static const char *text_of(PyObject *object, Py_ssize_t *size, uint8_t *form) {
    if (PyBytes_CheckExact(object)) {
        const char *bytes = PyBytes_AS_STRING(object);
        *size = PyBytes_GET_SIZE(object);
        *form = CMS_FORM_BYTES;
        return (uint8_t)bytes[0] < CMS_TAG_ESCAPE ? bytes : NULL;
    }
    if (!PyUnicode_CheckExact(object))
        return NULL;
    const char *utf8 = PyUnicode_AsUTF8AndSize(object, size);
    *form = CMS_FORM_PLAIN;
    if (!utf8)
        PyErr_Clear(); /* a lone surrogate */
    return utf8;
}

static bool append_key(EncodedKey *out, PyObject *object, int nesting);

static bool append_tuple(EncodedKey *out, PyObject *tuple, int nesting) {
    if (nesting == CMS_MAX_NESTING || !append_tag(out, CMS_TAG_TUPLE))
        return false;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tuple); i++) {
        uint8_t *prefix = make_room(out, sizeof(uint32_t));
        size_t start = out->key.size;
        if (!prefix || !append_key(out, PyTuple_GET_ITEM(tuple, i), nesting + 1))
            return false;
        uint32_t size = (uint32_t)(out->key.size - start);
        memcpy(prefix, &size, sizeof size);
    }
    return true;
}

static bool append_key(EncodedKey *out, PyObject *object, int nesting) {
    if (PyLong_CheckExact(object)) {
        int overflow;
        long long value = PyLong_AsLongLongAndOverflow(object, &overflow);
        return !overflow && append_integer(out, value, CMS_FORM_PLAIN);
    }
    if (PyTuple_CheckExact(object))
        return append_tuple(out, object, nesting);
    if (PyBool_Check(object))
        return append_integer(out, object == Py_True, CMS_FORM_BOOL);
    if (PyFloat_CheckExact(object))
        return append_float(out, PyFloat_AS_DOUBLE(object));
    if (object == Py_None) {
        note_form(out, CMS_FORM_PLAIN);
        return append_tag(out, CMS_TAG_NONE);
    }
    Py_ssize_t size;
    uint8_t form;
    const char *text = text_of(object, &size, &form);
    if (!text)
        return false;
    note_form(out, form);
    if (nesting > 0)
        return append_bytes(out, text, (size_t)size);
    out->key.bytes = (const uint8_t *)text;
    out->key.size = (size_t)size;
    return true;
}

static bool needs_abridging(Core *self, const cms_key *key) {
    return cms_is_long_tuple(key) && cms_needs_keys(&self->sketch.block, &self->sketch.hasher);
}

/* Makes the label of a long tuple: see _model/labels.py. Python holds the encoded key, so
 * `out->bytes` is free to hold the label, followed by its forms, as `cms_label_of` expects. */
static bool abridge(Core *self, EncodedKey *out) {
    const char *label, *forms;
    Py_ssize_t size, form_count;
    PyObject *pair = PyObject_Call(self->state->label_of, out->owner, NULL);
    bool parsed = pair && PyArg_ParseTuple(pair, "y#y#", &label, &size, &forms, &form_count);
    if (parsed) {
        memcpy(out->bytes, label, cms_min((size_t)size, CMS_LABEL_SIZE));
        out->key.form_count = cms_min((size_t)form_count, CMS_MAX_FORMS);
        out->key.forms = memcpy(out->bytes + CMS_LABEL_SIZE, forms, out->key.form_count);
    } else {
        Py_CLEAR(out->owner);
    }
    Py_XDECREF(pair);
    return parsed;
}

bool encode_other_key(Core *self, PyObject *object, EncodedKey *out) {
    out->key = (cms_key){out->bytes, 0, out->forms, 0};
    if (append_key(out, object, 0) && !needs_abridging(self, &out->key))
        return true;

    PyObject *pair = PyObject_CallOneArg(self->state->encode, object), *bytes, *forms;
    if (!pair || !PyArg_ParseTuple(pair, "SS", &bytes, &forms)) {
        Py_XDECREF(pair);
        return false;
    }
    out->owner = pair;
    out->key = (cms_key){(uint8_t *)PyBytes_AS_STRING(bytes), (size_t)PyBytes_GET_SIZE(bytes),
                         (uint8_t *)PyBytes_AS_STRING(forms), (size_t)PyBytes_GET_SIZE(forms)};
    return !needs_abridging(self, &out->key) || abridge(self, out);
}
