/* The layout for counters of one fixed width. rows.c includes this once for each width, with BITS
 * set. rows.h describes the operations. */
#define COUNTER JOIN(JOIN(uint, BITS), _t)
#define FULL ((COUNTER) - 1)
#define NAME(name) JOIN(name, BITS)

CMS_INLINE COUNTER NAME(clamp)(uint64_t count) { return count < FULL ? (COUNTER)count : FULL; }

CMS_INLINE COUNTER NAME(plus)(COUNTER a, COUNTER b) {
    COUNTER sum = (COUNTER)(a + b);
    return sum < a ? FULL : sum;
}

/* A 32-bit machine would store a 64-bit counter in halves, and a process killed between the two
 * could leave it lower. Elsewhere a plain store cannot tear, and lets loops be vectorized. */
CMS_INLINE void NAME(store)(COUNTER *counter, COUNTER value) {
#if BITS == 64 && SIZE_MAX < UINT64_MAX
    cms_store_atomic(counter, value);
#else
    *counter = value;
#endif
}

CMS_INLINE COUNTER NAME(raise)(COUNTER *counter, COUNTER amount) {
    COUNTER raised = NAME(plus)(*counter, amount);
    NAME(store)(counter, raised);
    return raised;
}

static uint64_t NAME(add)(const cms_rows *rows, void *table, const cms_location *key,
                          uint64_t count) {
    const size_t stride = rows->row_size / sizeof(COUNTER), depth = rows->depth;
    COUNTER *row = table, amount = NAME(clamp)(count), least = FULL;
    for (size_t r = 0; r < depth; r++, row += stride) {
        COUNTER raised = NAME(raise)(row + key->columns[r], amount);
        least = raised < least ? raised : least;
    }
    return least;
}

static uint64_t NAME(estimate)(const cms_rows *rows, const void *table, const cms_location *key) {
    const COUNTER *row = table;
    COUNTER least = FULL;
    for (size_t r = 0; r < rows->depth; r++, row += rows->row_size / sizeof(COUNTER))
        least = row[key->columns[r]] < least ? row[key->columns[r]] : least;
    return least;
}

static uint64_t NAME(add_conservative)(const cms_rows *rows, void *table, const cms_location *key,
                                       uint64_t count) {
    const size_t stride = rows->row_size / sizeof(COUNTER), depth = rows->depth;
    COUNTER *row = table;
    COUNTER target = NAME(plus)((COUNTER)NAME(estimate)(rows, table, key), NAME(clamp)(count));
    for (size_t r = 0; r < depth; r++, row += stride) {
        COUNTER *counter = row + key->columns[r];
        NAME(store)(counter, *counter < target ? target : *counter);
    }
    return target;
}

static uint64_t NAME(estimate_sum)(const cms_rows *rows, const void *table, const void *other,
                                   const cms_location *key) {
    const COUNTER *first = table, *second = other;
    COUNTER least = FULL;
    for (size_t r = 0; r < rows->depth; r++) {
        size_t at = r * (rows->row_size / sizeof(COUNTER)) + key->columns[r];
        COUNTER sum = NAME(plus)(first[at], second[at]);
        least = sum < least ? sum : least;
    }
    return least;
}

static uint64_t NAME(increment_digest)(const cms_rows *rows, void *table,
                                       const uint64_t *multipliers, uint64_t digest) {
    const size_t stride = rows->row_size / sizeof(COUNTER), depth = rows->depth;
    const uint32_t width = rows->width;
    COUNTER *row = table, least = FULL;
    for (size_t r = 0; r < depth; r++, row += stride) {
        COUNTER raised = NAME(raise)(row + cms_column(digest, multipliers[r], width), 1);
        least = raised < least ? raised : least;
    }
    return least;
}

static uint64_t NAME(estimate_digest)(const cms_rows *rows, const void *table,
                                      const uint64_t *multipliers, uint64_t digest) {
    const COUNTER *row = table;
    COUNTER least = FULL;
    for (size_t r = 0; r < rows->depth; r++, row += rows->row_size / sizeof(COUNTER)) {
        COUNTER value = row[cms_column(digest, multipliers[r], rows->width)];
        least = value < least ? value : least;
    }
    return least;
}

