/* Hashes a key to its *location*: a 64-bit digest, and one column in each row.
 *
 * SipHash-1-3 runs once per key, and gives the digest. Each row then multiplies the digest by its
 * own odd number and scales the top half of the product to the width. That makes the rows
 * independent. The cheaper `h1 + row * h2` would not: two keys that collided in two rows would
 * collide in all.
 *
 * The alternative hash, FNV-1a, runs once per row, from a state that has absorbed the row's seed.
 */
#ifndef CMS_HASH_H
#define CMS_HASH_H

#include "../basics/key.h"

typedef struct {
    uint64_t seed[2];
    uint32_t width, depth;
    bool fnv;
    uint64_t row_constants[CMS_MAX_DEPTH]; /* odd multipliers, or FNV starting states */
} cms_hasher;

typedef struct {
    uint64_t digest; /* the key's identity among top-key candidates */
    uint32_t columns[CMS_MAX_DEPTH];
} cms_location;

typedef struct {
    uint64_t v0, v1, v2, v3;
} cms_sip;

CMS_INLINE uint64_t cms_rotate_left(uint64_t word, int bits) {
    return word << bits | word >> (64 - bits);
}

/* A macro, so that vectors of words can use it too. */
#define CMS_SIP_ROUND(s, rotate)                                                                   \
    do {                                                                                           \
        (s).v0 += (s).v1;                                                                          \
        (s).v2 += (s).v3;                                                                          \
        (s).v1 = rotate((s).v1, 13) ^ (s).v0;                                                      \
        (s).v3 = rotate((s).v3, 16) ^ (s).v2;                                                      \
        (s).v0 = rotate((s).v0, 32) + (s).v3;                                                      \
        (s).v2 += (s).v1;                                                                          \
        (s).v1 = rotate((s).v1, 17) ^ (s).v2;                                                      \
        (s).v3 = rotate((s).v3, 21) ^ (s).v0;                                                      \
        (s).v2 = rotate((s).v2, 32);                                                               \
    } while (0)

CMS_INLINE cms_sip cms_sip_start(const uint64_t seed[2]) {
    return (cms_sip){seed[0] ^ 0x736f6d6570736575, seed[1] ^ 0x646f72616e646f6d,
                     seed[0] ^ 0x6c7967656e657261, seed[1] ^ 0x7465646279746573};
}

CMS_INLINE cms_sip cms_sip_absorb(cms_sip s, uint64_t word) {
    s.v3 ^= word;
    CMS_SIP_ROUND(s, cms_rotate_left);
    s.v0 ^= word;
    return s;
}

CMS_INLINE uint64_t cms_sip_finish(cms_sip s, uint64_t last_word) {
    s = cms_sip_absorb(s, last_word);
    s.v2 ^= 0xff;
    for (int round = 0; round < 3; round++)
        CMS_SIP_ROUND(s, cms_rotate_left);
    return s.v0 ^ s.v1 ^ s.v2 ^ s.v3;
}

CMS_INLINE uint64_t cms_load(const uint8_t *bytes, size_t size) {
    uint64_t word = 0;
    memcpy(&word, bytes, size);
    return word;
}

/* SipHash's final word: the bytes after the last whole word, with the length in the top byte.
 * Overlapping loads replace a loop whose length the processor could not predict. */
CMS_INLINE uint64_t cms_sip_last_word(const uint8_t *bytes, size_t size) {
    uint64_t tail = 0;
    if (size >= 8)
        tail = cms_load(bytes + size - 8, 8) >> 1 >> (63 - 8 * (size % 8));
    else if (size >= 4)
        tail = cms_load(bytes, 4) | cms_load(bytes + size - 4, 4) << 8 * (size - 4);
    else
        for (size_t i = 0; i < size; i++)
            tail |= (uint64_t)bytes[i] << 8 * i;
    return tail | (uint64_t)size << 56;
}

CMS_INLINE uint64_t cms_siphash(const uint64_t seed[2], const uint8_t *bytes, size_t size) {
    cms_sip state = cms_sip_start(seed);
    for (size_t at = 0; at + 8 <= size; at += 8)
        state = cms_sip_absorb(state, cms_load(bytes + at, 8));
    return cms_sip_finish(state, cms_sip_last_word(bytes, size));
}

CMS_INLINE uint32_t cms_column(uint64_t digest, uint64_t multiplier, uint32_t width) {
    return (uint32_t)((digest * multiplier >> 32) * width >> 32);
}

/* SplitMix64's finalizer, which gives a key's *mixed* digest. Places in "auto" counters and
 * HyperLogLog registers are chosen by the mixed digest, because FNV-1a's own bits are weak. */
CMS_INLINE uint64_t cms_mix(uint64_t word) {
    word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
    word = (word ^ word >> 27) * 0x94d049bb133111eb;
    return word ^ word >> 31;
}

void cms_locate_fnv(const cms_hasher *hasher, const uint8_t *bytes, size_t size, cms_location *out);

/* Not for FNV-1a, whose digest does not decide the columns. */
CMS_INLINE void cms_locate_digest(const cms_hasher *hasher, uint64_t digest,
                                  cms_location *restrict out) {
    out->digest = digest;
    for (uint32_t row = 0; row < hasher->depth; row++)
        out->columns[row] = cms_column(digest, hasher->row_constants[row], hasher->width);
}

CMS_INLINE void cms_locate(const cms_hasher *hasher, const uint8_t *bytes, size_t size,
                           cms_location *restrict out) {
    if (hasher->fnv)
        cms_locate_fnv(hasher, bytes, size, out);
    else
        cms_locate_digest(hasher, cms_siphash(hasher->seed, bytes, size), out);
}

#endif
