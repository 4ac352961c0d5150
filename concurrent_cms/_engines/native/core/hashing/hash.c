/* Locates a key by FNV-1a. SipHash, the default, is inline in hash.h. */
#include "hash.h"

static uint64_t fnv1a(uint64_t state, const uint8_t *bytes, size_t size) {
    for (size_t i = 0; i < size; i++)
        state = (state ^ bytes[i]) * 0x100000001b3;
    return state;
}

void cms_locate_fnv(const cms_hasher *hasher, const uint8_t *bytes, size_t size,
                    cms_location *out) {
    for (uint32_t row = 0; row < hasher->depth; row++) {
        uint64_t hash = fnv1a(hasher->row_constants[row], bytes, size);
        if (row == 0)
            out->digest = hash;
        out->columns[row] = (uint32_t)(hash % hasher->width);
    }
}
