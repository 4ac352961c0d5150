/* The `_scan` extension module, which _scan.pyi documents. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "scan.h"

typedef struct {
    PyObject_HEAD
    cms_scan *scan;
    bool has_tuples;
} Scan;

static PyObject *scan_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "K", &seed))
        return NULL;
    Scan *self = (Scan *)type->tp_alloc(type, 0);
    if (self && !(self->scan = PyMem_RawCalloc(1, sizeof *self->scan))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    if (self)
        self->scan->sums.seed[0] = seed;
    return (PyObject *)self;
}

static void scan_dealloc(Scan *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyMem_RawFree(self->scan);
    type->tp_free(self);
    Py_DECREF(type);
}

static bool require(bool holds, const char *message) {
    if (!holds)
        PyErr_SetString(PyExc_ValueError, message);
    return holds;
}

/* Converters for the `O&` format. Their results borrow the memory of the Python objects. */
static int as_bytes(PyObject *object, void *bytes) {
    if (!require(PyBytes_Check(object), "it must be bytes"))
        return false;
    *(cms_bytes *)bytes =
        (cms_bytes){(const uint8_t *)PyBytes_AS_STRING(object), (size_t)PyBytes_GET_SIZE(object)};
    return true;
}

static int as_layout(PyObject *object, void *out) {
    cms_layout *layout = out;
    PyObject *indexes;
    int grammar, is_table, has_header, prefix;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(object, "iO!ppbnO&i", &grammar, &PyTuple_Type, &indexes, &is_table,
                          &has_header, &layout->separator, &width, as_bytes, &layout->titles,
                          &prefix) ||
        !require(PyTuple_GET_SIZE(indexes) <= CMS_MOST_FIELDS, "there are too many fields"))
        return false;
    layout->grammar = (cms_grammar)grammar, layout->prefix = (cms_prefix)prefix;
    layout->is_table = is_table, layout->has_header = has_header;
    layout->width = (size_t)width, layout->count = (size_t)PyTuple_GET_SIZE(indexes);
    for (size_t at = 0; at < layout->titles.size; at++)
        layout->starts_a_title[layout->titles.data[at]] |=
            !at || layout->titles.data[at - 1] == '\n';
    for (size_t at = 0; at < layout->count; at++)
        if (!PyArg_Parse(PyTuple_GET_ITEM(indexes, at), "i", layout->indexes + at))
            return false;
    return true;
}

static int as_plan(PyObject *object, void *out) {
    cms_plan *plan = out;
    PyObject *uses;
    int numbers, role;
    unsigned char places;
    if (object == Py_None)
        return true;
    if (!PyArg_ParseTuple(object, "O&O!ib", as_layout, &plan->layout, &PyTuple_Type, &uses,
                          &numbers, &places) ||
        !require((size_t)PyTuple_GET_SIZE(uses) == plan->layout.count, "each field needs a use"))
        return false;
    plan->numbers = (cms_numbers)numbers, plan->places = places;
    for (size_t at = 0; at < plan->layout.count; at++) {
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(uses, at), "iO&", &role, as_bytes,
                              plan->operands + at))
            return false;
        plan->roles[at] = (cms_role)role;
    }
    return require(plan->layout.count && plan->roles[0] == CMS_KEY, "the key must come first");
}

static bool are_lines(const Scan *self, Py_ssize_t first, Py_ssize_t end) {
    return require(0 <= first && first <= end && (size_t)end <= self->scan->count,
                   "the block has no such line");
}

static PyObject *scan_read(Scan *self, PyObject *args) {
    cms_plan plan = {0};
    cms_bytes block;
    Py_ssize_t first;
    if (!PyArg_ParseTuple(args, "O&O&n", as_plan, &plan, as_bytes, &block, &first) ||
        !are_lines(self, first, first) ||
        !require(self->scan->lines[first].start <= block.size && block.size <= CMS_LARGEST_BLOCK,
                 "the block is of the wrong size"))
        return NULL;
    for (size_t at = 1; at < plan.layout.count; at++)
        self->has_tuples |= plan.roles[at] == CMS_KEY;
    PyThreadState *released = PyEval_SaveThread();
    cms_scan_block(self->scan, &plan, block, (size_t)first);
    PyEval_RestoreThread(released);
    return PyLong_FromSize_t(self->scan->count);
}

