/* A run of keys, which are hashed and counted together, many to an instruction. Both `increment`
 * and batches reach the counters this way.
 *
 * A key is held as the two words that SipHash takes in. Top keys and FNV-1a need the key itself,
 * but a plain key of up to 15 bytes can be read back from its words. Only for any other do they
 * keep a label: as much of it as a candidate would.
 */
#ifndef CMS_RUN_H
#define CMS_RUN_H

#include "../hashing/vector.h"
#include "../slices/block.h"

/* With FNV-1a its columns follow. Then come its bytes and forms. */
typedef struct {
    uint16_t key_size, form_count;
} cms_label;

enum {
    CMS_LARGEST_LABEL = sizeof(cms_label) + CMS_MAX_DEPTH * sizeof(uint32_t) + CMS_LABEL_SIZE +
    CMS_MAX_FORMS
};

typedef struct {
    uint8_t *data;
    size_t size;
} cms_labels;

typedef struct {
    size_t length;
    bool has_counts;            /* otherwise all are 1 */
    const cms_key_words *words; /* NULL if the digests are there already */
    cms_labels labels;
    const cms_hasher *hasher;
    const cms_vector_path *path;
    _Alignas(CMS_CACHE_LINE) cms_key_words own_words[CMS_RUN];
    uint64_t counts[CMS_RUN], digests[CMS_RUN], mixed[CMS_RUN];
    cms_cells cells[]; /* for each row */
} cms_run;

CMS_INLINE size_t cms_run_size(const cms_hasher *hasher) {
    return sizeof(cms_run) + hasher->depth * sizeof(cms_cells);
}

CMS_INLINE void cms_run_init(cms_run *run, const cms_hasher *hasher, const cms_vector_path *path,
                             uint8_t *labels) {
    run->length = run->has_counts = 0;
    run->words = run->own_words;
    run->labels = (cms_labels){labels, 0};
    run->hasher = hasher;
    run->path = path;
}

CMS_INLINE bool cms_needs_keys(const cms_block *block, const cms_hasher *hasher) {
    return block->keep || hasher->fnv;
}

CMS_INLINE bool cms_needs_label(const cms_block *block, const cms_hasher *hasher,
                                const cms_key *key) {
    return (key->size > CMS_WORDS_SIZE || key->form_count != 1 ||
            key->forms[0] != CMS_FORM_PLAIN) &&
           cms_needs_keys(block, hasher);
}

/* Hashes the key at once, and appends at most CMS_LARGEST_LABEL bytes. */
cms_key_words cms_keep_label(cms_labels *labels, const cms_hasher *hasher, const cms_key *key);

/* Finds the keys' cells, which needs no lock. It comes before either of the next two. */
void cms_run_locate(cms_run *run, const cms_block *block);

/* Leaves just what a loop of adds would. The caller holds the writer lock, and `slice` is the
 * newest; or `slice` is the caller's own table. */
void cms_run_add(const cms_run *run, const cms_block *block, cms_slice *slice);

/* The caller holds the lock. */
void cms_run_count(cms_run *run, const cms_block *block, uint64_t *estimates);

/* Where order does not matter, a thread that meets others can count so many keys in an empty slice
 * of its own, and merge that later. The caller frees it. */
bool cms_is_worth_own_table(const cms_block *block, uint64_t keys);
cms_slice *cms_own_table(const cms_block *block);

#endif
