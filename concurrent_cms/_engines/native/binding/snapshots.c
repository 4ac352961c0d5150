/* The methods of `Core` that read or merge in bulk: summaries, many keys' estimates, and
 * snapshots. */
#include "access.h"

#include "../core/slices/window.h"

PyObject *core_summarize(Core *self, PyObject *most_keys) {
    const cms_block *block = &self->sketch.block;
    size_t most = cms_min(PyLong_AsSize_t(most_keys), block->keep);
    if (PyErr_Occurred() || !check_file(self) || !bring_up_to_date(self))
        return NULL;
    uint64_t *estimates =
        PyMem_Malloc(most * sizeof *estimates + (most ? cms_top_size(block) : CMS_CACHE_LINE));
    if (!estimates)
        return PyErr_NoMemory();
    uint8_t *exported = (uint8_t *)(estimates + most), *end = exported;
    uint8_t registers[CMS_REGISTERS] = {0};
    Py_ssize_t register_count = (Py_ssize_t)block->registers;
    PyObject *result = NULL;
    CriticalSection section = {CMS_READ, NULL};
    if (most ? enter_for_long(self, &section) : enter(self, &section)) {
        unsigned long long total = cms_total(block);
        Py_ssize_t count = cms_rank(block, most, &end, estimates);
        if (register_count)
            cms_distinct_union(block, registers);
        leave(self, &section);
        result = count < 0 ? PyErr_NoMemory()
                           : Py_BuildValue("Ky#y#y#", total, exported, (Py_ssize_t)(end - exported),
                                           estimates, count * (Py_ssize_t)sizeof *estimates,
                                           registers, register_count);
    }
    PyMem_Free(estimates);
    return result;
}

/* Each slice is read for all the keys in turn, so that its table stays in the cache. */
PyObject *core_sum_estimates(Core *self, PyObject *args) {
    const cms_block *block = &self->sketch.block;
    const char *locations;
    Py_ssize_t size, first_age = 0, end_age = -1;
    if (!PyArg_ParseTuple(args, "y#|nn", &locations, &size, &first_age, &end_age))
        return NULL;
    bool by_sum = end_age < 0 && cms_has_sum(block);
    size_t count = (size_t)size / cms_location_size(block);
    size_t end = cms_min((size_t)end_age, block->ring_length);
    uint64_t *sums = PyMem_Calloc(count + 1, sizeof *sums);
    if (!sums)
        return PyErr_NoMemory();
    PyObject *result = NULL;
    CriticalSection section = {CMS_READ, NULL};
    if (bring_up_to_date(self) && enter_for_long(self, &section)) {
        if (by_sum)
            cms_add_estimates(block, NULL, (const uint8_t *)locations, count, sums);
        for (size_t age = (size_t)first_age; !by_sum && age < end; age++) {
            const cms_slice *slice = cms_slice_aged(block, age);
            if (slice->used)
                cms_add_estimates(block, slice, (const uint8_t *)locations, count, sums);
        }
        leave(self, &section);
        result = PyBytes_FromStringAndSize((char *)sums, (Py_ssize_t)(count * sizeof *sums));
    }
    PyMem_Free(sums);
    return result;
}

PyObject *core_slice_size(Core *self, PyObject *Py_UNUSED(nothing)) {
    return PyLong_FromSize_t(self->sketch.block.slice_size);
}

static PyObject *describe_slice(const cms_block *block, const cms_exported *slice,
                                const uint8_t *room) {
    PyObject *spans = PyList_New(slice->used ? (Py_ssize_t)block->part_count : 0);
    for (Py_ssize_t part = 0; spans && part < PyList_GET_SIZE(spans); part++) {
        Py_ssize_t start = slice->parts[part].data - room;
        put_or_clear(&spans, (size_t)part,
                     Py_BuildValue("nn", start, start + (Py_ssize_t)slice->parts[part].size));
    }
    return Py_BuildValue("KN", (unsigned long long)slice->total, spans);
}

static PyObject *export_into(Core *self, const cms_block *block, size_t newest, uint8_t *room,
                             cms_exported *slices) {
    CriticalSection section = {CMS_READ, NULL};
    if (!enter_for_long(self, &section))
        return NULL;
    long long tick =
        cms_has_window(block) ? (long long)cms_newest_tick(block) - CMS_TICK_OF_EPOCH : 0;
    cms_export(block, newest, room, slices);
    leave(self, &section);
    PyObject *list = PyList_New(block->ring_length);
    for (size_t number = 0; list && number < block->ring_length; number++)
        put_or_clear(&list, number, describe_slice(block, &slices[number], room));
    return Py_BuildValue("LN", tick, list);
}

