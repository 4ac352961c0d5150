/* The AVX2 hashing path. It is written by hand because AVX2 has no 64-bit rotation or
 * multiplication, without which compilers vectorize the plain C poorly. */
#include "vector.h"

#ifdef __x86_64__

#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))

typedef uint64_t Words __attribute__((vector_size(32)));

/* A SipHash round is one long dependency chain, so two vectors of four keys are interleaved. */
enum { HALVES = CMS_VECTOR_GROUP / 4 };
#define FOR_HALVES(h) _Pragma("GCC unroll 2") for (size_t h = 0; h < HALVES; h++)

typedef struct {
    Words v0, v1, v2, v3;
} Sip;

AVX2 CMS_INLINE Words load(const void *from) { return (Words)_mm256_loadu_si256(from); }

AVX2 CMS_INLINE Words splat(uint64_t word) { return (Words){word, word, word, word}; }

AVX2 CMS_INLINE Words rotate(Words words, int bits) {
    const Words by_two_bytes = {0x0504030201000706, 0x0d0c0b0a09080f0e, 0x0504030201000706,
                                0x0d0c0b0a09080f0e};
    if (bits == 32)
        return (Words)_mm256_shuffle_epi32((__m256i)words, _MM_SHUFFLE(2, 3, 0, 1));
    if (bits == 16)
        return (Words)_mm256_shuffle_epi8((__m256i)words, (__m256i)by_two_bytes);
    return words << bits | words >> (64 - bits);
}

AVX2 CMS_INLINE void start(Sip *s, const uint64_t seed[2]) {
    cms_sip one = cms_sip_start(seed);
    *s = (Sip){splat(one.v0), splat(one.v1), splat(one.v2), splat(one.v3)};
}

AVX2 CMS_INLINE void absorb(Sip *s, Words word) {
    s->v3 ^= word;
    CMS_SIP_ROUND(*s, rotate);
    s->v0 ^= word;
}

AVX2 CMS_INLINE void finish(Sip s[HALVES], const Words last[HALVES], Words digests[HALVES]) {
    FOR_HALVES (h) {
        absorb(&s[h], last[h]);
        s[h].v2 ^= 0xff;
    }
    for (int round = 0; round < 3; round++)
        FOR_HALVES (h)
            CMS_SIP_ROUND(s[h], rotate);
    FOR_HALVES (h)
        digests[h] = s[h].v0 ^ s[h].v1 ^ s[h].v2 ^ s[h].v3;
}

/* Each lane comes from `yes` if its top bit is set in `which`, and otherwise from `no`. */
AVX2 CMS_INLINE Words choose(Words which, Words yes, Words no) {
    return (Words)_mm256_blendv_pd((__m256d)no, (__m256d)yes, (__m256d)which);
}

AVX2 static void hash_words(const uint64_t seed[2], const cms_key_words *keys, size_t count,
                            uint64_t *digests) {
    Sip blank;
    start(&blank, seed);
    for (size_t i = 0; i < count; i += CMS_VECTOR_GROUP) {
        Sip s[HALVES];
        Words first[HALVES], last[HALVES], hashed[HALVES];
        FOR_HALVES (h) {
            __m256i a = (__m256i)load(keys + i + 4 * h), b = (__m256i)load(keys + i + 4 * h + 2);
            first[h] = (Words)_mm256_unpacklo_epi64(a, b); /* keys 0, 2, 1, 3 */
            last[h] = (Words)_mm256_unpackhi_epi64(a, b);
            Sip took = blank;
            absorb(&took, first[h]);
            Words two_words = last[h] << 4; /* the top bit is set if the length is 8 or more */
            s[h] =
                (Sip){choose(two_words, took.v0, blank.v0), choose(two_words, took.v1, blank.v1),
                      choose(two_words, took.v2, blank.v2), choose(two_words, took.v3, blank.v3)};
        }
        finish(s, last, hashed);
        FOR_HALVES (h) {
            __m256i digest = (__m256i)choose(last[h], first[h], hashed[h]);
            _mm256_storeu_si256((void *)(digests + i + 4 * h),
                                _mm256_permute4x64_epi64(digest, _MM_SHUFFLE(3, 1, 2, 0)));
        }
    }
}

AVX2 static void hash_integers(const uint64_t seed[2], bool is_signed, const uint8_t *words,
                               size_t count, uint64_t *digests) {
    Sip blank;
    start(&blank, seed);
    for (size_t i = 0; i < count; i += CMS_VECTOR_GROUP) {
        Sip s[HALVES] = {blank, blank};
        Words last[HALVES], hashed[HALVES];
        FOR_HALVES (h) {
            Words word = load(words + 8 * (i + 4 * h)), negative = word >> 63 & splat(is_signed);
            Words magnitude = (word ^ -negative) + negative;
            absorb(&s[h], magnitude << 8 | (negative + splat(CMS_TAG_NATURAL)));
            last[h] = magnitude >> 56 | (uint64_t)CMS_INTEGER_SIZE << 56;
        }
        finish(s, last, hashed);
        FOR_HALVES (h)
            _mm256_storeu_si256((void *)(digests + i + 4 * h), (__m256i)hashed[h]);
    }
}

/* `cms_column` for four digests. Only the top half of `digest * multiplier` matters, which saves a
 * multiplication. Each column ends up in the top half of its lane. */
AVX2 CMS_INLINE __m256 four_columns(const uint64_t *digests, uint64_t multiplier, uint32_t width) {
    __m256i digest = (__m256i)load(digests);
    __m256i low = _mm256_mul_epu32(digest, (__m256i)splat(multiplier));
    __m256i cross = _mm256_mullo_epi32(digest, (__m256i)splat(cms_rotate_left(multiplier, 32)));
    __m256i top = _mm256_add_epi32(_mm256_srli_epi64(_mm256_add_epi32(low, cross), 32), cross);
    return (__m256)_mm256_mul_epu32(top, (__m256i)splat(width));
}

AVX2 static void columns(const uint64_t *digests, size_t count, uint64_t multiplier, uint32_t width,
                         uint32_t *out) {
    for (size_t i = 0; i < count; i += CMS_VECTOR_GROUP) {
        __m256 tops = _mm256_shuffle_ps(four_columns(digests + i, multiplier, width),
                                        four_columns(digests + i + 4, multiplier, width),
                                        _MM_SHUFFLE(3, 1, 3, 1));
        _mm256_storeu_si256((void *)(out + i),
                            _mm256_permute4x64_epi64((__m256i)tops, _MM_SHUFFLE(3, 1, 2, 0)));
    }
}

const cms_vector_path cms_avx2_path = {"avx2",        true,           hash_words,
                                       hash_integers, cms_scalar_mix, columns};

#endif
