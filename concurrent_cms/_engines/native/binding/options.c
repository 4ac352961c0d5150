/* Reads options from Python field by field, so that Python need not know any C struct's layout. */
#include "binding.h"

int plan_block(PyObject *shape, void *block) {
    cms_shape parsed;
    int conservative, distinct, sparse, digests_decide;
    if (!PyArg_Parse(shape, "(IIIppppII)", &parsed.width, &parsed.depth, &parsed.counter_bits,
                     &conservative, &distinct, &sparse, &digests_decide, &parsed.keep,
                     &parsed.slices))
        return 0;
    parsed.conservative = conservative;
    parsed.distinct = distinct;
    parsed.sparse = sparse;
    parsed.digests_decide = digests_decide;
    if (cms_block_plan(block, parsed))
        return 1;
    PyErr_SetString(PyExc_MemoryError, "no block of this shape can be addressed");
    return 0;
}

static bool parse_seed(PyObject *seed, uint64_t words[2]) {
    PyObject *bits = PyLong_FromLong(64), *high = bits ? PyNumber_Rshift(seed, bits) : NULL;
    if (high) {
        words[0] = PyLong_AsUnsignedLongLongMask(seed);
        words[1] = PyLong_AsUnsignedLongLongMask(high);
    }
    Py_XDECREF(bits);
    Py_XDECREF(high);
    return !PyErr_Occurred();
}

int parse_hasher(PyObject *object, void *out) {
    cms_hasher *hasher = memset(out, 0, sizeof *hasher);
    PyObject *seed, *constants;
    int fnv;
    if (!PyArg_Parse(object, "(O!IpO!)", &PyLong_Type, &seed, &hasher->width, &fnv, &PyTuple_Type,
                     &constants) ||
        !parse_seed(seed, hasher->seed))
        return 0;
    hasher->fnv = fnv;
    hasher->depth = (uint32_t)cms_min((size_t)PyTuple_GET_SIZE(constants), CMS_MAX_DEPTH);
    for (uint32_t row = 0; row < hasher->depth && !PyErr_Occurred(); row++)
        hasher->row_constants[row] = PyLong_AsUnsignedLongLong(PyTuple_GET_ITEM(constants, row));
    return !PyErr_Occurred();
}