PyObject *core_export_slices(Core *self, PyObject *args) {
    cms_block block = self->sketch.block;
    Py_buffer room;
    int rotate, dense;
    if (!PyArg_ParseTuple(args, "w*pp", &room, &rotate, &dense))
        return NULL;
    block.sparse &= !dense;
    cms_exported *slices = PyMem_Calloc(block.ring_length, sizeof *slices);
    PyObject *result = NULL;
    if (!slices)
        PyErr_NoMemory();
    else if ((uintptr_t)room.buf % CMS_CACHE_LINE)
        PyErr_SetString(PyExc_ValueError, "the room for the slices is not aligned");
    else if (!rotate || (check_file(self) && bring_up_to_date(self)))
        result = export_into(self, &block, (size_t)room.len / block.slice_size, room.buf, slices);
    PyMem_Free(slices);
    PyBuffer_Release(&room);
    return result;
}

/* A snapshot's slices, and the buffers that keep their bytes in place without the GIL. */
typedef struct {
    cms_exported *slices;
    Py_buffer *buffers;
    size_t buffer_count;
} Borrowed;

static bool borrow_slice(Borrowed *borrowed, size_t part_count, PyObject *object,
                         cms_exported *out) {
    unsigned long long total;
    PyObject *parts;
    if (!PyArg_Parse(object, "(KO!)", &total, &PyTuple_Type, &parts))
        return false;
    *out = (cms_exported){.total = total, .used = PyTuple_GET_SIZE(parts) > 0};
    for (size_t part = 0; out->used && part < part_count; part++) {
        Py_buffer *buffer = &borrowed->buffers[borrowed->buffer_count];
        PyObject *data = PyTuple_GetItem(parts, (Py_ssize_t)part);
        if (!data || PyObject_GetBuffer(data, buffer, PyBUF_SIMPLE) < 0)
            return false;
        borrowed->buffer_count++;
        out->parts[part] = (cms_bytes){buffer->buf, (size_t)buffer->len};
    }
    return true;
}

static bool borrow(Borrowed *borrowed, const cms_block *block, PyObject *slices) {
    borrowed->slices = PyMem_Calloc(block->ring_length, sizeof(cms_exported));
    borrowed->buffers = PyMem_Calloc(block->ring_length * block->part_count, sizeof(Py_buffer));
    if (!borrowed->slices || !borrowed->buffers)
        return PyErr_NoMemory() != NULL;
    for (size_t number = 0; number < block->ring_length; number++) {
        PyObject *slice = PyTuple_GetItem(slices, (Py_ssize_t)number);
        if (!slice || !borrow_slice(borrowed, block->part_count, slice, &borrowed->slices[number]))
            return false;
    }
    return true;
}

static void give_back(Borrowed *borrowed) {
    while (borrowed->buffer_count)
        PyBuffer_Release(&borrowed->buffers[--borrowed->buffer_count]);
    PyMem_Free(borrowed->buffers);
    PyMem_Free(borrowed->slices);
}

typedef enum { MERGE, REPLACE, LOAD } ImportMode;

static PyObject *import_slices(Core *self, long long snapshot_tick, PyObject *slices,
                               ImportMode mode) {
    const cms_block *block = &self->sketch.block;
    uint64_t tick = (uint64_t)snapshot_tick + CMS_TICK_OF_EPOCH;
    Borrowed borrowed = {0};
    CriticalSection section = {CMS_WRITE, NULL};
    bool entered = borrow(&borrowed, block, slices) && (mode == LOAD || bring_up_to_date(self)) &&
                   enter_for_long(self, &section);
    if (entered) {
        if (mode == REPLACE)
            cms_reset(block);
        if (mode == LOAD)
            cms_window_start_at(block, tick);
        cms_merge(block, tick, borrowed.slices);
        leave(self, &section);
    }
    give_back(&borrowed);
    return entered ? Py_NewRef(Py_None) : NULL;
}

PyObject *core_merge_slices(Core *self, PyObject *args) {
    long long tick;
    PyObject *slices;
    int replace;
    if (!PyArg_ParseTuple(args, "LO!p", &tick, &PyTuple_Type, &slices, &replace))
        return NULL;
    return import_slices(self, tick, slices, replace ? REPLACE : MERGE);
}

PyObject *core_load_slices(Core *self, PyObject *args) {
    long long tick;
    PyObject *slices;
    if (!PyArg_ParseTuple(args, "LO!", &tick, &PyTuple_Type, &slices))
        return NULL;
    return import_slices(self, tick, slices, LOAD);
}
