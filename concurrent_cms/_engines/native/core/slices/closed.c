/* Maintains and reads the caches of a window's closed slices, which closed.h lists. */
#include "closed.h"

#include "../layouts/packed.h"
#include "tables.h"

#include <stdlib.h>

enum {
    GROUP = 16,               /* slices per bitmap word; a bitmap of 1,000 fills 128 bytes */
    CELLS_PER_READ = 64,      /* cells that can be summarized in the time of one table read */
    MISSES_PER_EVICTION = 64, /* rare enough that reads still scale with the cores */
    MOST_CLOSED = 10,         /* the most that a limiter has; a History is then 32 bytes */
};

typedef struct {
    uint64_t digest;
    uint32_t generation, estimate;
} Entry;

/* An entry in the cache of estimates. Shared files depend on its layout. */
CMS_ASSERT_SIZE(Entry, 16);
CMS_ASSERT_FIELD(Entry, digest, 0, 8);
CMS_ASSERT_FIELD(Entry, generation, 8, 4);
CMS_ASSERT_FIELD(Entry, estimate, 12, 4);

/* The *lag*: how many of the newest closed slices the synopsis lacks. It is `ring_length` if there
 * is no usable synopsis. */
CMS_INLINE size_t lag_of(const cms_block *block) {
    const cms_synopsis *synopsis = block->synopsis;
    return synopsis && synopsis->sums && !synopsis->reads_to_wait
               ? cms_rotations_since(block, synopsis->mark)
               : block->ring_length;
}

static size_t rows_covered(const cms_block *block) {
    return cms_is_long(block) ? block->rows.depth : 1;
}

/* A new synopsis may never repay the cost of building it, since another merge may invalidate it or
 * the sketch may be dropped. So, as in the ski-rental problem, it is built only once reads without
 * it have cost as much as building would. */
static bool is_time_to_build(cms_synopsis *synopsis, const cms_block *block) {
    if (!synopsis->reads_to_wait ||
        cms_rotations_since(block, synopsis->mark) == block->ring_length) {
        uint64_t cells = 0;
        for (size_t age = 1; age < block->ring_length; age++)
            if (cms_slice_aged(block, age)->used)
                cells += (uint64_t)rows_covered(block) * block->rows.width * CMS_MOST_PLACES;
        synopsis->reads_to_wait = 1 + cells / CELLS_PER_READ;
        synopsis->mark = cms_mark_now(block);
    }
    return --synopsis->reads_to_wait == 0;
}

static bool allocate(cms_synopsis *synopsis, const cms_block *block) {
    synopsis->row_cells = (size_t)block->rows.width * CMS_MOST_PLACES;
    /* Enough groups for the closed slices, and one more for the group that is being staged. */
    synopsis->groups = cms_is_long(block) ? (block->ring_length - 2) / GROUP + 2 : 0;
    uint64_t cells = synopsis->groups ? (uint64_t)block->rows.depth * synopsis->row_cells : 0;
    uint64_t weights = 2 * block->keep * block->ring_length;
    uint64_t size = 2 * (uint64_t)synopsis->row_cells * sizeof(uint32_t) +
                    weights * sizeof(cms_weight) +
                    cells * (synopsis->groups + 1) * sizeof(uint16_t) + CMS_LINE_PAIR;
    uint32_t *sums = size <= SIZE_MAX ? calloc(1, (size_t)size) : NULL;
    if (!sums)
        return false;
    synopsis->weights = (cms_weight *)(sums + 2 * synopsis->row_cells);
    synopsis->staged = (uint16_t *)(synopsis->weights + weights);
    synopsis->bitmaps =
        (uint16_t *)(((uintptr_t)(synopsis->staged + cells) | (CMS_LINE_PAIR - 1)) + 1);
    synopsis->size = (size_t)size;
    synopsis->sums = sums;
    return true;
}

static cms_weight *weights_of(const cms_block *block, const cms_slice *slice) {
    size_t position =
        (size_t)((uint8_t *)slice - (uint8_t *)cms_slice_at(block, 0)) / block->slice_size;
    return block->synopsis->weights + position * 2 * block->keep;
}

