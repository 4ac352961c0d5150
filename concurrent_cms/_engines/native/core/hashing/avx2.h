/* The loops of vector.h for AVX2, which lacks the rotation and the 64-bit multiplication that would
 * let a compiler do them well. Each handles whole groups of 8, and returns how many keys that was.
 */
#ifndef CMS_AVX2_H
#define CMS_AVX2_H

#include "vector.h"

size_t cms_avx2_hash_words(const uint64_t seed[2], const cms_key_words *keys, size_t count,
                           uint64_t *digests);
size_t cms_avx2_hash_integers(const uint64_t seed[2], bool is_signed, uint64_t *words,
                              size_t count);
size_t cms_avx2_columns(const uint64_t *digests, size_t count, uint64_t multiplier, uint32_t width,
                        uint32_t *columns);

#endif
