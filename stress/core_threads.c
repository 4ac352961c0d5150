/* Drives the C core from many threads, with no Python and no GIL, and checks that what was drained
 * is what was added. sanitizers.py runs it under ThreadSanitizer. */
#include "../concurrent_cms/_engines/native/core/batches/batch.h"
#include "../concurrent_cms/_engines/native/core/limits/limit.h"
#include "../concurrent_cms/_engines/native/core/slices/window.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

enum { THREADS = 8, WIDTH = 200, DEPTH = 3, BATCH = 1200, KEEP = 16, SLICES = 3 };
enum { LONG_SLICES = 33 }; /* enough for the synopsis to have bitmaps */

static cms_sketch sketch;
static cms_shape shape;
static long rounds;
static atomic_ulong added, drained, ticks;

static void require(bool condition, const char *what) {
    if (!condition) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

static cms_block new_block(void) {
    cms_block block;
    require(cms_block_plan(&block, shape), "planning");
    block.memory = aligned_alloc(CMS_CACHE_LINE, block.size);
    require(block.memory, "allocating");
    memset(block.memory, 0, block.size);
    return block;
}

static void enter(cms_access access) {
    require(cms_enter(&sketch, access, (cms_waiter){0}) == CMS_OK, "entering");
}

static void add_and_read(long number) {
    cms_key key = {(uint8_t *)&number, sizeof number, (uint8_t *)"", 0};
    uint64_t estimate;
    if (cms_has_fast_path(&sketch, CMS_WRITE))
        added += cms_add_by_fast_path(&sketch, key, &estimate);
    if (cms_has_fast_path(&sketch, CMS_READ))
        cms_count_by_fast_path(&sketch, key, &estimate);
    cms_location location;
    cms_locate(&sketch.hasher, key.bytes, key.size, &location);
    enter(CMS_WRITE);
    added += cms_try_add(&sketch.block, &location, &key, 1, 50);
    cms_leave(&sketch, CMS_WRITE);
    enter(CMS_READ);
    require(cms_estimate(&sketch.block, &location, false) <= cms_total(&sketch.block),
            "a whole read");
    cms_leave(&sketch, CMS_READ);
}

/* Enough of them to fill runs, and to earn a table of a buffer's own. */
static void increment(long most) {
    for (long number = 0; number < most && cms_has_buffers(&sketch); number++) {
        cms_key key = {(uint8_t *)&number, sizeof number, (uint8_t *)"", 0};
        if (cms_buffers_add(&sketch.buffers, &key, 1))
            added++;
        else
            cms_buffers_end_bypass(&sketch.buffers, cms_buffers_begin_bypass(&sketch.buffers));
    }
}

/* Readers run side by side, so none of these may write to the block. */
static void read_everything(long number) {
    const cms_block *block = &sketch.block;
    size_t size = block->slice_size * block->ring_length;
    uint8_t *room = aligned_alloc(CMS_CACHE_LINE, size), *packed = room,
            registers[CMS_REGISTERS] = {0};
    require(room, "allocating");
    memset(room, 0, size);
    cms_exported slices[LONG_SLICES + 1];
    uint64_t estimates[LONG_SLICES + 1];
    cms_location location;
    cms_locate(&sketch.hasher, (uint8_t *)&number, sizeof number, &location);
    enter(CMS_READ);
    cms_export(block, block->ring_length, room, slices);
    require(cms_rank(block, block->keep, &packed, estimates) >= 0, "ranking");
    if (shape.distinct)
        cms_distinct_union(block, registers);
    if (shape.slices) {
        cms_outlook(block, &location, estimates);
        cms_decide(block, &location, NULL, (cms_hit){.limit = 50, .cost = 1});
    }
    cms_leave(&sketch, CMS_READ);
    free(room);
}

static void run_batches(size_t length) {
    uint64_t numbers[BATCH], estimates[BATCH];
    for (size_t i = 0; i < length; i++)
        numbers[i] = i;
    cms_batch batch = {&sketch, cms_vector_path_at(0), length, {(uint8_t *)numbers, 8, false}};
    require(cms_add_batch(&batch, (cms_integers){0}, (cms_waiter){0}) == CMS_OK &&
                cms_count_batch(&batch, estimates, (cms_waiter){0}) == CMS_OK,
            "batches");
    added += length;
}

static uint64_t sum_of(uint64_t counter) {
    cms_entry entries[CMS_MOST_PLACES];
    uint64_t sum = 0;
    for (size_t count = sketch.block.rows.ops.split(counter, entries); count-- > 0;)
        sum += entries[count].value >> (shape.counter_bits ? 0 : 2);
    return sum;
}

static void drain(bool put_back) {
    cms_block copy = new_block();
    enter(CMS_WRITE);
    cms_copy(&copy, &sketch.block);
    cms_reset(&sketch.block);
    if (put_back)
        cms_take_back(&sketch.block, &copy);
    else if (shape.slices)
        cms_window_follow(&sketch.block, cms_tick_at((double)++ticks)); /* nothing can expire */
    cms_leave(&sketch, CMS_WRITE);
    uint64_t in_first_row = 0;
    for (size_t age = 0; age < copy.ring_length; age++)
        for (size_t column = 0; column < WIDTH; column++)
            in_first_row += sum_of(((uint64_t *)cms_table_of(cms_slice_aged(&copy, age)))[column]);
    require(in_first_row == cms_total(&copy), "a whole snapshot");
    drained += in_first_row;
    free(copy.memory);
}

static void *work(void *unused) {
    for (long round = 0; round < rounds; round++) {
        add_and_read(round % 300);
        if (round % 50 == 0)
            increment(round % 200 ? 100 : 5000);
        if (round % 50 == 0)
            read_everything(round % 300);
        if (round % 100 == 0)
            run_batches(round % 200 ? BATCH : 100);
        if (round % 150 == 0)
            drain(round % 300);
    }
    return unused;
}

static void run(bool shared, const char *side_file, uint32_t keep, uint32_t slices) {
    bool version_2 = side_file != NULL;
    shape = (cms_shape){WIDTH, DEPTH, version_2 ? 0 : 64, false, version_2, version_2, true,
                        keep,  slices};
    sketch = (cms_sketch){.shared = shared, .block = new_block()};
    if (shared && version_2) {
        struct stat status;
        require(stat(side_file, &status) == 0, "finding the side file");
        sketch.side_file = cms_side_file_open(side_file, status.st_dev, status.st_ino);
        require(sketch.side_file, "opening the side file");
    }
    sketch.hasher = (cms_hasher){{1, 2}, WIDTH, DEPTH, false, {3, 0x9e3779b97f4a7c15, -7}};
    require(cms_sketch_init(&sketch), "starting");
    require(!shared || version_2 || cms_robust_init(&cms_control_of(&sketch.block)->mutex),
            "the shared mutex");
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        require(pthread_create(&threads[i], NULL, work, NULL) == 0, "a thread");
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    drain(false);
    require(added == drained, "every add drained once");
    cms_sketch_destroy(&sketch);
    free(sketch.block.memory);
}

int main(int count, char **arguments) {
    require(count == 3, "the arguments: a number of rounds, and a file to lock");
    rounds = atol(arguments[1]);
    const bool has_robust_mutex = cms_robust_init(&(cms_robust){{0}});
    for (int shared = 0; shared <= has_robust_mutex; shared++) {
        for (int version = 1; version <= 2; version++) {
            run(shared, version == 2 ? arguments[2] : NULL, 0, 0);
            run(shared, version == 2 ? arguments[2] : NULL, KEEP, SLICES);
        }
        run(shared, arguments[2], 0, LONG_SLICES);
        run(shared, arguments[2], KEEP, LONG_SLICES);
    }
    printf("%lu adds from %d threads, each drained once\n", (unsigned long)added, THREADS);
}
