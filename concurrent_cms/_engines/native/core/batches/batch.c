/* Grows a batch as its keys are gathered, and then adds or counts them a run at a time. */
#include "batch.h"

#include <stdlib.h>

void cms_batch_free(cms_batch *batch) {
    free(batch->words);
    free(batch->labels.data);
}

/* Grows `memory` to at least `needed` bytes, and updates its capacity `*room`. NULL on failure. */
static void *grown(void *memory, size_t *room, uint64_t needed) {
    if (needed <= *room)
        return memory;
    size_t size = (size_t)cms_max(needed, 2 * *room);
    memory = needed <= SIZE_MAX / 4 ? realloc(memory, size) : NULL;
    *room = memory ? size : *room;
    return memory;
}

bool cms_batch_reserve(cms_batch *batch, size_t more_keys) {
    uint64_t keys = ((uint64_t)batch->length + more_keys) | (CMS_VECTOR_GROUP - 1);
    cms_key_words *words = grown(batch->words, &batch->words_room, (keys + 1) * sizeof *words);
    return words && (batch->words = words);
}

bool cms_batch_reserve_label(cms_batch *batch) {
    uint8_t *data =
        grown(batch->labels.data, &batch->labels_room, batch->labels.size + CMS_LARGEST_LABEL);
    return data && (batch->labels.data = data);
}

#define WIDEN(type)                                                                                \
    for (size_t i = 0; i < length; i++) {                                                          \
        type value;                                                                                \
        memcpy(&value, from + i * sizeof value, sizeof value);                                     \
        words[i] = (uint64_t)value;                                                                \
    }                                                                                              \
    return

/* Copies integers into 64-bit words, with sign extension if they are signed. */
static void widen(cms_integers integers, size_t start, size_t length, uint64_t *restrict words) {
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

static void load_run(cms_run *run, const cms_batch *batch, size_t start, cms_integers counts) {
    const cms_sketch *sketch = batch->sketch;
    const cms_integers keys = batch->integers;
    cms_run_init(run, &sketch->hasher, batch->path, batch->labels.data);
    run->length = cms_min(CMS_RUN, batch->length - start);
    if ((run->has_counts = counts.data != NULL))
        widen(counts, start, run->length, run->counts);
    if (!keys.item_size) {
        run->words = batch->words + start;
    } else if (cms_needs_keys(&sketch->block, &sketch->hasher)) {
        widen(keys, start, run->length, run->digests);
        for (size_t i = 0; i < run->length; i++)
            run->own_words[i] = cms_words_of_integer(run->digests[i], keys.is_signed);
    } else {
        /* Hashing the integers in place overlaps their cache misses with the arithmetic. But a path
         * reads whole groups of 64-bit words, so anything else is copied first. */
        const void *words = keys.data + start * keys.item_size;
        if (keys.item_size != sizeof(uint64_t) || run->length % CMS_VECTOR_GROUP) {
            widen(keys, start, run->length, run->mixed);
            words = run->mixed;
        }
        run->path->hash_integers(sketch->hasher.seed, keys.is_signed, words, run->length,
                                 run->digests);
        run->words = NULL;
    }
    cms_run_locate(run, &sketch->block);
}

cms_status cms_add_batch(const cms_batch *batch, cms_integers counts, cms_waiter waiter) {
    cms_sketch *sketch = batch->sketch;
    const cms_block *block = &sketch->block;
    cms_run *run = cms_allocate(cms_run_size(&sketch->hasher));
    cms_slice *own_table = NULL;
    cms_status status = run ? CMS_OK : CMS_NO_MEMORY;
    for (size_t start = 0; status == CMS_OK && start < batch->length; start += CMS_RUN) {
        load_run(run, batch, start, counts);
        if (!own_table && !cms_rwlock_seems_free(&sketch->lock) &&
            cms_is_worth_own_table(block, batch->length - start))
            own_table = cms_own_table(block);
        if (own_table) {
            cms_run_add(run, block, own_table);
        } else if ((status = cms_enter(sketch, CMS_WRITE, waiter)) == CMS_OK) {
            cms_run_add(run, block, cms_newest_slice(block));
            cms_leave(sketch, CMS_WRITE);
        }
    }
    if (own_table && (status = cms_enter(sketch, CMS_WRITE, waiter)) == CMS_OK) {
        cms_slice_merge(block, cms_newest_slice(block), own_table);
        cms_leave(sketch, CMS_WRITE);
    }
    cms_free(own_table);
    cms_free(run);
    return status;
}

cms_status cms_count_batch(const cms_batch *batch, uint64_t *estimates, cms_waiter waiter) {
    cms_sketch *sketch = batch->sketch;
    cms_run *run = cms_allocate(cms_run_size(&sketch->hasher));
    cms_status status = run ? CMS_OK : CMS_NO_MEMORY;
    for (size_t start = 0; status == CMS_OK && start < batch->length; start += CMS_RUN) {
        load_run(run, batch, start, (cms_integers){0});
        if ((status = cms_enter(sketch, CMS_READ, waiter)) == CMS_OK) {
            cms_run_count(run, &sketch->block, estimates + start);
            cms_leave(sketch, CMS_READ);
        }
    }
    cms_free(run);
    return status;
}
