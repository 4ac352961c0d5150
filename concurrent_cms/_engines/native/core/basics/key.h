/* A key as the core sees it. docs/format.md defines the encoding. */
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
    CMS_LABEL_SIZE = 512, /* how much of a key a top-key candidate keeps */
    CMS_MAX_FORMS = 128,  /* no more leaves than this fit in a label */
    CMS_INTEGER_SIZE = 9,
};

/* No UTF-8 text starts with one of these, so text needs no tag and is hashed where it lies. */
enum {
    CMS_TAG_ESCAPE = 0xF8,
    CMS_TAG_NATURAL,
    CMS_TAG_NEGATIVE,
    CMS_TAG_FLOAT,
    CMS_TAG_NONE,
    CMS_TAG_TUPLE,
};

/* Which of several equal Python values a leaf was. Never hashed. */
enum { CMS_FORM_PLAIN, CMS_FORM_BYTES, CMS_FORM_BOOL, CMS_FORM_FLOAT };

typedef struct {
    const uint8_t *bytes;
    size_t size;
    const uint8_t *forms;
    size_t form_count;
} cms_key;

/* Its label is not its start, but an abridgement: see _model/labels.py. */
CMS_INLINE bool cms_is_long_tuple(const cms_key *key) {
    return key->size > CMS_LABEL_SIZE && key->bytes[0] == CMS_TAG_TUPLE;
}

/* Wherever labels are kept, a long tuple's lies just before its forms. */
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

/* One store even on a 32-bit machine, so that a kill cannot leave half of it. */
CMS_INLINE void cms_store_atomic(volatile uint64_t *at, uint64_t value) {
    atomic_store_explicit((volatile _Atomic uint64_t *)at, value, memory_order_relaxed);
}

/* Returns where the bytes end. */
CMS_INLINE uint8_t *cms_put(uint8_t *out, const void *bytes, size_t size) {
    return (uint8_t *)memcpy(out, bytes, size) + size;
}

CMS_INLINE uint64_t cms_min(uint64_t a, uint64_t b) { return a < b ? a : b; }
CMS_INLINE uint64_t cms_max(uint64_t a, uint64_t b) { return a > b ? a : b; }

#endif
