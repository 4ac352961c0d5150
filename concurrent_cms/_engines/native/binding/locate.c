/* The hash for LockedSketch, which calls it through ctypes with the GIL held. */
#include "binding.h"

typedef struct {
    uint64_t stride; /* counters from the start of one row to the start of the next */
    cms_hasher hasher;
} Locator;

PyObject *make_locator(PyObject *Py_UNUSED(module), PyObject *args) {
    Locator locator;
    unsigned long long stride;
    if (!PyArg_ParseTuple(args, "O&K", parse_hasher, &locator.hasher, &stride))
        return NULL;
    locator.stride = stride;
    const uint64_t *end = locator.hasher.row_constants + locator.hasher.depth;
    return PyBytes_FromStringAndSize((char *)&locator, (const char *)end - (char *)&locator);
}

/* Takes a `Locator` and an encoded key, both as `bytes`. Returns a `HashedKey` of
 * locked/hash.py. */
CMS_EXPORT PyObject *cms_place_key(PyObject *stored, PyObject *key) {
    Locator locator;
    memcpy(&locator, PyBytes_AS_STRING(stored), (size_t)PyBytes_GET_SIZE(stored));
    cms_location location;
    cms_locate(&locator.hasher, (uint8_t *)PyBytes_AS_STRING(key), (size_t)PyBytes_GET_SIZE(key),
               &location);
    PyObject *digest = PyLong_FromUnsignedLongLong(location.digest);
    PyObject *cells = digest ? PyTuple_New(locator.hasher.depth) : NULL;
    for (uint32_t row = 0; cells && row < locator.hasher.depth; row++) {
        PyObject *cell =
            PyLong_FromLongLong((long long)(row * locator.stride + location.columns[row]));
        if (cell)
            PyTuple_SET_ITEM(cells, row, cell);
        else
            Py_CLEAR(cells);
    }
    PyObject *place = cells ? PyTuple_Pack(2, digest, cells) : NULL;
    Py_XDECREF(digest);
    Py_XDECREF(cells);
    return place;
}