static PyObject *scan_next_deferred(Scan *self, PyObject *args) {
    Py_ssize_t from;
    if (!PyArg_ParseTuple(args, "n", &from) || !are_lines(self, from, from))
        return NULL;
    size_t first = (size_t)from, end = cms_scan_next_doubts(self->scan, &first);
    return Py_BuildValue("nn", (Py_ssize_t)first, (Py_ssize_t)end);
}

static PyObject *scan_hand_over(Scan *self, PyObject *args) {
    Py_ssize_t first, end;
    if (!PyArg_ParseTuple(args, "nn", &first, &end) || !are_lines(self, first, end))
        return NULL;
    cms_line *lines = self->scan->lines;
    for (Py_ssize_t at = first; at < end; at++)
        lines[at].verdict = CMS_IGNORED;
    return Py_BuildValue("II", lines[first].start, lines[end].start);
}

static PyObject *scan_commit(Scan *self, PyObject *Py_UNUSED(nothing)) {
    PyThreadState *released = PyEval_SaveThread();
    bool is_done = cms_scan_commit(self->scan);
    PyEval_RestoreThread(released);
    return PyBool_FromLong(is_done);
}

/* Steals `item`. */
static bool append(PyObject *list, PyObject *item) {
    bool appended = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

static PyObject *key_of(const Scan *self, const cms_sum *sum, PyObject *line_feed) {
    PyObject *text = PyUnicode_DecodeUTF8((const char *)sum->key, sum->size, "surrogateescape");
    if (text && self->has_tuples) {
        Py_SETREF(text, PyUnicode_Split(text, line_feed, -1));
        if (text)
            Py_SETREF(text, PyList_AsTuple(text));
    }
    return text;
}

static PyObject *scan_take(Scan *self, PyObject *args) {
    Py_ssize_t room;
    PyObject *keys, *amounts, *lines, *line_feed;
    if (!PyArg_ParseTuple(args, "nO!O!O!", &room, &PyList_Type, &keys, &PyList_Type, &amounts,
                          &PyList_Type, &lines) ||
        !(line_feed = PyUnicode_FromString("\n")))
        return NULL;
    bool appended = true;
    for (const cms_sum *sum; appended && room > 0 && (sum = cms_sums_take(&self->scan->sums));
         room -= (Py_ssize_t)(sizeof *sum + sum->size))
        appended = append(keys, key_of(self, sum, line_feed)) &&
                   append(amounts, PyLong_FromUnsignedLongLong(sum->amount)) &&
                   append(lines, PyLong_FromUnsignedLong(sum->lines));
    Py_DECREF(line_feed);
    unsigned long long left_out = self->scan->left_out;
    self->scan->left_out = 0;
    return appended ? PyLong_FromUnsignedLongLong(left_out) : NULL;
}

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

static PyMethodDef scan_methods[] = {
    {"read", METHOD(scan_read), METH_VARARGS, NULL},
    {"next_deferred", METHOD(scan_next_deferred), METH_VARARGS, NULL},
    {"hand_over", METHOD(scan_hand_over), METH_VARARGS, NULL},
    {"commit", METHOD(scan_commit), METH_NOARGS, NULL},
    {"take", METHOD(scan_take), METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot scan_slots[] = {
    {Py_tp_new, scan_new},
    {Py_tp_dealloc, scan_dealloc},
    {Py_tp_methods, scan_methods},
    {0, NULL},
};

static PyType_Spec scan_spec = {
    .name = "concurrent_cms._cli.scanner._scan.Scan",
    .basicsize = sizeof(Scan),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = scan_slots,
};

static int add_scan_type(PyObject *module) {
    PyObject *type = PyType_FromSpec(&scan_spec);
    int status = type ? PyModule_AddType(module, (PyTypeObject *)type) : -1;
    Py_XDECREF(type);
    return status;
}

static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, add_scan_type},
#if PY_VERSION_HEX >= 0x030D0000
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static PyModuleDef scan_module = {
    PyModuleDef_HEAD_INIT,
    .m_name = "concurrent_cms._cli.scanner._scan",
    .m_slots = module_slots,
};

PyMODINIT_FUNC PyInit__scan(void) { return PyModuleDef_Init(&scan_module); }
