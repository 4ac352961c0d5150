#define _POSIX_C_SOURCE 200809L
#include "pages.h"

#include <stdlib.h>

void *cms_allocate(size_t size) {
    size_t whole_pairs = (size + CMS_LINE_PAIR - 1) / CMS_LINE_PAIR * CMS_LINE_PAIR;
    void *memory; /* macOS before 10.15 has no aligned_alloc */
    return posix_memalign(&memory, CMS_LINE_PAIR, whole_pairs) == 0 ? memory : NULL;
}

size_t cms_next_used_page(const uint8_t *bytes, size_t size, size_t *at) {
    static const uint8_t zeros[CMS_PAGE];
    /* Saved bytes may start anywhere, and a run must not end in the middle of a counter. */
    uintptr_t start = (uintptr_t)bytes & -(uintptr_t)sizeof(uint64_t);
    for (size_t run; *at < size; *at += run) {
        run = cms_min(CMS_PAGE - (start + *at) % CMS_PAGE, size - *at);
        if (memcmp(bytes + *at, zeros, run) != 0)
            return run;
    }
    return 0;
}

bool cms_is_zero(const uint8_t *bytes, size_t size) {
    return cms_next_used_page(bytes, size, &(size_t){0}) == 0;
}

void cms_zero(uint8_t *bytes, size_t size) {
    FOR_USED_PAGES (bytes, size)
        memset(bytes + at, 0, run);
}
