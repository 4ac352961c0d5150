/* A table as a list of the counters that are above zero, for format version 2.
 *
 * Each entry is two 64-bit words: how far its index is past the one before, and its value. An index
 * is `(row * width + column) * places + place`. A list is always shorter than the table itself
 * would be, which is how the two are told apart.
 */
#ifndef CMS_SPARSE_H
#define CMS_SPARSE_H

#include "rows.h"

/* False, with `out` still all zeros, if the list would not be shorter. */
bool cms_sparse_export(const cms_rows *rows, const uint8_t *table, uint8_t *out, size_t *size);

void cms_sparse_merge(const cms_rows *rows, uint8_t *table, cms_bytes list);

#endif