static void NAME(add_along)(void *row, const cms_cells *cells, const uint64_t *counts, size_t keys,
                            bool unchecked) {
    COUNTER *counters = row;
    if (counts) {
        for (size_t i = 0; i < keys; i++)
            NAME(raise)(counters + cells->columns[i], NAME(clamp)(counts[i]));
    } else if (unchecked && sizeof(COUNTER) <= sizeof(size_t)) {
#pragma GCC unroll 8
        for (size_t i = 0; i < keys; i++)
            counters[cells->columns[i]]++;
    } else {
        COUNTER full = FULL;
        __asm__("" : "+r"(full)); /* hiding the constant gets GCC and Clang to add with carry */
#pragma GCC unroll 8
        for (size_t i = 0; i < keys; i++) { /* no branch, since narrow counters do saturate */
            COUNTER *counter = counters + cells->columns[i];
            NAME(store)(counter, *counter + (*counter < full));
        }
    }
}

static void NAME(min_along)(const void *row, const void *other, const cms_cells *cells,
                            uint64_t *estimates, size_t keys) {
    const COUNTER *first = row, *second = other;
    for (size_t i = 0; i < keys; i++) {
        COUNTER value =
            NAME(plus)(first[cells->columns[i]], second ? second[cells->columns[i]] : 0);
        estimates[i] = cms_min(value, estimates[i]);
    }
}

static void NAME(sum)(void *into, const void *from, size_t size) {
    COUNTER *sums = into;
    for (size_t i = 0; i < size / sizeof(COUNTER); i++) {
        COUNTER term;
        memcpy(&term, (const uint8_t *)from + i * sizeof term, sizeof term);
        NAME(raise)(sums + i, term);
    }
}

static void NAME(expire)(void *sum, void *expired, size_t size, const uint8_t *ring,
                         size_t slice_size, size_t ring_length) {
    COUNTER *sums = sum, *terms = expired, saturated = 0;
    const size_t length = size / sizeof(COUNTER);
    for (size_t i = 0; i < length; i++)
        saturated |= sums[i] == FULL;
    for (size_t i = 0; saturated && i < length; i++) {
        if (sums[i] != FULL || terms[i] == 0)
            continue;
        sums[i] = terms[i] = 0;
        for (size_t slice = 0; slice < ring_length && sums[i] != FULL; slice++)
            sums[i] = NAME(plus)(sums[i], ((const COUNTER *)(ring + slice * slice_size))[i]);
    }
    for (size_t i = 0; i < length; i++)
        sums[i] -= terms[i];
    memset(expired, 0, size);
}

static void NAME(halve)(void *span, void *carries, bool round_up, size_t size) {
    (void)round_up;
    COUNTER *counters = span, *carried = carries;
    for (size_t i = 0; i < size / sizeof(COUNTER); i++) {
        COUNTER odd = counters[i] & 1;
        NAME(store)(counters + i, (COUNTER)(counters[i] / 2 + (odd & carried[i])));
        carried[i] ^= odd;
    }
}

static size_t NAME(split)(uint64_t counter, cms_entry *entries) {
    *entries = (cms_entry){0, counter};
    return counter != 0;
}

static uint64_t NAME(join)(cms_entry entry) { return NAME(clamp)(entry.value); }

static const cms_counter_ops NAME(ops) = {
    .counter_size = sizeof(COUNTER),
    .places = 1,
    .max_count = FULL,
    .add = NAME(add),
    .add_conservative = NAME(add_conservative),
    .estimate = NAME(estimate),
    .estimate_sum = NAME(estimate_sum),
    .increment_digest = NAME(increment_digest),
    .estimate_digest = NAME(estimate_digest),
    .add_along = NAME(add_along),
    .min_along = NAME(min_along),
    .sum = NAME(sum),
    .expire = NAME(expire),
    .halve = NAME(halve),
    .split = NAME(split),
    .join = NAME(join),
};

#undef NAME
#undef FULL
#undef COUNTER
#undef BITS
