#define _POSIX_C_SOURCE 200809L
#include "batch.h"

#include <stdlib.h>

cms_batch cms_batch_empty(const cms_sketch *sketch, const cms_vector_path *path) {
    return (cms_batch){
        .kind = cms_needs_only_digests(sketch) ? CMS_BATCH_WORDS : CMS_BATCH_SPELLED,
        .path = path,
    };
}

cms_batch cms_batch_of_integers(const cms_vector_path *path, cms_integers integers, size_t length) {
    return (cms_batch){
        .kind = CMS_BATCH_INTEGERS, .length = length, .integers = integers, .path = path};
}

void cms_batch_free(cms_batch *batch) { free(batch->data); }

bool cms_batch_reserve(cms_batch *batch, size_t extra) {
    if (extra <= batch->capacity - batch->size)
        return true;
    if (extra > SIZE_MAX / 4 || batch->size > SIZE_MAX / 4)
        return false;
    size_t capacity = batch->size + (extra > batch->size ? extra : batch->size);
    uint8_t *data = realloc(batch->data, capacity);
    if (!data)
        return false;
    batch->data = data;
    batch->capacity = capacity;
    return true;
}

static size_t location_size(const cms_hasher *hasher, size_t key_size) {
    return key_size > CMS_LABEL_SIZE
               ? offsetof(cms_location, columns) + hasher->depth * sizeof(uint32_t)
               : 0;
}

bool cms_batch_spell(cms_batch *batch, const cms_hasher *hasher, const cms_key *key) {
    cms_spelling spelling = {key->size, cms_min(key->form_count, CMS_MAX_FORMS)};
    size_t located = location_size(hasher, key->size), held = cms_min(key->size, CMS_LABEL_SIZE);
    size_t size = sizeof spelling + located + held + spelling.form_count;
    if (!cms_batch_reserve(batch, size))
        return false;
    uint8_t *out = cms_put(batch->data + batch->size, &spelling, sizeof spelling);
    if (located) {
        cms_location location;
        cms_locate(hasher, key->bytes, key->size, &location);
        out = cms_put(out, &location, located);
    }
    cms_put(cms_put(out, key->bytes, held), key->forms, spelling.form_count);
    batch->size += size;
    batch->length++;
    return true;
}

bool cms_chunk_init(cms_chunk *chunk, const cms_sketch *sketch, size_t capacity) {
    size_t depth = sketch->hasher.depth;
    size_t per_key =
        3 * sizeof(uint64_t) + sizeof(cms_key) + 2 * depth * sizeof(uint32_t) + CMS_INTEGER_SIZE;
    /* Whole cache lines for each array, so that no vector straddles two. */
    capacity = (capacity / CMS_CACHE_LINE + 1) * CMS_CACHE_LINE;
    void *memory; /* macOS before 10.15 has no aligned_alloc */
    if (posix_memalign(&memory, CMS_CACHE_LINE, capacity * per_key) != 0)
        return false;
    uint64_t *digests = memory;
    uint32_t *columns = (uint32_t *)(digests + 3 * capacity);
    cms_key *keys = (cms_key *)(columns + 2 * depth * capacity);
    *chunk = (cms_chunk){.capacity = capacity,
                         .digests = digests,
                         .counts = digests + capacity,
                         .mixed = digests + 2 * capacity,
                         .columns = columns,
                         .places = columns + depth * capacity,
                         .keys = keys,
                         .encoded_integers = (uint8_t *)(keys + capacity)};
    return true;
}

void cms_chunk_free(cms_chunk *chunk) { free(chunk->digests); }

#define WIDEN(type)                                                                                \
    for (size_t i = 0; i < length; i++) {                                                          \
        type value;                                                                                \
        memcpy(&value, from + i * sizeof value, sizeof value);                                     \
        words[i] = (uint64_t)value;                                                                \
    }                                                                                              \
    return

void cms_widen(cms_integers integers, size_t start, size_t length, uint64_t *restrict words) {
    const uint8_t *from = integers.data + start * integers.item_size;
    switch (integers.is_signed ? -(int)integers.item_size : (int)integers.item_size) {
    case 1: WIDEN(uint8_t);
    case 2: WIDEN(uint16_t);
    case 4: WIDEN(uint32_t);
    case -1: WIDEN(int8_t);
    case -2: WIDEN(int16_t);
    case -4: WIDEN(int32_t);
    default: WIDEN(uint64_t);
    }
}

