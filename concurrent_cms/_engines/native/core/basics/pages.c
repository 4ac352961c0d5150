/* Finds the pages that are in use, so that whole-table work can skip the others. */
#include "pages.h"

void *cms_allocate(size_t size) {
    size_t whole_pairs = (size + CMS_LINE_PAIR - 1) / CMS_LINE_PAIR * CMS_LINE_PAIR;
    return cms_allocate_aligned(CMS_LINE_PAIR, whole_pairs);
}

/* `memcmp` is avoided because musl's, and the one that zig may link in, go a byte at a time. */
static bool are_all_zero(const uint8_t *bytes, size_t size) {
    typedef uint64_t Words __attribute__((vector_size(16), aligned(1), may_alias));
    enum { UNROLL = 16 };
    size_t at = 0;
    for (; size - at >= UNROLL * sizeof(Words); at += UNROLL * sizeof(Words)) {
        Words bits = {0};
#pragma GCC unroll 16
        for (size_t i = 0; i < UNROLL; i++)
            bits |= ((const Words *)(bytes + at))[i];
        if (bits[0] | bits[1])
            return false;
    }
    while (at < size && !bytes[at])
        at++;
    return at == size;
}

size_t cms_next_used_page(const uint8_t *bytes, size_t size, size_t *at) {
    /* The bytes of a saved sketch may be unaligned. Rounding their address down makes each span end
     * a multiple of 8 bytes from their start, and so never in the middle of a counter. */
    uintptr_t start = (uintptr_t)bytes & -(uintptr_t)sizeof(uint64_t);
    for (size_t span; *at < size; *at += span) {
        span = cms_min(CMS_PAGE - (start + *at) % CMS_PAGE, size - *at);
        if (!are_all_zero(bytes + *at, span))
            return span;
    }
    return 0;
}

bool cms_is_zero(const uint8_t *bytes, size_t size) {
    return cms_next_used_page(bytes, size, &(size_t){0}) == 0;
}

void cms_zero(uint8_t *bytes, size_t size) {
    FOR_USED_PAGES (bytes, size)
        memset(bytes + at, 0, span);
}