const cms_weight *cms_closed_weights(const cms_block *block, size_t age) {
    return age > lag_of(block) ? weights_of(block, cms_slice_aged(block, age)) : NULL;
}

static void add_to_synopsis(cms_synopsis *synopsis, const cms_block *block,
                            const cms_slice *slice) {
    const uint64_t number = synopsis->slices_taken++;
    const size_t cells = synopsis->row_cells, rows = rows_covered(block);
    uint32_t *sums = synopsis->sums, counters[CMS_MOST_PLACES];
    /* Once in each lap, the second array of sums replaces the first. */
    if (number % block->ring_length == 0) {
        uint8_t *first = (uint8_t *)sums, *second = (uint8_t *)(sums + cells);
        cms_zero(first, cells * sizeof *sums);
        cms_add_counters(&block->rows, first, true, second, cells * sizeof *sums); /* a copy */
        cms_zero(second, cells * sizeof *sums);
    }
    for (size_t i = 0, count = cms_top_count(block, slice); i < count; i++)
        weights_of(block, slice)[i] =
            cms_top_weigh(block, slice, cms_top_candidate(block, slice, i));
    for (size_t row = 0; slice->used && row < rows; row++) {
        const uint64_t *word =
            (uint64_t *)cms_counter_at(&block->rows, cms_table_of(slice), row, 0);
        for (size_t cell = 0; cell < cells; cell += CMS_MOST_PLACES) {
            if (!cms_packed_spread(*word++, counters))
                continue;
            for (uint32_t *sum = sums + cell; row == 0 && sum < sums + 2 * cells; sum += cells)
                for (size_t i = 0; i < CMS_MOST_PLACES; i++)
                    sum[i] += (uint32_t)cms_min(counters[i], UINT32_MAX - sum[i]);
            for (size_t i = 0; synopsis->groups && i < CMS_MOST_PLACES; i++)
                synopsis->staged[row * cells + cell + i] |= (counters[i] != 0) << number % GROUP;
        }
    }
    if (!synopsis->groups || (number + 1) % GROUP)
        return;
    uint16_t *group = synopsis->bitmaps + number / GROUP % synopsis->groups;
    /* In the first lap the bitmaps are still zero. Later, even a zero must overwrite the old
     * bits. */
    for (size_t cell = 0; cell < rows * cells; cell++, group += synopsis->groups)
        if (synopsis->staged[cell] || number / GROUP >= synopsis->groups)
            *group = synopsis->staged[cell];
    cms_zero((uint8_t *)synopsis->staged, rows * cells * sizeof *synopsis->staged);
}

void cms_closed_catch_up(const cms_block *block) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    cms_synopsis *synopsis = block->synopsis;
    size_t lag = synopsis ? lag_of(block) : 0;
    if (lag == block->ring_length) {
        if (!is_time_to_build(synopsis, block))
            return;
        if (synopsis->sums)
            cms_zero((uint8_t *)synopsis->sums, synopsis->size);
        else if (!allocate(synopsis, block))
            return;
        synopsis->slices_taken = 0;
        synopsis->mark.position = (uint32_t)cms_newest_position(block) + 1; /* the oldest slice */
        lag--;
    }
    /* In the first lap an empty slice costs almost nothing, so the loop goes on past those. */
    for (bool was_quick = true; lag && was_quick;) {
        const cms_slice *slice = cms_slice_aged(block, lag--);
        was_quick = !slice->used && synopsis->slices_taken < block->ring_length;
        add_to_synopsis(synopsis, block, slice);
        synopsis->mark = (cms_mark){cms_control_of(block)->generation - (uint32_t)lag,
                                    (synopsis->mark.position + 1) % block->ring_length};
    }
}

void cms_synopsis_free(cms_synopsis *synopsis) {
    free(synopsis->sums);
    synopsis->sums = NULL;
    synopsis->size = 0;
}

