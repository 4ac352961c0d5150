/* One field from each row of a table. It is only a fast path: `csv.reader` gives the same, but
 * makes an object of every other field too. Anything unusual is left to that. */
#include "binding.h"

typedef struct {
    Py_ssize_t start, stop;
    bool has_doubled_quotes;
} Span;

/* False unless the line is one whole record, of at most `width` fields. */
CMS_INLINE bool find_field(int kind, const void *text, Py_ssize_t length, Py_UCS4 separator,
                           Py_ssize_t index, Py_ssize_t width, Span *found) {
#define IS(at, character) ((at) < length && PyUnicode_READ(kind, text, at) == (character))
    for (Py_ssize_t at = 0, field = 0; field < width; field++, at++) {
        while (IS(at, ' '))
            at++;
        bool is_quoted = IS(at, '"');
        at += is_quoted;
        Span span = {.start = at};
        for (Py_UCS4 closer = is_quoted ? '"' : separator;; at += 2) {
            while (at < length && !IS(at, closer))
                at++;
            if (!is_quoted || !IS(at + 1, '"'))
                break;
            span.has_doubled_quotes = true;
        }
        span.stop = at;
        if (field == index)
            *found = span;
        at += is_quoted;
        if (!IS(at, separator))
            return at == length;
    }
    return false;
}

/* With no exception, NULL means that the line is not plain. */
static PyObject *field_of(PyObject *line, Py_UCS4 separator, Py_ssize_t index, Py_ssize_t width) {
    if (!PyUnicode_Check(line))
        return NULL;
    Span span = {0};
    const void *text = PyUnicode_DATA(line);
    Py_ssize_t length = PyUnicode_GET_LENGTH(line);
    int kind = PyUnicode_KIND(line);
    if (!(kind == PyUnicode_1BYTE_KIND /* the usual one gets a loop of its own */
              ? find_field(PyUnicode_1BYTE_KIND, text, length, separator, index, width, &span)
              : find_field(kind, text, length, separator, index, width, &span)))
        return NULL;
    PyObject *field = PyUnicode_Substring(line, span.start, span.stop);
    if (field && span.has_doubled_quotes)
        Py_SETREF(field, PyObject_CallMethod(field, "replace", "ss", "\"\"", "\""));
    return field;
}

PyObject *plain_column(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *lines;
    int separator;
    Py_ssize_t index, width;
    if (!PyArg_ParseTuple(args, "O!Cnn", &PyTuple_Type, &lines, &separator, &index, &width))
        return NULL;
    PyObject *column = PyList_New(PyTuple_GET_SIZE(lines));
    for (Py_ssize_t at = 0; column && at < PyTuple_GET_SIZE(lines); at++)
        put_or_clear(&column, (size_t)at,
                     field_of(PyTuple_GET_ITEM(lines, at), (Py_UCS4)separator, index, width));
    return column || PyErr_Occurred() ? column : Py_NewRef(Py_None);
}
