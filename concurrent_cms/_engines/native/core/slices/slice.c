#include "slice.h"

void cms_slice_clear(const cms_block *block, cms_slice *slice) {
    if (!slice->used)
        return;
    for (size_t part = block->part_count; part-- > 0;)
        block->parts[part]->clear(block, slice);
    cms_in_order();
    slice->total = 0;
    slice->used = 0;
}

void cms_slice_repair(const cms_block *block, cms_slice *slice) {
    bool used = slice->total != 0;
    for (size_t part = 0; part < block->part_count; part++)
        used |= block->parts[part]->repair(block, slice);
    if (used)
        slice->used = 1;
}

void cms_slice_merge(const cms_block *block, cms_slice *into, const cms_slice *from) {
    if (!from->used)
        return;
    bool empty = !into->used;
    cms_raise_total(into, from->total);
    for (size_t part = 0; part < block->part_count; part++)
        block->parts[part]->merge(block, into, empty, from);
}

void cms_slice_merge_exported(const cms_block *block, cms_slice *into, const cms_exported *from) {
    if (!from->used)
        return;
    bool empty = !into->used;
    cms_raise_total(into, from->total);
    for (size_t part = 0; part < block->part_count; part++)
        block->parts[part]->merge_exported(block, into, empty, from->parts[part]);
}

uint64_t cms_slice_most_exported(const cms_block *block) {
    uint64_t size = 0;
    for (size_t part = 0; part < block->part_count; part++)
        size += cms_whole_lines(block->parts[part]->most_exported(block));
    return size;
}

cms_exported cms_slice_export(const cms_block *block, const cms_slice *slice, uint8_t **room) {
    if (!slice->used)
        return (cms_exported){0};
    cms_exported exported = {.total = slice->total, .used = true};
    for (size_t part = 0; part < block->part_count; part++) {
        exported.parts[part] = (cms_bytes){*room, block->parts[part]->export(block, slice, *room)};
        *room += cms_whole_lines(exported.parts[part].size);
    }
    return exported;
}
