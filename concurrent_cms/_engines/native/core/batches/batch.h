/* Keys gathered for one `add_many` or `count_many`, in a form that needs no GIL to read. */
#ifndef CMS_BATCH_H
#define CMS_BATCH_H

#include "../hashing/vector.h"
#include "../sketch.h"

typedef enum {
    CMS_BATCH_WORDS,    /* a `cms_key_words` each: enough for SipHash without top keys */
    CMS_BATCH_SPELLED,  /* a `cms_spelling` each, and what follows it */
    CMS_BATCH_INTEGERS, /* the caller's own array */
} cms_batch_kind;

/* The key's bytes and forms follow. A key longer than a label is hashed at once, so that only its
 * start is held, and its `cms_location` comes first. */
typedef struct {
    size_t size, form_count;
} cms_spelling;

/* An array of the caller's, which may be unaligned. */
typedef struct {
    const uint8_t *data;
    size_t item_size;
    bool is_signed;
} cms_integers;

/* Negative ones keep their bits. */
void cms_widen(cms_integers integers, size_t start, size_t length, uint64_t *restrict words);

/* The index of the first one that is below zero, or `length`. */
size_t cms_first_negative(cms_integers integers, size_t length);

typedef struct {
    cms_batch_kind kind;
    size_t length;
    uint8_t *data;
    size_t size, capacity; /* of `data` */
    cms_integers integers;
    const cms_vector_path *path;
} cms_batch;

/* Whether hashing can go many keys at a time, and the keys' bytes be forgotten. */
CMS_INLINE bool cms_needs_only_digests(const cms_sketch *sketch) {
    return !sketch->hasher.fnv && !sketch->block.keep;
}

cms_batch cms_batch_empty(const cms_sketch *sketch, const cms_vector_path *path);
cms_batch cms_batch_of_integers(const cms_vector_path *path, cms_integers integers, size_t length);
void cms_batch_free(cms_batch *batch);

/* These three are false when out of memory. */
bool cms_batch_reserve(cms_batch *batch, size_t extra);
bool cms_batch_spell(cms_batch *batch, const cms_hasher *hasher, const cms_key *key);

CMS_INLINE bool cms_batch_append(cms_batch *batch, const cms_hasher *hasher, const cms_key *key) {
    if (batch->kind == CMS_BATCH_SPELLED)
        return cms_batch_spell(batch, hasher, key);
    if (batch->size == batch->capacity && !cms_batch_reserve(batch, sizeof(cms_key_words)))
        return false;
    ((cms_key_words *)batch->data)[batch->length++] = cms_words_of(hasher, key->bytes, key->size);
    batch->size += sizeof(cms_key_words);
    return true;
}

/* A run of a batch's keys, hashed. `keys` is filled only where digests are not enough. */
typedef struct {
    size_t start, length, capacity;
    size_t next_spelling;
    uint64_t *digests, *counts;
    uint64_t *mixed;            /* the digests, for places and for distinct registers */
    uint32_t *columns, *places; /* row after row, each `capacity` long */
    cms_key *keys;
    uint8_t *encoded_integers;
} cms_chunk;

bool cms_chunk_init(cms_chunk *chunk, const cms_sketch *sketch, size_t capacity);
void cms_chunk_free(cms_chunk *chunk);

/* Moves on to the next run and hashes it. False at the end of the batch. */
bool cms_chunk_next(cms_chunk *chunk, const cms_sketch *sketch, const cms_batch *batch);

CMS_INLINE const uint32_t *cms_chunk_row(const cms_chunk *chunk, size_t row) {
    return chunk->columns + row * chunk->capacity;
}

/* Fills in `places`, for a layout that has them. */
void cms_chunk_find_places(cms_chunk *chunk, const cms_sketch *sketch, const cms_batch *batch);

CMS_INLINE cms_cells cms_chunk_cells(const cms_chunk *chunk, size_t row) {
    return (cms_cells){cms_chunk_row(chunk, row), chunk->places + row * chunk->capacity};
}

#endif
