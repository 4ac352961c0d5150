/* Operations on every slice of a block. Their stores are ordered so that `cms_repair` can recover
 * from a process that is killed partway. */
#include "counts.h"

#include "window.h"

uint64_t cms_total(const cms_block *block) {
    uint64_t total = 0;
    for (size_t position = 0; position < block->ring_length; position++)
        total = cms_saturating_sum(total, cms_slice_at(block, position)->total);
    return total;
}

/* Empties every slice. `clearing` is stored first, so that a repair can finish the job. It is 1 for
 * a reset, or `n + 1` for move number `n`. */
static void clear_all(const cms_block *block, uint64_t clearing) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    cms_control *control = cms_control_of(block);
    cms_store_atomic(&control->clearing, clearing);
    cms_compiler_barrier();
    for (size_t position = 0; position < block->ring_length; position++)
        cms_slice_clear(block, cms_slice_at(block, position));
    cms_closed_rebuild(block);
    if (clearing > 1)
        cms_store_atomic(&control->moves, clearing - 1);
    cms_compiler_barrier();
    cms_store_atomic(&control->clearing, 0);
    cms_compiler_barrier();
}

void cms_reset(const cms_block *block) { clear_all(block, 1); }

/* "auto" counters cannot carry a remainder between slices, so alternate slices round up. */
static bool rounds_up(const cms_block *block, size_t age) {
    return cms_has_window(block) && (cms_newest_tick(block) - age) % 2;
}

/* Halves the floors, then the counters, then the totals. So a killed process leaves no floor too
 * high for its counters, and no counter above its total.
 *
 * An odd counter's remainder is carried to the older slices, so that the sum of any number of the
 * newest slices is halved as one number. The Python engine's `Counts.halve` is the definition.
 */
void cms_halve(const cms_block *block) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    const cms_rows *rows = &block->rows;
    cms_top_halve(block);
    cms_compiler_barrier();
    for (size_t at = 0; at < rows->table_size; at += CMS_PAGE) {
        size_t span = cms_min(CMS_PAGE, rows->table_size - at);
        _Alignas(uint64_t) uint8_t carries[CMS_PAGE] = {0};
        for (size_t age = 0; age < block->ring_length; age++) {
            const cms_slice *slice = cms_slice_aged(block, age);
            if (slice->used && !cms_is_zero(cms_table_of(slice) + at, span))
                rows->ops.halve(cms_table_of(slice) + at, carries, rounds_up(block, age), span);
        }
    }
    cms_compiler_barrier();
    for (uint64_t age = 0, carry = 0; age < block->ring_length; age++) {
        cms_slice *slice = cms_slice_aged(block, age);
        uint64_t total = slice->total;
        if (!cms_has_sum(block))
            carry = rounds_up(block, (size_t)age);
        if (slice->used)
            cms_store_atomic(&slice->total, total / 2 + (total & carry));
        carry ^= total & 1;
    }
    cms_closed_rebuild(block);
}

void cms_copy(const cms_block *into, const cms_block *from) {
    for (size_t position = 0; position < from->ring_length; position++)
        cms_slice_merge(into, cms_slice_at(into, position), cms_slice_at(from, position));
    cms_closed_copy(into, from);
    cms_window_copy_timeline(into, from);
}

void cms_move(const cms_block *into, const cms_block *from) {
    cms_reset(into);
    cms_copy(into, from);
    cms_closed_clear(into); /* its old cache entries could match the generation just copied */
    cms_compiler_barrier();
    clear_all(from, cms_control_of(from)->moves + 2);
}

void cms_take_back(const cms_block *into, const cms_block *from) {
    for (size_t age = from->ring_length; age-- > 0;)
        cms_slice_merge(into, cms_newest_slice(into), cms_slice_aged(from, age));
    cms_reset(from);
}

void cms_export(const cms_block *block, size_t newest, uint8_t *room, cms_exported *slices) {
    for (size_t age = block->ring_length; age-- > 0;) {
        const cms_slice *slice = cms_slice_aged(block, age);
        *slices++ = age < newest ? cms_slice_export(block, slice, &room)
                                 : (cms_exported){.total = slice->total};
    }
}

void cms_merge(const cms_block *block, uint64_t tick, const cms_exported *slices) {
    int64_t lag = cms_has_window(block) ? (int64_t)(cms_newest_tick(block) - tick) : 0;
    for (size_t age = block->ring_length; age-- > 0; slices++) {
        /* A slice that is ahead of this ring's clock holds real events, so it joins the newest. */
        int64_t age_here = (int64_t)age + lag > 0 ? (int64_t)age + lag : 0;
        if (age_here < block->ring_length)
            cms_slice_merge_exported(block, cms_slice_aged(block, (size_t)age_here), slices);
    }
}

void cms_repair(const cms_block *block) {
    for (size_t position = 0; position < block->ring_length; position++)
        cms_slice_repair(block, cms_slice_at(block, position));
    cms_closed_clear(block);
    uint64_t clearing = cms_control_of(block)->clearing;
    if (clearing)
        clear_all(block, clearing);
    else
        cms_closed_rebuild(block);
}
