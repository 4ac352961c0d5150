/* The HyperLogLog registers of one slice. _model/distinct.py turns them into a count.
 *
 * The top 12 bits of a key's mixed digest pick a register, which keeps the highest rank that it has
 * seen: one more than the number of zeros that the other 52 bits start with.
 */
#ifndef CMS_DISTINCT_H
#define CMS_DISTINCT_H

#include "block.h"

enum { CMS_REGISTER_BITS = 12, CMS_REGISTERS = 1 << CMS_REGISTER_BITS };

CMS_INLINE uint8_t *cms_registers_of(const cms_block *block, const cms_slice *slice) {
    return (uint8_t *)slice + block->slice_size - block->registers;
}

/* Records a key, given `cms_mix` of its digest. */
CMS_INLINE void cms_note_mixed(uint8_t *registers, uint64_t mixed) {
    uint8_t *chosen = registers + (mixed >> (64 - CMS_REGISTER_BITS));
    uint64_t rest = mixed << CMS_REGISTER_BITS | 1 << (CMS_REGISTER_BITS - 1);
    uint8_t rank = (uint8_t)(__builtin_clzll(rest) + 1);
    if (rank > *chosen) /* a needless store would take the cache line from other cores */
        *chosen = rank;
}

CMS_INLINE void cms_note_distinct(const cms_block *block, cms_slice *slice, uint64_t digest) {
    if (block->registers)
        cms_note_mixed(cms_registers_of(block, slice), cms_mix(digest));
}

CMS_INLINE void cms_registers_merge(uint8_t *restrict into, const uint8_t *from, size_t count) {
    for (size_t i = 0; i < count; i++)
        into[i] = from[i] > into[i] ? from[i] : into[i];
}

/* Merges every slice's registers into `out`. */
CMS_INLINE void cms_distinct_union(const cms_block *block, uint8_t *out) {
    for (size_t position = 0; position < block->ring_length; position++)
        if (cms_slice_at(block, position)->used)
            cms_registers_merge(out, cms_registers_of(block, cms_slice_at(block, position)),
                                block->registers);
}

#endif
