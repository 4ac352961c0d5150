/* Reads keys' estimates slice by slice, and converts a table to and from its exported form. */
#include "tables.h"

#include "closed.h"

static size_t unpadded_row_size(const cms_rows *rows) {
    return rows->width * rows->ops.counter_size;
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
    /* Where tables can be summed, an estimate is the least of the rows' sums, so each row is read
     * as a table of depth 1. Otherwise it is the sum of the slices' estimates. */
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
            *estimate = cms_min(sum, *estimate);
        }
    }
}

void cms_add_estimates(const cms_block *block, const cms_slice *slice, const uint8_t *locations,
                       size_t count, uint64_t *sums) {
    const cms_rows *rows = &block->rows;
    for (size_t i = 0; i < count; i++, locations += cms_location_size(block)) {
        cms_location key;
        key.digest = cms_load(locations, sizeof key.digest);
        cms_read_columns(block, locations + sizeof key.digest, &key);
        uint64_t estimate = slice ? rows->ops.estimate(rows, cms_table_of(slice), &key)
                                  : cms_estimate(block, &key, false);
        sums[i] = cms_saturating_sum(sums[i], estimate);
    }
}

size_t cms_table_export(const cms_block *block, const cms_slice *slice, uint8_t *out) {
    const cms_rows *rows = &block->rows;
    size_t size = unpadded_row_size(rows), list_size;
    if (block->sparse && cms_sparse_export(rows, cms_table_of(slice), out, &list_size))
        return list_size;
    for (size_t row = 0; row < rows->depth; row++)
        cms_add_counters(rows, out + row * size, true, cms_table_of(slice) + row * rows->row_size,
                         size);
    return size * rows->depth;
}

static void add_exported(const cms_rows *rows, uint8_t *table, bool empty, cms_bytes from) {
    size_t size = unpadded_row_size(rows);
    if (from.size < size * rows->depth)
        cms_sparse_merge(rows, table, from);
    else
        for (size_t row = 0; row < rows->depth; row++)
            cms_add_counters(rows, table + row * rows->row_size, empty, from.data + row * size,
                             size);
}

void cms_table_merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from) {
    bool is_closed = into != cms_newest_slice(block);
    if (is_closed)
        cms_closed_invalidate(block);
    add_exported(&block->rows, cms_table_of(into), empty, from);
    if (is_closed && cms_has_sum(block))
        add_exported(&block->rows, cms_closed_sum(block), false, from);
}
