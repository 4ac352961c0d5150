/* The hot path: the operations that take one key. Calls arrive here from key_methods_type.c.
 *
 * `add`, `increment` and `count` are quickest for the usual call: one positional argument, which is
 * ASCII text and so needs no encoding. Any other call goes to a `_slow_path` function, which parses
 * the arguments and encodes the key. So does every `add` or `count` on a sketch with a window.
 *
 * `add` must return an estimate, so it takes the sketch's lock:
 *
 *     core_add
 *       cms_add_by_fast_path    if the sketch's options allow it and the lock is free
 *       add_slow_path           otherwise
 *         add_object            encodes the key, and rotates the window
 *           add_unbuffered      hashes, locks, calls cms_add and unlocks
 *
 * `increment` returns nothing, so it can leave the key in a buffer, to be counted later:
 *
 *     core_increment, or increment_slow_path
 *       increment               rotates the window
 *         cms_buffers_add       appends to a per-core buffer: see core/buffers/buffers.h
 *         bypass_buffers        if no buffer takes the key; calls add_unbuffered
 *
 * Functions that return bool set a Python exception when they fail.
 */
#include "arguments.h"
#include "prepared_key.h"

/* Converts a plain non-negative int here. Anything else goes to `_model.checks.as_count`. */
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

CMS_INLINE bool has_fast_path(Core *self, cms_access access, PyObject *key) {
    return self->fast_path[access] && is_ascii(key) && !file_check_is_due(self);
}

/* Adds under the lock. The caller has brought the sketch up to date. `estimate` may be NULL. */
CMS_INLINE bool add_unbuffered(Core *self, const cms_key *key, uint64_t count, uint64_t *estimate) {
    cms_sketch *sketch = &self->sketch;
    uint64_t unwanted;
    if (count == 1 && self->fast_path[CMS_WRITE] &&
        cms_add_by_fast_path(sketch, *key, estimate ? estimate : &unwanted))
        return true;
    cms_location location;
    cms_locate(&sketch->hasher, key->bytes, key->size, &location);
    CriticalSection section = {CMS_WRITE, NULL};
    if (!enter(self, &section))
        return false;
    if (estimate)
        *estimate = cms_add(&sketch->block, &location, key, count);
    else if (count)
        cms_add_to_newest(&sketch->block, &location, key, count);
    leave(self, &section);
    return true;
}

CMS_INLINE bool add_object(Core *self, PyObject *key, uint64_t count, uint64_t *estimate) {
    EncodedKey encoded;
    if (!encode_key(self, key, &encoded))
        return false;
    bool added = bring_up_to_date(self) && add_unbuffered(self, &encoded.key, count, estimate);
    release_key(&encoded);
    return added;
}

/* Out of line, so that the fast path does not pay for its stack frame. */
CMS_OUT_OF_LINE PyObject *add_slow_path(Core *self, PyObject *const *args, Py_ssize_t nargs,
                                        PyObject *names) {
    static const Signature signature = {"add", 1, 2, {"key", "count"}};
    PyObject *values[2] = {NULL};
    uint64_t count = 1, estimate;
    if (!match_arguments(&signature, args, nargs, names, values) ||
        (values[1] && !as_count(self, values[1], "count", &count)) ||
        !add_object(self, values[0], count, &estimate))
        return NULL;
    return as_int(estimate);
}

PyObject *core_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    uint64_t estimate;
    if (nargs == 1 && !names && has_fast_path(self, CMS_WRITE, args[0]) &&
        cms_add_by_fast_path(&self->sketch, ascii_key(args[0]), &estimate))
        return as_int(estimate);
    return add_slow_path(self, args, nargs, names);
}

bool add_one(Core *self, PyObject *key) { return add_object(self, key, 1, NULL); }

/* Counts an increment directly, and reports that to the buffers' bypass countdown. */
CMS_OUT_OF_LINE bool bypass_buffers(Core *self, cms_key key, uint64_t count) {
    unsigned countdown = cms_buffers_begin_bypass(&self->sketch.buffers);
    bool added = add_unbuffered(self, &key, count, NULL);
    cms_buffers_end_bypass(&self->sketch.buffers, countdown);
    return added;
}

