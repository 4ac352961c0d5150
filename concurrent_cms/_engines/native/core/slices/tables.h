/* The counters of a block: a table in each slice. The caller holds the lock. */
#ifndef CMS_TABLES_H
#define CMS_TABLES_H

#include "block.h"

/* A key's estimate in each slice, oldest first. */
void cms_history(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* A key's estimate now, and after each rotation to come. */
void cms_outlook(const cms_block *block, const cms_location *location, uint64_t *estimates);

/* For slice.c. `empty` promises that `into` is. */
size_t cms_table_export(const cms_block *block, const cms_slice *slice, uint8_t *out);
void cms_table_merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from);

#endif
