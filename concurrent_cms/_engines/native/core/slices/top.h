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

#include "../hashing/hash.h"
#include "block.h"

/* The head of a candidate. Its columns, label and forms follow. */
typedef struct {
    uint64_t digest;
    volatile uint16_t key_size; /* CMS_LABEL_SIZE + 1 for any longer key */
    volatile uint16_t form_count;
    uint32_t whole; /* 0 while it is being written */
} cms_candidate;

/* Whether a key is above the newest slice's second floor. The caller has the writer lock. */
bool cms_leads_window(const cms_block *block, const cms_location *location, uint64_t in_newest);

/* Replaces the `most` largest values with 1 and the rest with 0, and returns the least of those.
 * Among equals, the earlier win. */
uint64_t cms_mark_heaviest(uint64_t *values, size_t count, size_t most);

/* Makes the key a candidate, unless it is one. */
void cms_top_admit(const cms_block *block, cms_slice *slice, const cms_location *location,
                   const cms_key *key);

size_t cms_top_count(const cms_block *block, const cms_slice *slice);
cms_candidate *cms_top_candidate(const cms_block *block, const cms_slice *slice, size_t number);
void cms_top_locate(const cms_block *block, const cms_candidate *candidate, cms_location *out);
cms_key cms_top_key(const cms_block *block, const cms_candidate *candidate);

/* The exported form: a head, then a record for each candidate. Both return where they ended. */
uint8_t *cms_top_export_head(uint8_t *out, uint64_t floor, size_t count);
uint8_t *cms_top_export(const cms_block *block, const cms_candidate *candidate, uint8_t *out);

/* The most that so many candidates take in that form. */
size_t cms_top_exported_size(const cms_block *block, size_t count);

#endif
