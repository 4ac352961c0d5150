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

CMS_INLINE bool has_short_cut(Core *self, cms_access access, PyObject *key) {
    return self->short_cut[access] && is_ascii(key) && !file_check_is_due(self);
}

CMS_INLINE bool add_by_short_cut(Core *self, PyObject *key, uint64_t *estimate) {
    return has_short_cut(self, CMS_WRITE, key) &&
           cms_add_by_short_cut(&self->sketch, ascii_key(key), estimate);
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
    if (nargs == 1 && !names && add_by_short_cut(self, args[0], &estimate))
        return as_int(estimate);
    return add_in_full(self, args, nargs, names);
}

bool add_one(Core *self, PyObject *key) {
    uint64_t estimate;
    if (add_by_short_cut(self, key, &estimate))
        return true;
    Subject subject;
    Turn turn = {CMS_WRITE, NULL};
    if (!begin(self, key, &subject, &turn))
        return false;
    cms_add_to_newest(&self->sketch.block, &subject.location, &subject.encoded.key, 1);
    end(self, &subject, &turn);
    return true;
}

CMS_OUT_OF_LINE bool add_directly(Core *self, cms_key key, uint64_t count) {
    cms_sketch *sketch = &self->sketch;
    unsigned spell = cms_stripes_begin_direct(&sketch->stripes);
    uint64_t estimate;
    if (!(count == 1 && self->short_cut[CMS_WRITE] &&
          cms_add_by_short_cut(sketch, key, &estimate))) {
        cms_location location;
        cms_locate(&sketch->hasher, key.bytes, key.size, &location);
        Turn turn = {CMS_WRITE, NULL};
        if (!enter(self, &turn))
            return false;
        if (count)
            cms_add_to_newest(&sketch->block, &location, &key, count);
        leave(self, &turn);
    }
    cms_stripes_end_direct(&sketch->stripes, spell);
    return true;
}

CMS_INLINE bool increment(Core *self, cms_key key, uint64_t count) {
    return bring_up_to_date(self) && ((count && cms_has_stripes(&self->sketch) &&
                                       cms_stripes_add(&self->sketch.stripes, &key, count)) ||
                                      add_directly(self, key, count));
}

CMS_OUT_OF_LINE bool increment_in_full(Core *self, PyObject *const *args, Py_ssize_t nargs,
                                       PyObject *names) {
    static const Signature signature = {"increment", 1, 2, {"key", "count"}};
    PyObject *values[2] = {NULL};
    uint64_t count = 1;
    EncodedKey encoded;
    if (!match_arguments(&signature, args, nargs, names, values) ||
        (values[1] && !as_count(self, values[1], "count", &count)) ||
        !encode_key(self, values[0], &encoded))
        return false;
    bool done = increment(self, encoded.key, count);
    release_key(&encoded);
    return done;
}

bool increment_by_one(Core *self, PyObject *key) {
    return is_ascii(key) ? increment(self, ascii_key(key), 1)
                         : increment_in_full(self, &key, 1, NULL);
}

PyObject *core_increment(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    if (nargs == 1 && !names && is_ascii(args[0]) ? increment(self, ascii_key(args[0]), 1)
                                                  : increment_in_full(self, args, nargs, names))
        Py_RETURN_NONE;
    return NULL;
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

typedef struct {
    Subject subject;
    bool wants_total, is_for_the_memo;
    uint64_t estimate, total;
} Lookup;

CMS_INLINE void read_estimate(const cms_block *block, Lookup *lookup, bool writing) {
    lookup->estimate = cms_estimate(block, &lookup->subject.location, writing);
    lookup->total = lookup->wants_total ? cms_total(block) : 0;
}

CMS_INLINE void read_unless_for_the_memo(const cms_block *block, void *context) {
    Lookup *lookup = context;
    lookup->is_for_the_memo =
        block->has_memo && cms_memo_wants(block, lookup->subject.location.digest);
    if (!lookup->is_for_the_memo)
        read_estimate(block, lookup, false);
}

CMS_INLINE bool look_up(Core *self, PyObject *key, Lookup *lookup, bool wants_total) {
    lookup->wants_total = wants_total;
    if (!locate(self, key, &lookup->subject, NULL))
        return false;
    if (read_at_a_glance(self, read_unless_for_the_memo, lookup) && !lookup->is_for_the_memo)
        return true;
    bool writing = self->sketch.block.has_memo && cms_rwlock_seems_free(&self->sketch.lock);
    Turn turn = {writing ? CMS_WRITE : CMS_READ, NULL};
    if (!enter(self, &turn))
        return false;
    read_estimate(&self->sketch.block, lookup, writing);
    leave(self, &turn);
    return true;
}

CMS_OUT_OF_LINE PyObject *count_in_full(Core *self, PyObject *const *args, Py_ssize_t nargs,
                                        PyObject *names) {
    static const Signature signature = {"count", 1, 1, {"key"}};
    PyObject *key = NULL;
    Lookup lookup;
    if (!match_arguments(&signature, args, nargs, names, &key) ||
        !look_up(self, key, &lookup, false))
        return NULL;
    return as_int(lookup.estimate);
}

PyObject *core_count(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    uint64_t estimate;
    if (nargs == 1 && !names && has_short_cut(self, CMS_READ, args[0]) &&
        cms_count_by_short_cut(&self->sketch, ascii_key(args[0]), &estimate))
        return as_int(estimate);
    return count_in_full(self, args, nargs, names);
}

PyObject *core_count_and_total(Core *self, PyObject *key) {
    Lookup lookup;
    if (!look_up(self, key, &lookup, true))
        return NULL;
    return Py_BuildValue("NN", as_int(lookup.estimate), as_int(lookup.total));
}
