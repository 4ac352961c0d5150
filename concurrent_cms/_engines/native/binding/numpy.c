/* Reads a NumPy array of text. It uses only fixed parts of NumPy's ABI, so NumPy is not needed to
 * build this.
 *
 * An `S` item is bytes and a `U` item is 32-bit code points, each padded with zeros. A
 * `StringDType` item is opaque, and NumPy's own functions unpack it.
 */
#include "intake.h"

enum { POINT_SIZE = 4, LAST_POINT = 0x10FFFF };

/* The start of NumPy's `PyArrayInterface`. */
typedef struct {
    int two, dimensions;
    char kind;
    int item_size, flags;
    Py_intptr_t *shape, *strides;
    const uint8_t *data;
} Array;

typedef struct {
    size_t size;
    const uint8_t *bytes;
} Unpacked;

/* The table of NumPy 2's C API, as far as `NpyString_release_allocator`. */
typedef struct {
    void *slots_0_to_312[313];
    int (*load)(void *allocator, const void *item, Unpacked *out); /* 1 for a null, -1 on error */
    void *slots_314_and_315[2];
    void *(*acquire_allocator)(PyObject *dtype);
    void *slot_317;
    void (*release_allocator)(void *allocator);
} Api;

CMS_INLINE size_t size_without_padding(const uint8_t *item, size_t size) {
    for (; size >= 8; size -= 8) {
        uint64_t word = cms_load(item + size - 8, 8);
        if (word)
            return size - (size_t)__builtin_clzll(word) / 8;
    }
    while (size && !item[size - 1])
        size--;
    return size;
}

/* Copies the low byte of each code point. True if all were ASCII, so that nothing was lost. */
CMS_INLINE bool narrow_to_ascii(const uint8_t *restrict item, size_t length,
                                uint8_t *restrict out) {
    uint32_t seen = 0;
    for (size_t i = 0; i < length; i++) {
        uint32_t point;
        memcpy(&point, item + i * POINT_SIZE, POINT_SIZE);
        out[i] = (uint8_t)point;
        seen |= point;
    }
    return seen < 0x80;
}

/* Surrogates pass, as in `keys.encode`. Returns the end, or NULL for a code point out of range. */
static uint8_t *put_utf8(const uint8_t *item, size_t length, uint8_t *out) {
    static const uint8_t leads[] = {0x00, 0xC0, 0xE0, 0xF0};
    for (size_t i = 0; i < length; i++) {
        uint64_t point = cms_load(item + i * POINT_SIZE, POINT_SIZE);
        if (point > LAST_POINT)
            return NULL;
        int followers = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
        *out++ = (uint8_t)(leads[followers] | point >> 6 * followers);
        while (followers--)
            *out++ = 0x80 | (point >> 6 * followers & 0x3F);
    }
    return out;
}

/* `room` is as large as an item, which UTF-8 never outgrows. */
CMS_INLINE bool append_points(const Intake *intake, const uint8_t *item, size_t size,
                              uint8_t *room) {
    size_t length = (size_without_padding(item, size) + POINT_SIZE - 1) / POINT_SIZE;
    uint8_t *end =
        narrow_to_ascii(item, length, room) ? room + length : put_utf8(item, length, room);
    if (!end)
        PyErr_SetString(intake->core->state->sketch_error,
                        "a text array has a code point past U+10FFFF");
    return end && append_text(intake, room, (size_t)(end - room), false);
}

static bool append_padded(const Intake *intake, const Array *array) {
    size_t size = (size_t)array->item_size;
    uint8_t *room = PyMem_Malloc(size);
    bool appended = room || fail(intake->core, CMS_NO_MEMORY);
    for (Py_intptr_t row = 0; appended && row < array->shape[0]; row++) {
        const uint8_t *item = array->data + row * array->strides[0];
        appended = array->kind == 'S'
                       ? append_text(intake, item, size_without_padding(item, size), true)
                       : append_points(intake, item, size, room);
    }
    PyMem_Free(room);
    return appended;
}

static const Api *find_api(void) {
    PyObject *module = PyImport_ImportModule("numpy._core._multiarray_umath");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "_ARRAY_API") : NULL;
    const Api *api = capsule ? PyCapsule_GetPointer(capsule, NULL) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    return api;
}

static bool append_packed(const Intake *intake, const Array *array, PyObject *owner) {
    const Api *api = find_api();
    PyObject *dtype = api ? PyObject_GetAttrString(owner, "dtype") : NULL;
    if (!dtype)
        return false;
    void *allocator = api->acquire_allocator(dtype);
    bool appended = true;
    for (Py_intptr_t row = 0; appended && row < array->shape[0]; row++) {
        Unpacked text;
        int status = api->load(allocator, array->data + row * array->strides[0], &text);
        appended = status < 0   ? fail(intake->core, CMS_NO_MEMORY)
                   : status > 0 ? append_missing(intake)
                                : append_text(intake, text.bytes, text.size, false);
    }
    api->release_allocator(allocator);
    Py_DECREF(dtype);
    return appended;
}

bool append_numpy_texts(const Intake *intake, PyObject *owner) {
    PyObject *capsule = PyObject_GetAttrString(owner, "__array_struct__");
    const Array *array = capsule ? PyCapsule_GetPointer(capsule, NULL) : NULL;
    bool appended = array && (array->kind == 'T' ? append_packed(intake, array, owner)
                                                 : append_padded(intake, array));
    Py_XDECREF(capsule);
    return appended;
}
