/* The keys that have been incremented in one stripe, and are not yet in any table.
 *
 * They are hashed a run at a time, many to an instruction, and later swept into a slice together.
 * Nothing here locks.
 */
#ifndef CMS_BACKLOG_H
#define CMS_BACKLOG_H

#include "../hashing/vector.h"
#include "../slices/block.h"

enum {
    CMS_BACKLOG_RUN = 512,
    CMS_BACKLOG_KEYS = 8 * CMS_BACKLOG_RUN,
    CMS_BACKLOG_LABELS = 32 * CMS_BACKLOG_KEYS, /* bytes */
};

/* As much of the key as a top-key candidate keeps follows it, and then its forms. */
typedef struct {
    uint16_t key_size, form_count;
} cms_label;

typedef struct {
    uint32_t length, hashed, labels_used;
    bool has_labels, has_counts; /* without counts, they are all 1 */
    _Alignas(CMS_CACHE_LINE) cms_key_words unhashed[CMS_BACKLOG_RUN];
    uint64_t digests[CMS_BACKLOG_KEYS], counts[CMS_BACKLOG_KEYS];
} cms_backlog; /* the labels follow it */

size_t cms_backlog_size(const cms_block *block);
void cms_backlog_init(cms_backlog *backlog, const cms_block *block);

/* Whether a key of any size could be appended, once the last run is hashed. */
bool cms_backlog_has_room(const cms_backlog *backlog);

/* Returns whether the labels now take up most of their room. */
bool cms_backlog_keep_label(cms_backlog *backlog, const cms_key *key);

/* True when the run is over, and must be hashed before any more is appended. */
CMS_INLINE bool cms_backlog_append(cms_backlog *backlog, cms_key_words words, const cms_key *key,
                                   uint64_t count) {
    uint32_t at = backlog->length++, in_run = at - backlog->hashed;
    backlog->unhashed[in_run] = words;
    backlog->counts[at] = count;
    if (count != 1)
        backlog->has_counts = true;
    return (backlog->has_labels && cms_backlog_keep_label(backlog, key)) ||
           in_run == CMS_BACKLOG_RUN - 1;
}

void cms_backlog_hash(cms_backlog *backlog, const cms_hasher *hasher);

/* These two empty it, once it is hashed. Where order does not matter, any slice of the block's
 * shape will do. */
void cms_backlog_add_to_newest(cms_backlog *backlog, const cms_hasher *hasher,
                               const cms_block *block);
void cms_backlog_add_to(cms_backlog *backlog, const cms_hasher *hasher, const cms_block *block,
                        cms_slice *slice);

#endif
