/* What can be done to a whole slice, part by part. The caller holds the lock. */
#ifndef CMS_SLICE_H
#define CMS_SLICE_H

#include "block.h"

/* A slice of a snapshot. */
typedef struct {
    uint64_t total;
    bool used;
    cms_bytes parts[CMS_MAX_PARTS];
} cms_exported;

void cms_slice_clear(const cms_block *block, cms_slice *slice);
void cms_slice_repair(const cms_block *block, cms_slice *slice);
void cms_slice_merge(const cms_block *block, cms_slice *into, const cms_slice *from);
void cms_slice_merge_exported(const cms_block *block, cms_slice *into, const cms_exported *from);

uint64_t cms_slice_most_exported(const cms_block *block);

/* Writes the parts at `*room`, which is all zeros, and moves that past them. */
cms_exported cms_slice_export(const cms_block *block, const cms_slice *slice, uint8_t **room);

#endif
