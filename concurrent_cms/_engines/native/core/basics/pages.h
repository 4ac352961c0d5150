/* Work on whole tables goes a page at a time, and passes over pages of zeros without writing. So
 * memory that was never used is never committed, and a mapped file's clean pages stay clean. */
#ifndef CMS_PAGES_H
#define CMS_PAGES_H

#include "key.h"

enum { CMS_PAGE = 4096, CMS_CACHE_LINE = 64, CMS_LINE_PAIR = 128 /* which are fetched together */ };

/* Moves `*at` to the next page of `bytes` that is not all zeros. Returns its size, or 0. */
size_t cms_next_used_page(const uint8_t *bytes, size_t size, size_t *at);

#define FOR_USED_PAGES(bytes, size)                                                                \
    for (size_t at = 0, span; (span = cms_next_used_page(bytes, size, &at)) != 0; at += span)

/* Memory on cache lines of its own, or NULL. `cms_free` releases it. */
void *cms_allocate(size_t size);

bool cms_is_zero(const uint8_t *bytes, size_t size);
void cms_zero(uint8_t *bytes, size_t size);

CMS_INLINE uint64_t cms_whole_lines(uint64_t size) {
    return (size + CMS_CACHE_LINE - 1) / CMS_CACHE_LINE * CMS_CACHE_LINE;
}

#endif
