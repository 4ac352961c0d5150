/* The scalar and AVX-512 hashing paths, which the compiler vectorizes, and the choice of path. */
#include "vector.h"

CMS_INLINE void hash_words(const uint64_t seed[2], const cms_key_words *restrict keys, size_t count,
                           uint64_t *restrict digests) {
    const cms_sip start = cms_sip_start(seed);
    for (size_t i = 0; i < count; i++) {
        uint64_t first = keys[i].first, last = keys[i].last;
        /* Masks, not branches, so that keys of every length share a vector. */
        uint64_t two_words = -(last >> 59 & 1), hashed = -(last >> 63);
        cms_sip state = cms_sip_absorb(start, first);
        state.v0 = start.v0 ^ ((start.v0 ^ state.v0) & two_words);
        state.v1 = start.v1 ^ ((start.v1 ^ state.v1) & two_words);
        state.v2 = start.v2 ^ ((start.v2 ^ state.v2) & two_words);
        state.v3 = start.v3 ^ ((start.v3 ^ state.v3) & two_words);
        digests[i] = (cms_sip_finish(state, last) & ~hashed) | (first & hashed);
    }
}

CMS_INLINE void hash_integers(const uint64_t seed[2], bool is_signed, const uint8_t *words,
                              size_t count, uint64_t *restrict digests) {
    const cms_sip start = cms_sip_start(seed);
    for (size_t i = 0; i < count; i++) {
        cms_key_words key = cms_words_of_integer(cms_load(words + 8 * i, 8), is_signed);
        digests[i] = cms_sip_finish(cms_sip_absorb(start, key.first), key.last);
    }
}

#define DEFINE_PATH(path, has_avx2, target)                                                        \
    target static void path##_words(const uint64_t seed[2], const cms_key_words *keys,             \
                                    size_t count, uint64_t *digests) {                             \
        hash_words(seed, keys, count, digests);                                                    \
    }                                                                                              \
    target static void path##_integers(const uint64_t seed[2], bool is_signed,                     \
                                       const uint8_t *words, size_t count, uint64_t *digests) {    \
        hash_integers(seed, is_signed, words, count, digests);                                     \
    }                                                                                              \
    target void cms_##path##_mix(const uint64_t *digests, size_t count,                            \
                                 uint64_t *restrict mixed) {                                       \
        for (size_t i = 0; i < count; i++)                                                         \
            mixed[i] = cms_mix(digests[i]);                                                        \
    }                                                                                              \
    target static void path##_columns(const uint64_t *digests, size_t count, uint64_t multiplier,  \
                                      uint32_t width, uint32_t *restrict out) {                    \
        for (size_t i = 0; i < count; i++)                                                         \
            out[i] = cms_column(digests[i], multiplier, width);                                    \
    }                                                                                              \
    static const cms_vector_path path = {#path,           has_avx2,         path##_words,          \
                                         path##_integers, cms_##path##_mix, path##_columns}

DEFINE_PATH(scalar, false, );

#ifdef __x86_64__
DEFINE_PATH(avx512, true, __attribute__((target("avx512f,avx512dq"))));
#endif

const cms_vector_path *cms_vector_path_at(size_t rank) {
#ifdef __x86_64__
    if (cms_processor_has(CMS_AVX512) && rank-- == 0)
        return &avx512;
    if (cms_processor_has(CMS_AVX2) && rank-- == 0)
        return &cms_avx2_path;
#endif
    return rank == 0 ? &scalar : NULL;
}

/* Before Ice Lake, AVX-512 lowers the core's clock for a while afterwards, which would cost the
 * interpreter more than the wider vectors save. VBMI2 came with Ice Lake, so it marks the newer
 * cores. */
const cms_vector_path *cms_path_for_bursts(void) {
#ifdef __x86_64__
    if (cms_vector_path_at(0) == &avx512 && !cms_processor_has(CMS_VBMI2))
        return &cms_avx2_path;
#endif
    return cms_vector_path_at(0);
}