const uint32_t *cms_closed_bounds(const cms_block *block) {
    return lag_of(block) == 0 ? block->synopsis->sums : NULL;
}

void cms_closed_prefetch(const cms_block *block, const cms_cells *cells, size_t i) {
    const cms_synopsis *synopsis = block->synopsis;
    if (!cms_is_long(block) || lag_of(block))
        return;
    for (size_t row = 0; row < block->rows.depth; row++) {
        size_t cell = row * synopsis->row_cells + cms_cell_of(cells + row, i);
        __builtin_prefetch(synopsis->staged + cell);
        __builtin_prefetch(synopsis->bitmaps + cell * synopsis->groups);
        __builtin_prefetch(synopsis->bitmaps + (cell + 1) * synopsis->groups - 1);
    }
}

/* Of the slices that the synopsis covers, lists the tables in which all the key's cells are above
 * zero. Returns how many there are. */
CMS_OUT_OF_LINE size_t list_possible_tables(const cms_block *block, const cms_location *location,
                                            size_t lag, const uint8_t **tables) {
    const cms_synopsis *synopsis = block->synopsis;
    const size_t groups = synopsis->groups, bits = groups * GROUP,
                 next = synopsis->slices_taken % bits;
    uint64_t mixed = cms_mix(location->digest);
    uint16_t in_all[CMS_MAX_SLICES / GROUP + 2], in_any = 1, in_staged = UINT16_MAX;
    memset(in_all, 0xff, sizeof in_all);
    in_all[next / GROUP] = 0;
    /* Rows are read in pairs, so that their cache misses overlap. The first pair often rules out
     * every slice. */
    for (size_t row = 0; (in_any || row % 2) && row < block->rows.depth; row++) {
        size_t cell =
            row * synopsis->row_cells + cms_packed_next_cell(location->columns[row], &mixed);
        in_any = in_staged &= synopsis->staged[cell];
        for (size_t group = 0; group < groups; group++)
            in_any |= in_all[group] &= synopsis->bitmaps[cell * groups + group];
    }
    in_all[next / GROUP] = in_staged;
    size_t count = 0;
    for (size_t group = 0; in_any && group < groups; group++)
        for (unsigned left = in_all[group]; left; left &= left - 1) {
            size_t bit = group * GROUP + __builtin_ctz(left); /* the newest is just before `next` */
            size_t age = lag + 1 + (next + bits - 1 - bit) % bits;
            if (age < block->ring_length)
                tables[count++] = cms_table_of(cms_slice_aged(block, age));
        }
    return count;
}

CMS_OUT_OF_LINE uint64_t compute_estimate(const cms_block *block, const cms_location *location,
                                          bool writing) {
    const uint8_t *tables[CMS_MAX_SLICES];
    size_t closed = block->ring_length - 1, lag = cms_is_long(block) ? lag_of(block) : closed;
    size_t count = lag < closed ? list_possible_tables(block, location, lag, tables) : 0;
    for (size_t age = cms_min(lag, closed); age > 0; age--) {
        const cms_slice *slice = cms_slice_aged(block, age);
        tables[count] = cms_table_of(slice);
        count += slice->used != 0;
    }
    cms_synopsis *synopsis = block->synopsis;
    /* These reads count towards a rebuild. The count stops at 1, for `is_time_to_build` to end. */
    if (writing && synopsis && synopsis->reads_to_wait)
        synopsis->reads_to_wait -= cms_min(count, synopsis->reads_to_wait - 1);
    /* With no lag, the bitmaps have shown that the key's estimate is above zero in every table. */
    return count ? block->rows.ops.estimate_each(&block->rows, tables, count, location, !lag) : 0;
}

/* The cache of estimates is direct-mapped by digest. */
static Entry *entry_for(const cms_block *block, uint64_t digest) {
    uint32_t length = (uint32_t)cms_min(block->rows.table_size / sizeof(Entry), UINT32_MAX);
    return (Entry *)cms_closed_sum(block) + cms_column(digest, 1, length);
}