CMS_INLINE bool increment(Core *self, cms_key key, uint64_t count) {
    return bring_up_to_date(self) && ((count && cms_has_buffers(&self->sketch) &&
                                       cms_buffers_add(&self->sketch.buffers, &key, count)) ||
                                      bypass_buffers(self, key, count));
}

CMS_OUT_OF_LINE bool increment_slow_path(Core *self, PyObject *const *args, Py_ssize_t nargs,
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
                         : increment_slow_path(self, &key, 1, NULL);
}

PyObject *core_increment(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    if (nargs == 1 && !names && is_ascii(args[0]) ? increment(self, ascii_key(args[0]), 1)
                                                  : increment_slow_path(self, args, nargs, names))
        Py_RETURN_NONE;
    return NULL;
}

PyObject *core_try_add(Core *self, PyObject *const *args, Py_ssize_t nargs, PyObject *names) {
    static const Signature signature = {"try_add", 2, 3, {"key", "limit", "count"}};
    PyObject *values[3] = {NULL};
    uint64_t limit, count = 1;
    PreparedKey prepared;
    CriticalSection section = {CMS_WRITE, NULL};
    if (!match_arguments(&signature, args, nargs, names, values) ||
        !as_count(self, values[1], "limit", &limit) ||
        (values[2] && !as_count(self, values[2], "count", &count)) ||
        !begin(self, values[0], &prepared, &section))
        return NULL;
    bool added =
        cms_try_add(&self->sketch.block, &prepared.location, &prepared.encoded.key, count, limit);
    end(self, &prepared, &section);
    return PyBool_FromLong(added);
}

typedef struct {
    PreparedKey prepared;
    bool wants_total, should_cache;
    uint64_t estimate, total;
} Lookup;

CMS_INLINE void read_estimate(const cms_block *block, Lookup *lookup, bool writing) {
    lookup->estimate = cms_estimate(block, &lookup->prepared.location, writing);
    lookup->total = lookup->wants_total ? cms_total(block) : 0;
}

CMS_INLINE void read_unless_caching(const cms_block *block, void *context) {
    Lookup *lookup = context;
    lookup->should_cache =
        block->caches_estimates && cms_closed_should_cache(block, lookup->prepared.location.digest);
    if (!lookup->should_cache)
        read_estimate(block, lookup, false);
}

/* Tries a seqlock read, and takes the lock if that fails. An "auto" window caches each key's sum
 * over the closed slices, and only a writer may fill that cache. So there, a read that needs the
 * lock takes it as the writer if it seems to be free. */
CMS_INLINE bool look_up(Core *self, PyObject *key, Lookup *lookup, bool wants_total) {
    lookup->wants_total = wants_total;
    if (!prepare_read(self, key, &lookup->prepared, NULL))
        return false;
    if (read_by_seqlock(self, read_unless_caching, lookup) && !lookup->should_cache)
        return true;
    bool writing = self->sketch.block.caches_estimates && cms_rwlock_seems_free(&self->sketch.lock);
    CriticalSection section = {writing ? CMS_WRITE : CMS_READ, NULL};
    if (!enter(self, &section))
        return false;
    read_estimate(&self->sketch.block, lookup, writing);
    leave(self, &section);
    return true;
}

CMS_OUT_OF_LINE PyObject *count_slow_path(Core *self, PyObject *const *args, Py_ssize_t nargs,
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
    if (nargs == 1 && !names && has_fast_path(self, CMS_READ, args[0]) &&
        cms_count_by_fast_path(&self->sketch, ascii_key(args[0]), &estimate))
        return as_int(estimate);
    return count_slow_path(self, args, nargs, names);
}

PyObject *core_count_and_total(Core *self, PyObject *key) {
    Lookup lookup;
    if (!look_up(self, key, &lookup, true))
        return NULL;
    return Py_BuildValue("NN", as_int(lookup.estimate), as_int(lookup.total));
}
