#include "sweep.h"

#include <stdlib.h>

enum {
    KEYS_PER_TURN = 500,
    KEYS_AHEAD = 8,
    LARGEST_CACHED_TABLE = 1 << 20,
    LARGEST_TALLY = 1 << 19,  /* counters: adding more to the table would be a long turn */
    KEYS_PER_TALLY = 1 << 20, /* far from overflowing a tally's 32 bits */
};

CMS_INLINE void prefetch_counters(const cms_block *block, const cms_chunk *chunk, size_t i) {
    const cms_rows *rows = &block->rows;
    const uint8_t *table = cms_table_of(cms_newest_slice(block));
    for (size_t row = 0; row < rows->depth; row++, table += rows->row_size)
        __builtin_prefetch(table + cms_chunk_row(chunk, row)[i] * rows->ops.counter_size, 1);
}

static void add_in_order(const cms_block *block, const cms_chunk *chunk, const uint64_t *counts) {
    /* A sweep along a row overlaps its cache misses unaided. This loop is too long for that. */
    bool prefetch = block->rows.table_size > LARGEST_CACHED_TABLE;
    for (size_t i = 0; i < chunk->length; i++) {
        if (prefetch && i + KEYS_AHEAD < chunk->length)
            prefetch_counters(block, chunk, i + KEYS_AHEAD);
        cms_location location;
        location.digest = chunk->digests[i];
        for (size_t row = 0; row < block->rows.depth; row++)
            location.columns[row] = cms_chunk_row(chunk, row)[i];
        if (!counts || counts[i])
            cms_add_to_newest(block, &location, &chunk->keys[i], counts ? counts[i] : 1);
    }
}

static void note_keys(uint8_t *registers, const cms_chunk *chunk, const uint64_t *counts) {
    const uint64_t *mixed = chunk->mixed;
    for (size_t i = 0, length = chunk->length; i < length; i++)
        if (!counts || counts[i])
            cms_note_mixed(registers, mixed[i]);
}

static void add_row_by_row(const cms_block *block, const cms_chunk *chunk, const uint64_t *counts) {
    const cms_rows *rows = &block->rows;
    cms_slice *slice = cms_newest_slice(block);
    cms_raise_total(slice, cms_sum_of(counts, chunk->length));
    if (block->registers_offset)
        note_keys(cms_registers_of(block, slice), chunk, counts);
    for (size_t row = 0; row < rows->depth; row++)
        rows->ops.add_along(cms_table_of(slice) + row * rows->row_size, cms_chunk_cells(chunk, row),
                            counts, chunk->length);
}

static cms_status add_in_turns(cms_sketch *sketch, const cms_batch *batch, cms_chunk *chunk,
                               cms_integers counts, cms_waiter waiter) {
    const cms_block *block = &sketch->block;
    while (cms_chunk_next(chunk, sketch, batch)) {
        if (counts.data)
            cms_widen(counts, chunk->start, chunk->length, chunk->counts);
        if (!cms_order_matters(block))
            cms_chunk_find_places(chunk, sketch, batch);
        cms_status status = cms_enter(sketch, CMS_WRITE, waiter);
        if (status != CMS_OK)
            return status;
        (cms_order_matters(block) ? add_in_order : add_row_by_row)(
            block, chunk, counts.data ? chunk->counts : NULL);
        cms_leave(sketch, CMS_WRITE);
    }
    return CMS_OK;
}

static cms_status hand_in(cms_sketch *sketch, const uint32_t *tally, const uint8_t *registers,
                          uint64_t total, cms_waiter waiter) {
    const cms_rows *rows = &sketch->block.rows;
    cms_status status = cms_enter(sketch, CMS_WRITE, waiter);
    if (status != CMS_OK)
        return status;
    cms_slice *slice = cms_newest_slice(&sketch->block);
    cms_raise_total(slice, total);
    if (sketch->block.registers_offset)
        cms_registers_merge(cms_registers_of(&sketch->block, slice), registers);
    for (size_t row = 0; row < rows->depth; row++)
        rows->ops.add_tally(cms_table_of(slice) + row * rows->row_size, tally + row * rows->width,
                            rows->width);
    cms_leave(sketch, CMS_WRITE);
    return CMS_OK;
}

/* A batch much larger than the table is counted in a private one, which needs no lock and no
 * check for saturation. This is what lets two threads go twice as fast as one. */
