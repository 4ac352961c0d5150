/* How keys are appended to a batch. Each function returns false, with an exception set, on failure.
 *
 * A column's text is read in place, because making a `str` of a row costs far more than counting
 * it. This is only a fast path: it gives the same keys as the column's Python values would.
 */
#ifndef CMS_INTAKE_H
#define CMS_INTAKE_H

#include "access.h"
#include "keys.h"

#include "../core/batches/batch.h"

/* The batch that is being filled, and what to count for a null. */
typedef struct {
    Core *core;
    cms_batch *batch;
    PyObject *missing;   /* a column's value for a null, or NULL */
    cms_key missing_key; /* encoded once, since that may take a call to Python */
} Intake;

/* arrow.c: a capsule from `__arrow_c_stream__`, of strings, binaries, or a dictionary of either. */
bool append_arrow_texts(const Intake *intake, PyObject *capsule);

/* numpy.c: an array of one dimension, of `S`, native `U` or `StringDType`. */
bool append_numpy_texts(const Intake *intake, PyObject *array);

CMS_INLINE bool append_encoded(const Intake *intake, const cms_key *key) {
    return cms_batch_append(intake->batch, key) || fail(intake->core, CMS_NO_MEMORY);
}

CMS_INLINE bool append_missing(const Intake *intake) {
    return append_encoded(intake, &intake->missing_key);
}

/* Steals the reference to `key`. A NULL `key` gives false, and leaves any exception as it is. */
CMS_INLINE bool append_object(const Intake *intake, PyObject *key) {
    EncodedKey encoded;
    bool appended = key && encode_key(intake->core, key, &encoded);
    if (appended) {
        appended = append_encoded(intake, &encoded.key);
        release_key(&encoded);
    }
    Py_XDECREF(key);
    return appended;
}

CMS_INLINE bool append_text(const Intake *intake, const uint8_t *bytes, size_t size,
                            bool is_binary) {
    static const uint8_t forms[] = {CMS_FORM_PLAIN, CMS_FORM_BYTES};
    if (size == 0)
        bytes = (const uint8_t *)""; /* an empty text's pointer may be NULL */
    if (bytes[0] < CMS_TAG_ESCAPE)
        return append_encoded(intake, &(cms_key){bytes, size, &forms[is_binary], 1});
    /* The first byte is one that the key encoding uses as a type tag, so Python must escape it.
     * Text that starts with such a byte is not valid UTF-8, and raises. */
    const char *start = (const char *)bytes;
    return append_object(intake, is_binary ? PyBytes_FromStringAndSize(start, (Py_ssize_t)size)
                                           : PyUnicode_FromStringAndSize(start, (Py_ssize_t)size));
}

#endif
