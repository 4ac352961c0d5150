/* Counts one field of each line of a text exactly, until there is no more room.
 *
 * Most keys of a log repeat. Summed here, each reaches a sketch's far larger table once, and only
 * then becomes a Python object. Lines and fields are as _cli/formats/logs.py finds them.
 */
#ifndef CMS_FIELD_SUMS_H
#define CMS_FIELD_SUMS_H

#include "../hashing/hash.h"

/* 10 MB: room for the addresses of a large log, yet mostly in the last cache. */
enum { CMS_SUM_SLOT_BITS = 19, CMS_SUM_WORD_BITS = 21 };

/* All zeros is empty. */
typedef struct {
    long field; /* from 1, or from the end if negative, or 0 for the whole line */
    uint64_t seed[2];
    uint64_t without_key; /* lines that were not blank, but lacked the field */
    size_t keys, used, taken;
    uint32_t slots[1 << CMS_SUM_SLOT_BITS]; /* bits of a key's digest, above its place plus 1 */
    uint32_t words[1 << CMS_SUM_WORD_BITS]; /* each key's count, size and bytes, as they came */
} cms_field_sums;

/* Returns how many bytes it got through, which ends at a line. */
size_t cms_field_sums_feed(cms_field_sums *sums, const uint8_t *text, size_t size);

/* Takes out the next key, and gives its count; or 0 once all have been taken and it is empty. */
uint32_t cms_field_sums_take(cms_field_sums *sums, cms_bytes *key);

#endif
