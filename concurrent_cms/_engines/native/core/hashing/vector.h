/* Hashing many keys at once, by the best path that the processor has. The scalar and AVX-512 paths
 * are the same plain C, compiled twice. */
#ifndef CMS_VECTOR_H
#define CMS_VECTOR_H

#include "hash.h"

/* A key of up to 15 bytes, as the two words that SipHash takes in. A longer key is hashed at
 * once: `first` is then its digest, and `last` is CMS_ALREADY_HASHED. */
typedef struct {
    uint64_t first, last;
} cms_key_words;

#define CMS_ALREADY_HASHED UINT64_MAX

CMS_INLINE cms_key_words cms_words_of(const cms_hasher *hasher, const uint8_t *bytes, size_t size) {
    if (size > 15)
        return (cms_key_words){cms_siphash(hasher->seed, bytes, size), CMS_ALREADY_HASHED};
    return (cms_key_words){size >= 8 ? cms_load(bytes, 8) : 0, cms_sip_last_word(bytes, size)};
}

typedef struct {
    const char *name;
    void (*hash_words)(const uint64_t seed[2], const cms_key_words *keys, size_t count,
                       uint64_t *digests);
    /* Replaces each 64-bit integer with its digest. */
    void (*hash_integers)(const uint64_t seed[2], bool is_signed, uint64_t *words, size_t count);
    void (*mix)(const uint64_t *digests, size_t count, uint64_t *mixed);
    void (*columns)(const uint64_t *digests, size_t count, uint64_t multiplier, uint32_t width,
                    uint32_t *columns);
} cms_vector_path;

/* The paths that this processor can run, best first, then NULL. */
const cms_vector_path *cms_vector_path_at(size_t rank);

#endif
