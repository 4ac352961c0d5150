/* Instantiates the fixed-width layouts, and chooses a sketch's layout. */
#include "rows.h"

#include "packed.h"

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)

#define BITS 8
#include "rows_template.h"
#define BITS 16
#include "rows_template.h"
#define BITS 32
#include "rows_template.h"
#define BITS 64
#include "rows_template.h"

const cms_counter_ops *cms_counter_ops_for(unsigned bits, bool conservative) {
    if (bits == 0)
        return cms_packed_ops(conservative);
    return bits == 8    ? &ops8
           : bits == 16 ? &ops16
           : bits == 32 ? &ops32
           : bits == 64 ? &ops64
                        : NULL;
}

void cms_add_counters(const cms_rows *rows, uint8_t *into, bool empty, const uint8_t *from,
                      size_t size) {
    FOR_USED_PAGES (from, size) {
        if (empty) /* reading a new page before writing it would fault twice */
            memcpy(into + at, from + at, span);
        else
            rows->ops.sum(into + at, from + at, span);
    }
}
