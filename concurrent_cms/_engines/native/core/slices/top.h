/* The keys of one slice that may be among its heaviest.
 *
 * A key becomes a candidate when an add lifts its estimate above the slice's floor. When there is
 * no room left, the heavier half stays, by its estimates at that moment, and the lightest of those
 * sets the new floor. So a key that is not a candidate has a true count no higher than the floor,
 * and at least `top` candidates have estimates no lower. In a window, the estimate over all the
 * slices is a second measure, with a floor of its own, and each picks half of those that stay.
 *
 * Unlike a heap, this stores no counts: an add of a light key is one comparison, and an add of a
 * heavy one is one look-up, with nothing written.
 */
#ifndef CMS_TOP_H
#define CMS_TOP_H

#include "block.h"

/* The head of a candidate. Its columns, label and forms follow. */
typedef struct {
    uint64_t digest;
    volatile uint16_t key_size; /* CMS_LABEL_SIZE + 1 for any longer key */
    volatile uint16_t form_count;
    uint32_t whole; /* 0 while it is being written */
} cms_candidate;

enum { CMS_NOT_KNOWN = 0 }; /* no estimate is 0 after an add */

/* Follows each add, with the key's new estimates. The caller holds the writer lock. True if it
 * pruned. */
bool cms_top_offer(const cms_block *block, const cms_location *location, const cms_key *key,
                   uint64_t in_slice, uint64_t in_window);

/* For keys `first` to `end` of a run: the estimate in the slice up to which each needs no offer.
 * That is all ones for a candidate. They hold until the next prune. */
void cms_top_thresholds(const cms_block *block, const uint64_t *digests, const cms_cells *cells,
                        size_t first, size_t end, uint64_t *thresholds);

void cms_top_halve(const cms_block *block);
bool cms_top_is_damaged(const cms_block *block, const cms_slice *slice);

/* Replaces the `most` largest values with 1 and the rest with 0, and returns the least of those.
 * Among equals, the earlier win. */
uint64_t cms_mark_heaviest(uint64_t *values, size_t count, size_t most);

size_t cms_top_count(const cms_block *block, const cms_slice *slice);
cms_candidate *cms_top_candidate(const cms_block *block, const cms_slice *slice, size_t number);
void cms_top_locate(const cms_block *block, const cms_candidate *candidate, cms_location *out);
cms_key cms_top_key(const cms_block *block, const cms_candidate *candidate);

typedef struct {
    uint64_t digest, in_slice;
} cms_weight;

cms_weight cms_top_weigh(const cms_block *block, const cms_slice *slice, const cms_candidate *one);

/* The exported form: a head, then a record for each candidate. Both return where they ended. */
uint8_t *cms_top_export_head(uint8_t *out, uint64_t floor, size_t count);
uint8_t *cms_top_export(const cms_block *block, const cms_candidate *candidate, uint8_t *out);

/* What top keys take of a slice. No export of `keep` candidates or of a slice takes more. */
uint64_t cms_top_size(const cms_block *block);

/* Exports the heaviest `most` of all the slices' candidates, by their estimates over the ring, and
 * moves `*exported` to their end. Ties go by label and then digest. Returns how many there are, or
 * -1 if out of memory. It is in ranking.c. */
ptrdiff_t cms_rank(const cms_block *block, size_t most, uint8_t **exported, uint64_t *estimates);

/* For slice.c. A repair returns whether anything is left. */
void cms_top_clear(const cms_block *block, cms_slice *slice);
bool cms_top_repair(const cms_block *block, cms_slice *slice);
void cms_top_merge(const cms_block *block, cms_slice *into, const cms_slice *from);
void cms_top_merge_exported(const cms_block *block, cms_slice *into, cms_bytes from);
size_t cms_top_export_slice(const cms_block *block, const cms_slice *slice, uint8_t *out);

#endif
