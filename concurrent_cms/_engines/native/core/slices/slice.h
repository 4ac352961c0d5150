/* What can be done to a whole slice. The caller holds the lock.
 *
 * A slice is a head and up to three parts: the counters, the top keys and the distinct registers.
 * A part's exported form has no padding and nothing derived, so it is no larger than the part. It
 * is the same on both engines: _model/snapshot.py describes it.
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
/* Only for a copy, or into the newest slice, so that no cache is affected. */
void cms_slice_merge(const cms_block *block, cms_slice *into, const cms_slice *from);
/* Passes over anything that is out of range, so no input is unsafe. */
void cms_slice_merge_exported(const cms_block *block, cms_slice *into, const cms_exported *from);

/* Writes the parts at `*room`, which is all zeros and on a cache line, and moves that past them. */
cms_exported cms_slice_export(const cms_block *block, const cms_slice *slice, uint8_t **room);

#endif
