/* Computes a block's sizes and offsets from its shape, and checks a stored block for damage. */
#include "block.h"

#include "distinct.h"
#include "top.h"

/* docs/format.md gives these, and processes of every kind must agree on them. */
CMS_ASSERT_SIZE(cms_control, 128);
CMS_ASSERT_FIELD(cms_control, slot_lock.owner, 0, 8);
CMS_ASSERT_FIELD(cms_control, slot_lock.starving, 8, 4);
CMS_ASSERT_FIELD(cms_control, cursor, 64, 8);
CMS_ASSERT_FIELD(cms_control, resume_tick, 72, 8);
CMS_ASSERT_FIELD(cms_control, clearing, 80, 8);
CMS_ASSERT_FIELD(cms_control, old_hints, 88, 20);
CMS_ASSERT_FIELD(cms_control, ticks_since, 108, 4);
CMS_ASSERT_FIELD(cms_control, has_own_clock, 112, 4);
CMS_ASSERT_FIELD(cms_control, generation, 116, 4);
CMS_ASSERT_FIELD(cms_control, moves, 120, 8);
CMS_ASSERT_SIZE(cms_slice, 64);
CMS_ASSERT_FIELD(cms_slice, total, 0, 8);
CMS_ASSERT_FIELD(cms_slice, used, 20, 4);

/* `clearing` is at most `moves + 2`: see `clear_all` in counts.c. No lock is held here, so `moves`,
 * which only rises, is read last. */
static bool is_possible_clearing(const volatile cms_control *control) {
    uint64_t clearing = control->clearing;
    return clearing <= 2 || clearing - 2 <= control->moves;
}

bool cms_block_plan(cms_block *block, cms_shape shape) {
    const cms_counter_ops *ops = cms_counter_ops_for(shape.counter_bits, shape.conservative);
    if (!ops || shape.width == 0 || shape.depth == 0 || shape.depth > CMS_MAX_DEPTH ||
        shape.keep > CMS_MAX_KEEP || shape.slices > CMS_MAX_SLICES)
        return false;
    uint64_t row_size = cms_whole_lines((uint64_t)shape.width * ops->counter_size),
             table_size = row_size * shape.depth;
    *block = (cms_block){
        .ring_length = shape.slices + 1,
        .keep = shape.keep,
        .conservative = shape.conservative,
        .sparse = shape.sparse,
        .caches_estimates = shape.slices && !ops->estimate_sum && shape.digests_decide,
        .registers = shape.distinct ? CMS_REGISTERS : 0,
        .rows = {shape.width, shape.depth, (size_t)row_size, (size_t)table_size, *ops},
        .part_count = 1 + (shape.keep > 0) + shape.distinct,
    };
    uint64_t slice_size = sizeof(cms_slice) + table_size + cms_top_size(block) + block->registers;
    uint64_t sum_offset = sizeof(cms_control) + block->ring_length * slice_size;
    uint64_t size = sum_offset + (cms_has_window(block) ? table_size : 0);
    block->slice_size = (size_t)slice_size;
    block->sum_offset = (size_t)sum_offset;
    block->size = (size_t)size;
    return size <= PTRDIFF_MAX;
}

const char *cms_block_damage(const cms_block *block) {
    const cms_control *control = cms_control_of(block);
    if ((control->cursor & CMS_POSITION_MASK) >= block->ring_length ||
        control->resume_tick >> (64 - CMS_POSITION_BITS) || !is_possible_clearing(control))
        return "its control area is out of range";
    for (size_t position = 0; position < block->ring_length; position++) {
        const cms_slice *slice = cms_slice_at(block, position);
        if (cms_top_is_damaged(block, slice) || slice->used > 1)
            return "the head of a slice is out of range";
    }
    return NULL;
}
