/* The hot path: the steps that take one key. */
#include "arguments.h"
#include "subject.h"

bool as_count(Core *self, PyObject *object, const char *name, uint64_t *count) {
    int overflow;
    long long small =
        PyLong_CheckExact(object) ? PyLong_AsLongLongAndOverflow(object, &overflow) : -1;
    if (small >= 0) {
        *count = (uint64_t)small;
        return true;
    }
    PyObject *checked = PyObject_CallFunction(self->state->as_count, "Os", object, name);
    if (!checked)
        return false;
    *count = PyLong_AsUnsignedLongLong(checked);
    Py_DECREF(checked);
    return !PyErr_Occurred();
}

CMS_INLINE bool by_short_cut(Core *self, cms_access access, PyObject *key, uint64_t *estimate) {
    return self->short_cut[access] && is_ascii(key) && !file_check_is_due(self) &&
           cms_take_short_cut(&self->sketch, access, ascii_key(key), estimate);
}

/* Out of line, so that the short cut does not pay for its stack frame. */
CMS_OUT_OF_LINE PyObject *add_in_full(Core *self, PyObject *const *args, Py_ssize_t nargs,
                                      PyObject *names) {
    static const Signature signature = {"add", 1, 2, {"key", "count"}};
    PyObject *values[2] = {NULL};
    uint64_t count = 1;
    Subject subject;
    Turn turn = {CMS_WRITE, NULL};
    if (!match_arguments(&signature, args, nargs, names, values) ||
        (values[1] && !as_count(self, values[1], "count", &count)) ||
        !begin(self, values[0], &subject, &turn))
        return NULL;
    uint64_t estimate =
        cms_add(&self->sketch.block, &subject.location, &subject.encoded.key, count);
    end(self, &subject, &turn);
    return as_int(estimate);
}

PyObject *core_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    uint64_t estimate;
    if (nargs == 1 && !names && by_short_cut(self, CMS_WRITE, args[0], &estimate))
        return as_int(estimate);
    return add_in_full(self, args, nargs, names);
}

bool add_one(Core *self, PyObject *key) {
    uint64_t estimate;
    if (by_short_cut(self, CMS_WRITE, key, &estimate))
        return true;
    Subject subject;
    Turn turn = {CMS_WRITE, NULL};
    if (!begin(self, key, &subject, &turn))
        return false;
    cms_add_to_newest(&self->sketch.block, &subject.location, &subject.encoded.key, 1);
    end(self, &subject, &turn);
    return true;
}

PyObject *core_try_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    static const Signature signature = {"try_add", 2, 3, {"key", "limit", "count"}};
    PyObject *values[3] = {NULL};
    uint64_t limit, count = 1;
    Subject subject;
    Turn turn = {CMS_WRITE, NULL};
    if (!match_arguments(&signature, args, nargs, names, values) ||
        !as_count(self, values[1], "limit", &limit) ||
        (values[2] && !as_count(self, values[2], "count", &count)) ||
        !begin(self, values[0], &subject, &turn))
        return NULL;
    bool added =
        cms_try_add(&self->sketch.block, &subject.location, &subject.encoded.key, count, limit);
    end(self, &subject, &turn);
    return PyBool_FromLong(added);
}

/* `total` may be NULL. */
static bool look_up(Core *self, PyObject *key, uint64_t *estimate, uint64_t *total) {
    Subject subject;
    bool writing = self->sketch.block.has_memo && cms_rwlock_seems_free(&self->sketch.lock);
    Turn turn = {writing ? CMS_WRITE : CMS_READ, NULL};
    if (!begin(self, key, &subject, &turn))
        return false;
    *estimate = cms_estimate(&self->sketch.block, &subject.location, writing);
    if (total)
        *total = cms_total(&self->sketch.block);
    end(self, &subject, &turn);
    return true;
}

CMS_OUT_OF_LINE PyObject *count_in_full(Core *self, PyObject *const *args, Py_ssize_t nargs,
                                        PyObject *names) {
    static const Signature signature = {"count", 1, 1, {"key"}};
    PyObject *key = NULL;
    uint64_t estimate;
    if (!match_arguments(&signature, args, nargs, names, &key) ||
        !look_up(self, key, &estimate, NULL))
        return NULL;
    return as_int(estimate);
}

PyObject *core_count(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    uint64_t estimate;
    if (nargs == 1 && !names && by_short_cut(self, CMS_READ, args[0], &estimate))
        return as_int(estimate);
    return count_in_full(self, args, nargs, names);
}

PyObject *core_count_and_total(Core *self, PyObject *key) {
    uint64_t estimate, total;
    if (!look_up(self, key, &estimate, &total))
        return NULL;
    return Py_BuildValue("KK", (unsigned long long)estimate, (unsigned long long)total);
}
