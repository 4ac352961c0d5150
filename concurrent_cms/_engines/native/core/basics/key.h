/* An encoded key, and a few helpers that the whole core uses. docs/format.md defines the encoding.
 *
 * A key is a tuple of keys or a *leaf*: text, bytes, a number or None. Values that count as one
 * key, such as 1, 1.0 and True, have one encoding; a *form* byte for each leaf records which was
 * given. A *label* is the part of an encoded key that is kept so that `top()` can report the key.
 */
#ifndef CMS_KEY_H
#define CMS_KEY_H

#include "../system/processor.h"

#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the native engine needs a little-endian machine"
#endif

enum {
    CMS_MAX_DEPTH = 64,
    CMS_MAX_NESTING = 32,
    CMS_LABEL_SIZE = 512, /* the most bytes in a label */
    CMS_MAX_FORMS = 128,  /* no more leaves than this fit in a label */
    CMS_INTEGER_SIZE = 9,
};

/* The first byte of an encoded key gives its type. No UTF-8 text starts with one of these tags, so
 * text needs no tag and is hashed in place. */
enum {
    CMS_TAG_ESCAPE = 0xF8,
    CMS_TAG_NATURAL,
    CMS_TAG_NEGATIVE,
    CMS_TAG_FLOAT,
    CMS_TAG_NONE,
    CMS_TAG_TUPLE,
};

/* Forms serve only to decode a key, and are never hashed. */
enum { CMS_FORM_PLAIN, CMS_FORM_BYTES, CMS_FORM_BOOL, CMS_FORM_FLOAT };

typedef struct {
    const uint8_t *bytes;
    size_t size;
    const uint8_t *forms;
    size_t form_count;
} cms_key;

/* A long key's label is normally its first bytes. A long tuple's label instead shortens the longest
 * leaves: see _model/labels.py. */
CMS_INLINE bool cms_is_long_tuple(const cms_key *key) {
    return key->size > CMS_LABEL_SIZE && key->bytes[0] == CMS_TAG_TUPLE;
}

/* Whoever builds a `cms_key` for a long tuple puts its label just before its forms. */
CMS_INLINE const uint8_t *cms_label_of(const cms_key *key) {
    return cms_is_long_tuple(key) ? key->forms - CMS_LABEL_SIZE : key->bytes;
}

typedef struct {
    const uint8_t *data;
    size_t size;
} cms_bytes;

CMS_INLINE void cms_encode_integer(uint8_t *out, bool negative, uint64_t magnitude) {
    out[0] = negative ? CMS_TAG_NEGATIVE : CMS_TAG_NATURAL;
    memcpy(out + 1, &magnitude, sizeof magnitude);
}

/* A single store even on a 32-bit machine, so that a killed process cannot leave a torn value. */
CMS_INLINE void cms_store_atomic(volatile uint64_t *at, uint64_t value) {
    atomic_store_explicit((volatile _Atomic uint64_t *)at, value, memory_order_relaxed);
}

/* Copies the bytes, and returns the address just past the copy. */
CMS_INLINE uint8_t *cms_put(uint8_t *out, const void *bytes, size_t size) {
    return (uint8_t *)memcpy(out, bytes, size) + size;
}

CMS_INLINE uint64_t cms_min(uint64_t a, uint64_t b) { return a < b ? a : b; }
CMS_INLINE uint64_t cms_max(uint64_t a, uint64_t b) { return a > b ? a : b; }

#endif
