/* Scanning, zeroing and allocating large stretches of memory.
 *
 * Work on whole tables goes a page at a time, and skips pages of zeros without writing to them. So
 * memory that was never used is never committed, and a mapped file's clean pages stay clean.
 */
#ifndef CMS_PAGES_H
#define CMS_PAGES_H

#include "key.h"

/* The processor fetches cache lines in pairs, hence CMS_LINE_PAIR. */
enum { CMS_PAGE = 4096, CMS_CACHE_LINE = 64, CMS_LINE_PAIR = 128 };

/* Advances the offset `*at` to the next page of `bytes` that is not all zeros. Returns how many of
 * the bytes lie in that page, or 0 if no such page is left. */
size_t cms_next_used_page(const uint8_t *bytes, size_t size, size_t *at);

/* Runs its body for each page that is not all zeros, with `at` and `span` as its offset and
 * size. */
#define FOR_USED_PAGES(bytes, size)                                                                \
    for (size_t at = 0, span; (span = cms_next_used_page(bytes, size, &at)) != 0; at += span)

/* Returns memory that shares no cache line with other data, or NULL. `cms_free` releases it. */
void *cms_allocate(size_t size);

bool cms_is_zero(const uint8_t *bytes, size_t size);
void cms_zero(uint8_t *bytes, size_t size);

/* Rounds a size up to a multiple of the cache line. */
CMS_INLINE uint64_t cms_whole_lines(uint64_t size) {
    return (size + CMS_CACHE_LINE - 1) / CMS_CACHE_LINE * CMS_CACHE_LINE;
}

#endif
