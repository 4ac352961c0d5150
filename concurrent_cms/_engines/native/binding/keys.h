/* Encodes a Python object as a `cms_key`. Exact built-in types are encoded in C. Anything else, and
 * every error, goes to `_model.keys.encode`, which defines the encoding. */
#ifndef CMS_KEYS_H
#define CMS_KEYS_H

#include "binding.h"

typedef struct {
    cms_key key;
    PyObject *owner; /* holds the bytes when Python made them */
    uint8_t bytes[1024], forms[CMS_MAX_FORMS];
} EncodedKey;

bool encode_other_key(Core *self, PyObject *object, EncodedKey *out);

/* An ASCII `str` is its own encoding, so it can be hashed in place. */
CMS_INLINE bool is_ascii(PyObject *object) {
    return PyUnicode_CheckExact(object) && PyUnicode_IS_COMPACT_ASCII(object);
}

CMS_INLINE cms_key ascii_key(PyObject *object) {
    static const uint8_t plain = CMS_FORM_PLAIN;
    return (cms_key){PyUnicode_DATA(object), (size_t)PyUnicode_GET_LENGTH(object), &plain, 1};
}

/* The result is valid, with or without the GIL, while `object` lives and until `release_key`. */
CMS_INLINE bool encode_key(Core *self, PyObject *object, EncodedKey *out) {
    out->owner = NULL;
    if (!is_ascii(object))
        return encode_other_key(self, object, out);
    out->key = ascii_key(object);
    return true;
}

CMS_INLINE void release_key(EncodedKey *encoded) { Py_XDECREF(encoded->owner); }

#endif
