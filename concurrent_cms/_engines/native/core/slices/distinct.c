#include "distinct.h"

void cms_registers_merge(uint8_t *restrict into, const uint8_t *restrict from) {
    for (size_t i = 0; i < CMS_REGISTERS; i++)
        into[i] = from[i] > into[i] ? from[i] : into[i];
}

void cms_distinct_union(const cms_block *block, uint8_t *out) {
    for (size_t position = 0; position < block->ring_length; position++)
        if (cms_slice_at(block, position)->used)
            cms_registers_merge(out, cms_registers_of(block, cms_slice_at(block, position)));
}

static uint64_t plan(cms_block *block, uint64_t offset) {
    block->registers_offset = (size_t)offset;
    return CMS_REGISTERS;
}

static void clear(const cms_block *block, cms_slice *slice) {
    cms_zero(cms_registers_of(block, slice), CMS_REGISTERS);
}

static void merge(const cms_block *block, cms_slice *into, bool empty, const cms_slice *from) {
    (void)empty;
    cms_registers_merge(cms_registers_of(block, into), cms_registers_of(block, from));
}

static uint64_t most_exported(const cms_block *block) {
    (void)block;
    return CMS_REGISTERS;
}

static size_t export(const cms_block *block, const cms_slice *slice, uint8_t *out) {
    memcpy(out, cms_registers_of(block, slice), CMS_REGISTERS);
    return CMS_REGISTERS;
}

static void merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from) {
    (void)empty;
    if (from.size == CMS_REGISTERS)
        cms_registers_merge(cms_registers_of(block, into), from.data);
}

static bool repair(const cms_block *block, cms_slice *slice) {
    return !cms_is_zero(cms_registers_of(block, slice), CMS_REGISTERS);
}

const cms_part cms_distinct_part = {plan,   clear,          merge, most_exported,
                                    export, merge_exported, repair};
