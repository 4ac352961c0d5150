/* Hashes many keys at once. A *path* is an implementation for one instruction set, chosen at run
 * time. The scalar and AVX-512 paths are the same plain C, compiled twice. */
#ifndef CMS_VECTOR_H
#define CMS_VECTOR_H

#include "hash.h"

/* A key of up to 15 bytes, as the two words that SipHash absorbs; below 8 bytes, only `last` is
 * used. A longer key is hashed straight away: `first` is then its digest, and `last` has the bit
 * CMS_ALREADY_HASHED. */
typedef struct {
    uint64_t first, last;
} cms_key_words;

enum { CMS_WORDS_SIZE = 15 };
#define CMS_ALREADY_HASHED (UINT64_C(1) << 63)

CMS_INLINE cms_key_words cms_words_of(const cms_hasher *hasher, const uint8_t *bytes, size_t size) {
    if (size > CMS_WORDS_SIZE)
        return (cms_key_words){cms_siphash(hasher->seed, bytes, size), CMS_ALREADY_HASHED};
    return (cms_key_words){size >= 8 ? cms_load(bytes, 8) : 0, cms_sip_last_word(bytes, size)};
}

/* The words of the key that `cms_encode_integer` would write, computed with no branch. */
CMS_INLINE cms_key_words cms_words_of_integer(uint64_t bits, uint64_t is_signed) {
    uint64_t negative = bits >> 63 & is_signed, magnitude = (bits ^ -negative) + negative;
    return (cms_key_words){magnitude << 8 | (CMS_TAG_NATURAL + negative),
                           magnitude >> 56 | (uint64_t)CMS_INTEGER_SIZE << 56};
}

/* A path works on groups of this many keys, and may read and write to the end of the last group.
 * Every array must have room for that. */
enum { CMS_VECTOR_GROUP = 8 };

typedef struct {
    const char *name;
    bool has_avx2;
    void (*hash_words)(const uint64_t seed[2], const cms_key_words *keys, size_t count,
                       uint64_t *digests);
    /* `words` holds 64-bit integers, and may be unaligned. */
    void (*hash_integers)(const uint64_t seed[2], bool is_signed, const uint8_t *words,
                          size_t count, uint64_t *digests);
    void (*mix)(const uint64_t *digests, size_t count, uint64_t *mixed);
    void (*columns)(const uint64_t *digests, size_t count, uint64_t multiplier, uint32_t width,
                    uint32_t *columns);
} cms_vector_path;

extern const cms_vector_path cms_avx2_path; /* in avx2.c; its `mix` is `cms_scalar_mix` */
void cms_scalar_mix(const uint64_t *digests, size_t count, uint64_t *mixed);

/* Enumerates the paths that this processor can run, with the best at rank 0. NULL past the last. */
const cms_vector_path *cms_vector_path_at(size_t rank);

/* The best path for short bursts of hashing between stretches of other work. */
const cms_vector_path *cms_path_for_bursts(void);

#endif
