#include "tables.h"

#include "../layouts/sparse.h"

static size_t unpadded_row_size(const cms_rows *rows) {
    return rows->width * rows->ops.counter_size;
}

static void add_run(const cms_rows *rows, uint8_t *into, bool empty, const uint8_t *from,
                    size_t size) {
    FOR_USED_PAGES (from, size) {
        if (empty) /* reading a new page before writing it would fault twice */
            memcpy(into + at, from + at, run);
        else
            rows->ops.sum(into + at, from + at, run);
    }
}

void cms_history(const cms_block *block, const cms_location *location, uint64_t *estimates) {
    const cms_rows *rows = &block->rows;
    size_t position = cms_newest_position(block);
    for (size_t number = 0; number < block->ring_length; number++) {
        position = position + 1 < block->ring_length ? position + 1 : 0;
        const cms_slice *slice = cms_slice_at(block, position);
        estimates[number] =
            slice->used ? rows->ops.estimate(rows, cms_table_of(slice), location) : 0;
    }
}

void cms_outlook(const cms_block *block, const cms_location *location, uint64_t *estimates) {
    /* Tables that can be summed are read a row at a time, since each row is summed on its own. */
    cms_rows part = block->rows;
    part.depth = cms_has_sum(block) ? 1 : part.depth;
    cms_location shifted = *location;
    for (size_t number = 0; number < block->ring_length; number++)
        estimates[number] = part.ops.max_count;
    for (size_t row = 0; row < block->rows.depth; row += part.depth) {
        shifted.columns[0] = location->columns[row];
        for (uint64_t age = 0, sum = 0; age < block->ring_length; age++) {
            const cms_slice *slice = cms_slice_aged(block, (size_t)age);
            const uint8_t *start = cms_table_of(slice) + row * part.row_size;
            sum = cms_saturating_sum(sum,
                                     slice->used ? part.ops.estimate(&part, start, &shifted) : 0);
            uint64_t *estimate = estimates + block->ring_length - 1 - age;
            *estimate = sum < *estimate ? sum : *estimate;
        }
    }
}

void cms_sum_rebuild(const cms_block *block) {
    cms_memo_forget(block);
    if (!cms_has_sum(block))
        return;
    const cms_rows *rows = &block->rows;
    cms_zero(cms_closed_sum(block), rows->table_size);
    for (size_t age = 1; age < block->ring_length; age++) {
        const cms_slice *slice = cms_slice_aged(block, age);
        if (slice->used)
            add_run(rows, cms_closed_sum(block), false, cms_table_of(slice), rows->table_size);
    }
}

void cms_sum_copy(const cms_block *into, const cms_block *from) {
    if (cms_has_sum(from))
        add_run(&from->rows, cms_closed_sum(into), true, cms_closed_sum(from),
                from->rows.table_size);
}

void cms_sum_rotate(const cms_block *block, const cms_slice *closing, cms_slice *expiring) {
    cms_memo_forget(block);
    if (!cms_has_sum(block))
        return;
    const cms_rows *rows = &block->rows;
    uint8_t *sum = cms_closed_sum(block), *expired = cms_table_of(expiring);
    if (closing->used)
        add_run(rows, sum, false, cms_table_of(closing), rows->table_size);
    if (!expiring->used)
        return;
    FOR_USED_PAGES (expired, rows->table_size)
        rows->ops.expire(sum + at, expired + at, run, cms_table_of(cms_slice_at(block, 0)) + at,
                         block->slice_size, block->ring_length);
}

bool cms_rounds_up(const cms_block *block, size_t age) {
    return cms_has_window(block) && (cms_newest_tick(block) - age) % 2;
}

void cms_tables_halve(const cms_block *block) {
    const cms_rows *rows = &block->rows;
    for (size_t at = 0; at < rows->table_size; at += CMS_PAGE) {
        size_t run = cms_min(CMS_PAGE, rows->table_size - at);
        _Alignas(uint64_t) uint8_t carries[CMS_PAGE] = {0};
        for (size_t age = 0; age < block->ring_length; age++) {
            const cms_slice *slice = cms_slice_aged(block, age);
            if (slice->used && !cms_is_zero(cms_table_of(slice) + at, run))
                rows->ops.halve(cms_table_of(slice) + at, carries, cms_rounds_up(block, age), run);
        }
    }
}

static uint64_t plan(cms_block *block, uint64_t offset) {
    (void)offset; /* always just after the head */
    cms_rows *rows = &block->rows;
    uint64_t row_size = cms_whole_lines((uint64_t)rows->width * rows->ops.counter_size);
    rows->row_size = (size_t)row_size;
    rows->table_size = (size_t)(row_size * rows->depth);
    return row_size * rows->depth;
}

static void clear(const cms_block *block, cms_slice *slice) {
    cms_zero(cms_table_of(slice), block->rows.table_size);
}

/* Only for a copy, or into the newest slice, so the sum is not affected. */
static void merge(const cms_block *block, cms_slice *into, bool empty, const cms_slice *from) {
    add_run(&block->rows, cms_table_of(into), empty, cms_table_of(from), block->rows.table_size);
}

static uint64_t most_exported(const cms_block *block) {
    return unpadded_row_size(&block->rows) * block->rows.depth;
}

static size_t export(const cms_block *block, const cms_slice *slice, uint8_t *out) {
    const cms_rows *rows = &block->rows;
    size_t size = unpadded_row_size(rows), list_size;
    if (block->sparse && cms_sparse_export(rows, cms_table_of(slice), out, &list_size))
        return list_size;
    for (size_t row = 0; row < rows->depth; row++)
        add_run(rows, out + row * size, true, cms_table_of(slice) + row * rows->row_size, size);
    return size * rows->depth;
}

static void merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from) {
    const cms_rows *rows = &block->rows;
    size_t size = unpadded_row_size(rows);
    if (into != cms_newest_slice(block))
        cms_memo_forget(block);
    bool in_sum = cms_has_sum(block) && into != cms_newest_slice(block);
    if (from.size < most_exported(block)) {
        cms_sparse_merge(rows, cms_table_of(into), from);
        if (in_sum)
            cms_sparse_merge(rows, cms_closed_sum(block), from);
        return;
    }
    for (size_t row = 0; row < rows->depth; row++) {
        const uint8_t *source = from.data + row * size;
        add_run(rows, cms_table_of(into) + row * rows->row_size, empty, source, size);
        if (in_sum)
            add_run(rows, cms_closed_sum(block) + row * rows->row_size, false, source, size);
    }
}

static bool repair(const cms_block *block, cms_slice *slice) {
    return !cms_is_zero(cms_table_of(slice), block->rows.table_size);
}

const cms_part cms_table_part = {plan, clear, merge, most_exported, export, merge_exported, repair};