static cms_status add_by_tally(cms_sketch *sketch, const cms_batch *batch, cms_chunk *chunk,
                               cms_waiter waiter) {
    const size_t width = sketch->hasher.width, depth = sketch->hasher.depth;
    uint32_t *tally = malloc(width * depth * sizeof *tally);
    cms_status status = tally ? CMS_OK : CMS_NO_MEMORY;
    for (size_t done = 0, tallied; status == CMS_OK && done < batch->length; done += tallied) {
        uint8_t registers[CMS_REGISTERS] = {0};
        memset(tally, 0, width * depth * sizeof *tally);
        for (tallied = 0; tallied < KEYS_PER_TALLY && cms_chunk_next(chunk, sketch, batch);) {
            for (size_t row = 0; row < depth; row++) {
                const uint32_t *columns = cms_chunk_row(chunk, row);
                uint32_t *counters = tally + row * width;
#pragma GCC unroll 8
                for (size_t i = 0; i < chunk->length; i++)
                    counters[columns[i]]++;
            }
            if (sketch->block.registers_offset)
                note_keys(registers, chunk, NULL);
            tallied += chunk->length;
        }
        status = hand_in(sketch, tally, registers, tallied, waiter);
    }
    free(tally);
    return status;
}

cms_status cms_add_batch(cms_sketch *sketch, const cms_batch *batch, cms_integers counts,
                         cms_waiter waiter) {
    const cms_rows *rows = &sketch->block.rows;
    bool worth_a_tally = !counts.data && rows->ops.add_tally &&
                         !cms_order_matters(&sketch->block) && batch->length / 4 >= rows->width &&
                         rows->width <= LARGEST_TALLY / rows->depth;
    cms_chunk chunk;
    if (!cms_chunk_init(&chunk, sketch, cms_min(batch->length, KEYS_PER_TURN)))
        return CMS_NO_MEMORY;
    cms_status status = worth_a_tally ? add_by_tally(sketch, batch, &chunk, waiter)
                                      : add_in_turns(sketch, batch, &chunk, counts, waiter);
    cms_chunk_free(&chunk);
    return status;
}

/* Estimates in one table, or in its sum with `other`. */
static void count_in(const cms_rows *rows, const uint8_t *table, const uint8_t *other,
                     const cms_chunk *chunk, uint64_t *estimates) {
    memset(estimates, 0xff, chunk->length * sizeof *estimates);
    for (size_t row = 0, at = 0; row < rows->depth; row++, at += rows->row_size)
        rows->ops.lower_along(table + at, other ? other + at : NULL, cms_chunk_cells(chunk, row),
                              estimates, chunk->length);
}

static void count_chunk(const cms_block *block, const cms_chunk *chunk, uint64_t *estimates) {
    const cms_rows *rows = &block->rows;
    count_in(rows, cms_table_of(cms_newest_slice(block)),
             cms_has_sum(block) ? cms_closed_sum(block) : NULL, chunk, estimates);
    for (size_t age = 1; !cms_has_sum(block) && age < block->ring_length; age++) {
        if (!cms_slice_aged(block, age)->used)
            continue;
        count_in(rows, cms_table_of(cms_slice_aged(block, age)), NULL, chunk, chunk->counts);
        for (size_t i = 0; i < chunk->length; i++) {
            uint64_t sum = estimates[i] + chunk->counts[i];
            estimates[i] = sum < rows->ops.max_count ? sum : rows->ops.max_count;
        }
    }
}

cms_status cms_count_batch(cms_sketch *sketch, const cms_batch *batch, uint64_t *estimates,
                           cms_waiter waiter) {
    cms_chunk chunk;
    if (!cms_chunk_init(&chunk, sketch, cms_min(batch->length, KEYS_PER_TURN)))
        return CMS_NO_MEMORY;
    cms_status status = CMS_OK;
    while (cms_chunk_next(&chunk, sketch, batch)) {
        cms_chunk_find_places(&chunk, sketch, batch);
        if ((status = cms_enter(sketch, CMS_READ, waiter)) != CMS_OK)
            break;
        count_chunk(&sketch->block, &chunk, estimates + chunk.start);
        cms_leave(sketch, CMS_READ);
    }
    cms_chunk_free(&chunk);
    return status;
}
