/* A hash table that sums keys' amounts exactly, until there is no more room.
 *
 * Most keys of a log repeat. Summed here, each reaches a sketch's far larger table once, and only
 * then becomes a Python object.
 */
#ifndef CMS_SUMS_H
#define CMS_SUMS_H

#include "../../_engines/native/core/hashing/hash.h"

/* 10 MB in all: room for the addresses of a large log, yet mostly within the last-level cache. */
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

/* A zeroed struct is a valid empty table. */
typedef struct {
    uint64_t seed[2];
    size_t keys, used, taken;
    /* A slot is 0 if empty. Otherwise its high bits are a tag from the key's digest, and its low
     * bits are 1 plus the entry's index in `words`. */
    uint32_t slots[1 << CMS_SUM_SLOT_BITS];
    uint64_t words[1 << CMS_SUM_WORD_BITS]; /* the `cms_sum` entries, in order of insertion */
} cms_sums;

/* Adds at most `CMS_SUMS_AT_A_TIME`, and returns how many there was room for. */
size_t cms_sums_add(cms_sums *sums, const cms_addend *addends, size_t count);

/* Takes out the next sum, or gives NULL once all have been taken and the table is empty. */
const cms_sum *cms_sums_take(cms_sums *sums);

#endif
