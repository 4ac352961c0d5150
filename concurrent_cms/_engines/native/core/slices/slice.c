/* Applies each operation on a slice to its parts: the counters, top keys and distinct registers. */
#include "slice.h"

#include "distinct.h"
#include "tables.h"
#include "top.h"

void cms_slice_clear(const cms_block *block, cms_slice *slice) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    if (!slice->used)
        return;
    cms_zero(cms_registers_of(block, slice), block->registers);
    if (block->keep)
        cms_top_clear(block, slice);
    cms_zero(cms_table_of(slice), block->rows.table_size);
    cms_compiler_barrier();
    slice->total = 0;
    slice->used = 0;
}

void cms_slice_repair(const cms_block *block, cms_slice *slice) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    if ((block->keep && cms_top_repair(block, slice)) || slice->total ||
        !cms_is_zero(cms_table_of(slice), block->rows.table_size) ||
        !cms_is_zero(cms_registers_of(block, slice), block->registers))
        slice->used = 1;
}

/* The counters are merged first, because a prune must judge candidates by their merged counts. */
void cms_slice_merge(const cms_block *block, cms_slice *into, const cms_slice *from) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    if (!from->used)
        return;
    bool empty = !into->used;
    cms_raise_total(into, from->total);
    cms_add_counters(&block->rows, cms_table_of(into), empty, cms_table_of(from),
                     block->rows.table_size);
    if (block->keep)
        cms_top_merge(block, into, from);
    cms_registers_merge(cms_registers_of(block, into), cms_registers_of(block, from),
                        block->registers);
}

void cms_slice_merge_exported(const cms_block *block, cms_slice *into, const cms_exported *from) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    if (!from->used)
        return;
    bool empty = !into->used;
    const cms_bytes *part = from->parts;
    cms_raise_total(into, from->total);
    cms_table_merge_exported(block, into, empty, *part++);
    if (block->keep)
        cms_top_merge_exported(block, into, *part++);
    if (part->size == block->registers)
        cms_registers_merge(cms_registers_of(block, into), part->data, part->size);
}

static cms_bytes take(uint8_t **room, size_t size) {
    cms_bytes written = {*room, size};
    *room += cms_whole_lines(size);
    return written;
}

cms_exported cms_slice_export(const cms_block *block, const cms_slice *slice, uint8_t **room) {
    if (!slice->used)
        return (cms_exported){0};
    cms_exported exported = {.total = slice->total, .used = true};
    cms_bytes *part = exported.parts;
    *part++ = take(room, cms_table_export(block, slice, *room));
    if (block->keep)
        *part++ = take(room, cms_top_export_slice(block, slice, *room));
    memcpy(*room, cms_registers_of(block, slice), block->registers);
    *part = take(room, block->registers);
    return exported;
}
