/* A hash table that sums keys' amounts exactly, until there is no more room.
 *
 * Most keys of a log repeat. Summed here, each reaches a sketch's far larger table once, and only
 * then becomes a Python object.
 */
#ifndef CMS_SUMS_H
#define CMS_SUMS_H

#include "../../_engines/native/core/hashing/hash.h"

/* 10 MB: room for the addresses of a large log, yet mostly in the last cache. */
enum { CMS_SUM_SLOT_BITS = 19, CMS_SUM_WORD_BITS = 20 };
enum { CMS_SUMS_AT_A_TIME = 64 }; /* more than the misses that a core can have in flight */

typedef struct {
    cms_bytes key;
    uint64_t amount;
} cms_addend;

typedef struct {
    uint64_t amount;
    uint32_t lines, size;
    uint8_t key[];
} cms_sum;

/* All zeros is empty. */
typedef struct {
    uint64_t seed[2];
    size_t keys, used, taken;
    uint32_t slots[1 << CMS_SUM_SLOT_BITS]; /* bits of a key's digest, above its place plus 1 */
    uint64_t words[1 << CMS_SUM_WORD_BITS]; /* each `cms_sum`, in the order that they came */
} cms_sums;

/* Adds at most `CMS_SUMS_AT_A_TIME`, and returns how many there was room for. */
size_t cms_sums_add(cms_sums *sums, const cms_addend *addends, size_t count);

/* Takes out the next sum, or gives NULL once all have been taken and the table is empty. */
const cms_sum *cms_sums_take(cms_sums *sums);

#endif
