/* A *run* is up to CMS_RUN keys that are hashed and counted together, with vector instructions.
 * Buffered increments and batches reach the counters in runs.
 *
 * A run holds each key as two words of SipHash input (`cms_key_words`). Top keys and FNV-1a also
 * need the key's bytes. A key of up to 15 bytes, with one leaf of plain form, can be read back from
 * its words. For any other key they store a label, which is as much of the key as a candidate
 * keeps.
 */
#ifndef CMS_RUN_H
#define CMS_RUN_H

#include "../hashing/vector.h"
#include "../slices/block.h"

/* The head of a stored label. It is followed by the key's columns if the hash is FNV-1a, then by
 * the label's bytes, and then by the forms. */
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
    bool has_counts;            /* if false, every count is 1 */
    const cms_key_words *words; /* NULL if `digests` is already filled in */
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

/* Hashes the key, and appends its label, of at most CMS_LARGEST_LABEL bytes, to `labels`. The words
 * that it returns hold the digest and the label's offset. */
cms_key_words cms_keep_label(cms_labels *labels, const cms_hasher *hasher, const cms_key *key);

/* Hashes the keys and finds their cells, which needs no lock. Call it before adding or counting. */
void cms_run_locate(cms_run *run, const cms_block *block);

/* Has exactly the effect of adding the keys one by one. Either `slice` is the newest and the caller
 * holds the writer lock, or `slice` is the caller's own table. */
void cms_run_add(const cms_run *run, const cms_block *block, cms_slice *slice);

/* Gives each key's estimate over the ring. It may overwrite `counts`. The caller holds the lock. */
void cms_run_count(cms_run *run, const cms_block *block, uint64_t *estimates);

/* Where the order of adds does not matter, a thread can avoid a contended lock by counting into its
 * *own table*, a private slice that is merged later. The first function says whether that pays for
 * so many keys. The second allocates an empty one, or returns NULL; the caller frees it. */
bool cms_is_worth_own_table(const cms_block *block, uint64_t keys);
cms_slice *cms_own_table(const cms_block *block);

#endif