bool cms_closed_should_cache(const cms_block *block, uint64_t digest) {
    static _Thread_local unsigned misses;
    const Entry *entry = entry_for(block, digest);
    return entry->generation != cms_control_of(block)->generation || !entry->digest ||
           (entry->digest != digest && ++misses % MISSES_PER_EVICTION == 0);
}

uint64_t cms_closed_estimate(const cms_block *block, const cms_location *location, bool writing) {
    CMS_ASSERT_HELD(block->lock, writing ? CMS_WRITE : CMS_READ);
    if (!block->caches_estimates)
        return compute_estimate(block, location, writing);
    uint32_t generation = cms_control_of(block)->generation;
    Entry *entry = entry_for(block, location->digest);
    if (entry->digest == location->digest && entry->generation == generation)
        return entry->estimate;
    uint64_t estimate = compute_estimate(block, location, writing);
    if (writing && estimate <= UINT32_MAX)
        *entry = (Entry){location->digest, generation, (uint32_t)estimate};
    return estimate;
}

typedef struct {
    uint64_t digest;
    uint32_t generation;
    uint16_t estimates[MOST_CLOSED];
} History;

void cms_cached_history(const cms_block *block, const cms_location *location, uint64_t *history) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    const cms_rows *rows = &block->rows;
    size_t closed = block->ring_length - 1, length = block->histories_size / sizeof(History);
    if (!length || closed > MOST_CLOSED) {
        cms_history(block, location, history);
        return;
    }
    History *entry =
        (History *)block->histories + cms_column(location->digest, 1, (uint32_t)length);
    History fresh = {location->digest, cms_control_of(block)->generation, {0}};
    __builtin_prefetch(entry); /* so that its cache miss overlaps those of the counters */
    history[closed] = rows->ops.estimate(rows, cms_table_of(cms_newest_slice(block)), location);
    if (entry->digest == fresh.digest && entry->generation == fresh.generation) {
        for (size_t number = 0; number < closed; number++)
            history[number] = entry->estimates[number];
        return;
    }
    cms_history(block, location, history);
    for (size_t number = 0; number < closed; number++) {
        if (history[number] > UINT16_MAX)
            return;
        fresh.estimates[number] = (uint16_t)history[number];
    }
    *entry = fresh;
}

static void add_to_sum(const cms_block *block, const cms_slice *slice) {
    if (slice->used)
        cms_add_counters(&block->rows, cms_closed_sum(block), false, cms_table_of(slice),
                         block->rows.table_size);
}

void cms_closed_rebuild(const cms_block *block) {
    cms_closed_invalidate(block);
    if (!cms_has_sum(block))
        return;
    cms_zero(cms_closed_sum(block), block->rows.table_size);
    for (size_t age = 1; age < block->ring_length; age++)
        add_to_sum(block, cms_slice_aged(block, age));
}

void cms_closed_copy(const cms_block *into, const cms_block *from) {
    if (cms_has_sum(from))
        cms_add_counters(&from->rows, cms_closed_sum(into), true, cms_closed_sum(from),
                         from->rows.table_size);
}

void cms_closed_rotate(const cms_block *block, const cms_slice *closing, cms_slice *expiring) {
    cms_closed_invalidate(block);
    if (!cms_has_sum(block))
        return;
    const cms_rows *rows = &block->rows;
    uint8_t *sum = cms_closed_sum(block), *expired = cms_table_of(expiring);
    add_to_sum(block, closing);
    if (!expiring->used)
        return;
    FOR_USED_PAGES (expired, rows->table_size)
        rows->ops.expire(sum + at, expired + at, span, cms_table_of(cms_slice_at(block, 0)) + at,
                         block->slice_size, block->ring_length);
}

/* When the generation wraps round, old entries could match it again, so they are cleared. */
void cms_closed_invalidate(const cms_block *block) {
    if ((block->caches_estimates || block->synopsis) && ++cms_control_of(block)->generation == 0)
        cms_closed_clear(block);
}

void cms_closed_clear(const cms_block *block) {
    if (block->caches_estimates)
        cms_zero(cms_closed_sum(block), block->rows.table_size);
}