size_t cms_first_negative(cms_integers integers, size_t length) {
    size_t at = integers.is_signed ? 0 : length;
    while (at < length && integers.data[(at + 1) * integers.item_size - 1] < 0x80)
        at++;
    return at;
}

static cms_key next_integer(cms_chunk *chunk, const cms_batch *batch, size_t i) {
    static const uint8_t plain = CMS_FORM_PLAIN;
    uint8_t *bytes = chunk->encoded_integers + i * CMS_INTEGER_SIZE;
    uint64_t word = chunk->digests[i];
    bool negative = batch->integers.is_signed && word >> 63;
    cms_encode_integer(bytes, negative, negative ? -word : word);
    return (cms_key){bytes, CMS_INTEGER_SIZE, &plain, 1};
}

/* Fills in the location of a long key. */
static cms_key next_spelled(cms_chunk *chunk, const cms_hasher *hasher, const cms_batch *batch,
                            cms_location *location) {
    cms_spelling spelling;
    const uint8_t *bytes = batch->data + chunk->next_spelling + sizeof spelling;
    memcpy(&spelling, bytes - sizeof spelling, sizeof spelling);
    size_t located = location_size(hasher, spelling.size);
    if (located)
        memcpy(location, bytes, located);
    const uint8_t *forms = bytes + located + cms_min(spelling.size, CMS_LABEL_SIZE);
    chunk->next_spelling = (size_t)(forms + spelling.form_count - batch->data);
    return (cms_key){bytes + located, spelling.size, forms, spelling.form_count};
}

static void hash_one_by_one(cms_chunk *chunk, const cms_hasher *hasher, const cms_batch *batch) {
    for (size_t i = 0; i < chunk->length; i++) {
        cms_location location;
        cms_key key = batch->kind == CMS_BATCH_INTEGERS
                          ? next_integer(chunk, batch, i)
                          : next_spelled(chunk, hasher, batch, &location);
        if (key.size <= CMS_LABEL_SIZE)
            cms_locate(hasher, key.bytes, key.size, &location);
        chunk->keys[i] = key;
        chunk->digests[i] = location.digest;
        for (size_t row = 0; row < hasher->depth; row++)
            chunk->columns[row * chunk->capacity + i] = location.columns[row];
    }
}

static void hash_together(cms_chunk *chunk, const cms_hasher *hasher, const cms_batch *batch) {
    const cms_vector_path *path = batch->path;
    if (batch->kind == CMS_BATCH_INTEGERS)
        path->hash_integers(hasher->seed, batch->integers.is_signed, chunk->digests, chunk->length);
    else
        path->hash_words(hasher->seed, (cms_key_words *)batch->data + chunk->start, chunk->length,
                         chunk->digests);
    for (size_t row = 0; row < hasher->depth; row++)
        path->columns(chunk->digests, chunk->length, hasher->row_constants[row], hasher->width,
                      chunk->columns + row * chunk->capacity);
}

bool cms_chunk_next(cms_chunk *chunk, const cms_sketch *sketch, const cms_batch *batch) {
    chunk->start += chunk->length;
    chunk->length = cms_min(chunk->capacity, batch->length - chunk->start);
    if (chunk->length == 0)
        return false;
    if (batch->kind == CMS_BATCH_INTEGERS)
        cms_widen(batch->integers, chunk->start, chunk->length, chunk->digests);
    (cms_needs_only_digests(sketch) ? hash_together : hash_one_by_one)(chunk, &sketch->hasher,
                                                                       batch);
    if (sketch->block.registers_offset || sketch->block.rows.ops.places > 1)
        batch->path->mix(chunk->digests, chunk->length, chunk->mixed);
    return true;
}

void cms_chunk_find_places(cms_chunk *chunk, const cms_sketch *sketch, const cms_batch *batch) {
    const cms_rows *rows = &sketch->block.rows;
    uint64_t multiplier = 1;
    for (size_t row = 0; rows->ops.places > 1 && row < rows->depth; row++)
        batch->path->columns(chunk->mixed, chunk->length, multiplier *= rows->ops.place_multiplier,
                             (uint32_t)rows->ops.places, chunk->places + row * chunk->capacity);
}
