/* The keys of one `add_many` or `count_many`, in a form that can be read without the GIL.
 *
 * Keys are hashed a run at a time (runs/run.h) with no lock held. Each run then takes the lock
 * separately, so that other threads' calls can get in between.
 */
#ifndef CMS_BATCH_H
#define CMS_BATCH_H

#include "../sketch.h"

/* An array of integers that the caller owns. It may be unaligned. */
typedef struct {
    const uint8_t *data;
    size_t item_size;
    bool is_signed;
} cms_integers;

/* Returns the index of the first negative integer, or `length` if there is none. */
size_t cms_first_negative(cms_integers integers, size_t length);

typedef struct {
    cms_sketch *sketch;
    const cms_vector_path *path;
    size_t length;
    cms_integers integers; /* the keys, if its `item_size` is not 0 */
    cms_key_words *words;  /* the keys otherwise */
    cms_labels labels;
    size_t words_room, labels_room; /* capacities, in bytes */
} cms_batch;

void cms_batch_free(cms_batch *batch);

/* These three return false when out of memory. */
bool cms_batch_reserve(cms_batch *batch, size_t more_keys);
bool cms_batch_reserve_label(cms_batch *batch);

CMS_INLINE bool cms_batch_append(cms_batch *batch, const cms_key *key) {
    const cms_hasher *hasher = &batch->sketch->hasher;
    bool has_label = cms_needs_label(&batch->sketch->block, hasher, key);
    if ((batch->length * sizeof *batch->words == batch->words_room &&
         !cms_batch_reserve(batch, 1)) ||
        (has_label && !cms_batch_reserve_label(batch)))
        return false;
    batch->words[batch->length++] = has_label ? cms_keep_label(&batch->labels, hasher, key)
                                              : cms_words_of(hasher, key->bytes, key->size);
    return true;
}

/* `counts` has an entry for each key. If its `data` is NULL, every count is 1. */
cms_status cms_add_batch(const cms_batch *batch, cms_integers counts, cms_waiter waiter);
cms_status cms_count_batch(const cms_batch *batch, uint64_t *estimates, cms_waiter waiter);

#endif
