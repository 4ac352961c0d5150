#include "memo.h"

enum { SLICES_AT_A_TIME = 32, MISSES_PER_EVICTION = 64 };

typedef struct {
    uint64_t digest;
    uint32_t generation, estimate;
} Entry;

/* Shared files depend on these. */
CMS_ASSERT_SIZE(Entry, 16);
CMS_ASSERT_FIELD(Entry, digest, 0, 8);
CMS_ASSERT_FIELD(Entry, generation, 8, 4);
CMS_ASSERT_FIELD(Entry, estimate, 12, 4);

static uint64_t work_out(const cms_block *block, const cms_location *location) {
    const cms_rows *rows = &block->rows;
    const cms_slice *newest = cms_newest_slice(block);
    uint64_t sum = 0;
    for (size_t position = 0; position < block->ring_length;) {
        const uint8_t *tables[SLICES_AT_A_TIME];
        size_t count = 0;
        for (; position < block->ring_length && count < SLICES_AT_A_TIME; position++) {
            const cms_slice *slice = cms_slice_at(block, position);
            tables[count] = cms_table_of(slice);
            count += slice != newest && slice->used;
        }
        sum += count ? rows->ops.estimate_each(rows, tables, count, location) : 0;
        sum = sum < rows->ops.max_count ? sum : rows->ops.max_count;
    }
    return sum;
}

static Entry *entry_for(const cms_block *block, uint64_t digest) {
    uint32_t length = (uint32_t)cms_min(block->rows.table_size / sizeof(Entry), UINT32_MAX);
    return (Entry *)cms_closed_sum(block) + cms_column(digest, 1, length);
}

bool cms_memo_wants(const cms_block *block, uint64_t digest) {
    static _Thread_local unsigned misses;
    const Entry *entry = entry_for(block, digest);
    return entry->generation != cms_control_of(block)->generation || !entry->digest ||
           (entry->digest != digest && ++misses % MISSES_PER_EVICTION == 0);
}

uint64_t cms_closed_estimate(const cms_block *block, const cms_location *location, bool writing) {
    if (!block->has_memo)
        return work_out(block, location);
    uint32_t generation = cms_control_of(block)->generation;
    Entry *entry = entry_for(block, location->digest);
    if (entry->digest == location->digest && entry->generation == generation)
        return entry->estimate;
    uint64_t estimate = work_out(block, location);
    if (writing && estimate <= UINT32_MAX)
        *entry = (Entry){location->digest, generation, (uint32_t)estimate};
    return estimate;
}

void cms_memo_forget(const cms_block *block) {
    if (block->has_memo && ++cms_control_of(block)->generation == 0)
        cms_memo_clear(block);
}

void cms_memo_clear(const cms_block *block) {
    if (block->has_memo)
        cms_zero(cms_closed_sum(block), block->rows.table_size);
}
