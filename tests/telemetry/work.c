/* Counts the work that the core does, which a clock could not show reliably.
 *
 * It fills each slice of a window with top keys, and prints the fields of `Work` in test_work.py.
 */
#include "../../concurrent_cms/_engines/native/core/batches/batch.h"
#include "../../concurrent_cms/_engines/native/core/slices/window.h"

#include <stdio.h>
#include <stdlib.h>

enum { WIDTH = 500, DEPTH = 7, KEEP = 20, USUAL = 100000, FLOOD = 2000 };
enum { MERGES = 100, KEYS_BETWEEN_MERGES = 20 };

static cms_sketch sketch;
static cms_counter_ops real;
static size_t tables_read, added_one_by_one;

static uint64_t estimate(const cms_rows *rows, const void *table, const cms_location *key) {
    tables_read++;
    return real.estimate(rows, table, key);
}

static uint64_t estimate_each(const cms_rows *rows, const uint8_t *const *tables, size_t count,
                              const cms_location *key, bool none_is_zero) {
    tables_read += count;
    return real.estimate_each(rows, tables, count, key, none_is_zero);
}

static uint64_t add(const cms_rows *rows, void *table, const cms_location *key, uint64_t count) {
    added_one_by_one++;
    return real.add_conservative(rows, table, key, count);
}

static void add_keys(size_t length, bool are_new) {
    static uint64_t keys[USUAL], last = 1 << 30;
    for (size_t i = 0; i < length; i++)
        keys[i] = are_new ? ++last : 1000000 / (1 + cms_mix(++last) % 1000000);
    cms_batch batch = {&sketch, cms_vector_path_at(0), length, {(uint8_t *)keys, 8, false}};
    cms_add_batch(&batch, (cms_integers){0}, (cms_waiter){0});
}

static double tables_for_a_new_key(void) {
    tables_read = 0;
    add_keys(FLOOD, true);
    return (double)tables_read / FLOOD;
}

int main(int count, char **arguments) {
    cms_block *block = &sketch.block;
    uint32_t slices = count == 4 ? (uint32_t)atoi(arguments[1]) : 0;
    cms_block_plan(block, (cms_shape){WIDTH, DEPTH, 0, true, false, true, true, KEEP, slices});
    block->memory = memset(aligned_alloc(CMS_CACHE_LINE, block->size), 0, block->size);
    sketch.hasher = (cms_hasher){{1, 2}, WIDTH, DEPTH};
    for (size_t row = 0; row < DEPTH; row++)
        sketch.hasher.row_constants[row] = cms_mix(row + 1) | 1;
    cms_sketch_init(&sketch);
    real = block->rows.ops;
    block->rows.ops.estimate = estimate;
    block->rows.ops.estimate_each = estimate_each;
    block->rows.ops.add_conservative = add;
    for (uint32_t tick = 0; tick < 3 * slices; tick++) {
        cms_window_follow(block, cms_tick_at(tick));
        add_keys((size_t)atoi(arguments[2]), strcmp(arguments[3], "new") == 0);
    }

    printf("%f ", tables_for_a_new_key());

    uint64_t estimates[KEEP];
    tables_read = 0;
    cms_rank(block, KEEP, &(uint8_t *){malloc(cms_top_size(block))}, estimates);
    printf("%zu ", tables_read);

    cms_window_follow(block, cms_tick_at(3 * slices));
    added_one_by_one = 0;
    add_keys(USUAL, false);
    printf("%f ", (double)added_one_by_one / USUAL);

    uint64_t slices_taken = 0;
    for (size_t merge = 0; merge < MERGES; merge++) {
        cms_closed_invalidate(block);
        sketch.synopsis.slices_taken = 0;
        add_keys(KEYS_BETWEEN_MERGES, true);
        slices_taken += sketch.synopsis.slices_taken;
    }
    add_keys(FLOOD, true);
    printf("%llu %f\n", (unsigned long long)slices_taken, tables_for_a_new_key());
}
