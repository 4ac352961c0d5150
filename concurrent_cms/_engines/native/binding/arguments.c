/* The slow path of arguments.h, for calls with keywords or optional arguments, and for errors. */
#include "arguments.h"

bool match_keywords(const Signature *signature, PyObject *const *args, Py_ssize_t nargs,
                    PyObject *names, PyObject **values) {
    if (nargs > signature->total) {
        PyErr_Format(PyExc_TypeError, "%s() takes at most %zd positional arguments (%zd given)",
                     signature->method, signature->total, nargs);
        return false;
    }
    for (Py_ssize_t i = 0; i < nargs; i++)
        values[i] = args[i];
    for (Py_ssize_t i = 0; names && i < PyTuple_GET_SIZE(names); i++) {
        PyObject *name = PyTuple_GET_ITEM(names, i);
        Py_ssize_t slot = 0;
        while (slot < signature->total &&
               PyUnicode_CompareWithASCIIString(name, signature->names[slot]) != 0)
            slot++;
        if (slot == signature->total || values[slot]) {
            PyErr_Format(PyExc_TypeError, "%s() got %s argument %R", signature->method,
                         slot == signature->total ? "an unexpected keyword" : "multiple values for",
                         name);
            return false;
        }
        values[slot] = args[nargs + i];
    }
    for (Py_ssize_t slot = 0; slot < signature->required; slot++)
        if (!values[slot]) {
            PyErr_Format(PyExc_TypeError, "%s() is missing its argument '%s'", signature->method,
                         signature->names[slot]);
            return false;
        }
    return true;
}
