/* The operations on one whole slice: clear, repair, merge and export. The caller holds the lock.
 *
 * A slice is a head and up to three parts: the counters, the top keys and the distinct registers. A
 * part's exported form has no padding and no derived data, so it is no larger than the part. That
 * form is the same on both engines, and _model/snapshot.py describes it.
 */
#ifndef CMS_SLICE_H
#define CMS_SLICE_H

#include "block.h"

/* A slice of a snapshot. */
typedef struct {
    uint64_t total;
    bool used;
    cms_bytes parts[3];
} cms_exported;

void cms_slice_clear(const cms_block *block, cms_slice *slice);
/* Mends what a killed process left half done. */
void cms_slice_repair(const cms_block *block, cms_slice *slice);
/* Does not update the caches of closed slices. So `into` must be the newest slice, or be in a block
 * that is being filled as a copy. */
void cms_slice_merge(const cms_block *block, cms_slice *into, const cms_slice *from);
/* Skips anything that is out of range, so even corrupt input is safe. */
void cms_slice_merge_exported(const cms_block *block, cms_slice *into, const cms_exported *from);

/* Writes the parts at `*room`, which must be zeroed and aligned to a cache line, and advances
 * `*room` past them. */
cms_exported cms_slice_export(const cms_block *block, const cms_slice *slice, uint8_t **room);

#endif
