/* The *candidates* of one slice: the keys that may be among its heaviest. locked/top.py is the
 * definition.
 *
 * After an add, the key is *offered*: presented to this structure with its new estimate. It becomes
 * a candidate if that estimate is above the slice's *floor*. A slice has room for `2 * keep`
 * candidates, where `keep` is at least twice the user's `top`. When the room runs out, a *prune*
 * keeps the heavier half, by their estimates at that moment, and the lightest of those sets the new
 * floor. So a key that is not a candidate has a true count in the slice no higher than the floor,
 * and at least `top` candidates have estimates no lower. (A merge weakens the first bound to the
 * sum of the two slices' floors.)
 *
 * The best-known algorithm for this job is Space-Saving (Metwally, Agrawal and El Abbadi, ICDT
 * 2005). It monitors m keys, each with its own count, in order of count. A key that is not
 * monitored always evicts the one with the least count, and inherits that count. After N adds, no
 * count is too high by more than N / m. Our floor plays the part of that least count, but we depart
 * from Space-Saving in five ways:
 *
 * 1. Candidates store no counts, because the Count-Min table already has an estimate for every key.
 *    An add of a candidate is one look-up and writes nothing here, and `top()` agrees with
 *    `count()`. The error is therefore the table's, which is probabilistic, and not N / m.
 * 2. A new key gets in only if its estimate passes the floor. Space-Saving must admit every key,
 *    having nowhere else to count it. Here a light key costs one comparison, and evicts nothing.
 * 3. Eviction is in batches, and candidates are not kept in order. Other keys' adds can raise a
 *    candidate's estimate unseen, so an order would go stale. A prune reads all the estimates
 *    afresh, and its cost is spread over the `keep` or more admissions that it makes room for.
 * 4. Space-Saving never forgets, whereas a window's candidates expire with their slice. A steady
 *    key can lead the window and yet be heavy in no slice. So the estimate over the window is a
 *    second measure, with a floor of its own, and each measure picks up to `keep / 2` of a prune's
 *    survivors.
 * 5. A candidate is identified by its digest, and keeps only a label of its key. Records then have
 *    a fixed size, and can lie in a shared file.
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

enum { CMS_NOT_KNOWN = 0 }; /* for `in_window`; no real estimate is 0 after an add */

/* Offers a key that has just been added, with its new estimates in the newest slice and over the
 * window. The caller holds the writer lock. Returns true if the offer caused a prune. */
bool cms_top_offer(const cms_block *block, const cms_location *location, const cms_key *key,
                   uint64_t in_slice, uint64_t in_window);

/* Gives each key of a run, from `first` up to `end`, a *threshold*: the estimate in the slice up to
 * which the key need not be offered. A key that is seen to be a candidate already gets UINT64_MAX.
 * The thresholds hold until the next prune. */
void cms_top_thresholds(const cms_block *block, const uint64_t *digests, const cms_cells *cells,
                        size_t first, size_t end, uint64_t *thresholds);

/* Halves every slice's floors, to match counters that are being halved. */
void cms_top_halve(const cms_block *block);
bool cms_top_is_damaged(const cms_block *block, const cms_slice *slice);

/* Replaces the `most` largest values with 1 and the rest with 0, and returns the least value that
 * became 1. Among equal values, the earlier win. */
uint64_t cms_flag_heaviest(uint64_t *values, size_t count, size_t most);

size_t cms_top_count(const cms_block *block, const cms_slice *slice);
cms_candidate *cms_top_candidate(const cms_block *block, const cms_slice *slice, size_t number);
void cms_top_locate(const cms_block *block, const cms_candidate *candidate, cms_location *out);
cms_key cms_top_key(const cms_block *block, const cms_candidate *candidate);

typedef struct {
    uint64_t digest, in_slice;
} cms_weight;

/* A candidate's *weight* is its estimate in its own slice. */
cms_weight cms_top_weigh(const cms_block *block, const cms_slice *slice, const cms_candidate *one);

/* These write the exported form, which is a head and then a record for each candidate. Both return
 * the address just past what they wrote. */
uint8_t *cms_top_export_head(uint8_t *out, uint64_t floor, size_t count);
uint8_t *cms_top_export(const cms_block *block, const cms_candidate *candidate, uint8_t *out);

/* The bytes that top keys occupy in a slice. An export of one slice's candidates, or of any `keep`
 * candidates, fits in as many bytes. */
uint64_t cms_top_size(const cms_block *block);

/* Exports the heaviest `most` of all the slices' candidates, by their estimates over the ring, and
 * advances `*exported` past them. Ties go by label and then by digest. Returns how many it
 * exported, or -1 if out of memory. It is defined in ranking.c. */
ptrdiff_t cms_rank(const cms_block *block, size_t most, uint8_t **exported, uint64_t *estimates);

/* The top keys' share of the operations in slice.c. `cms_top_repair` returns whether the slice
 * still has any candidate or a floor. */
void cms_top_clear(const cms_block *block, cms_slice *slice);
bool cms_top_repair(const cms_block *block, cms_slice *slice);
void cms_top_merge(const cms_block *block, cms_slice *into, const cms_slice *from);
void cms_top_merge_exported(const cms_block *block, cms_slice *into, cms_bytes from);
size_t cms_top_export_slice(const cms_block *block, const cms_slice *slice, uint8_t *out);

#endif
