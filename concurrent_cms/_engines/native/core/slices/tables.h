/* Reads, exports and merges the table of counters in each slice. The caller holds the lock. */
#ifndef CMS_TABLES_H
#define CMS_TABLES_H

#include "block.h"

/* A key's estimate in each slice, oldest first. */
void cms_history(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* A key's estimate over the ring now, and after each coming rotation if nothing more is added. */
void cms_outlook(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* The size of a serialized location, which is a digest and then a 32-bit column for each row. */
CMS_INLINE size_t cms_location_size(const cms_block *block) {
    return sizeof(uint64_t) + block->rows.depth * sizeof(uint32_t);
}

/* Adds to each key's sum its estimate in one slice, or in the whole ring if `slice` is NULL. */
void cms_add_estimates(const cms_block *block, const cms_slice *slice, const uint8_t *locations,
                       size_t count, uint64_t *sums);

/* The counters' share of the operations in slice.c. `empty` promises that `into` is all zeros. */
size_t cms_table_export(const cms_block *block, const cms_slice *slice, uint8_t *out);
void cms_table_merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from);

#endif
