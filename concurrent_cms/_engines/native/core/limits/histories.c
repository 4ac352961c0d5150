#include "histories.h"

#include "../slices/tables.h"

enum { MOST_CLOSED = 10 };

typedef struct {
    uint64_t digest;
    uint32_t generation;
    uint16_t estimates[MOST_CLOSED];
} Note;

void cms_recall_history(const cms_block *block, const cms_location *location, uint64_t *history) {
    const cms_rows *rows = &block->rows;
    size_t closed = block->ring_length - 1, length = block->histories_size / sizeof(Note);
    if (!length || closed > MOST_CLOSED) {
        cms_history(block, location, history);
        return;
    }
    Note *note = (Note *)block->histories + cms_column(location->digest, 1, (uint32_t)length);
    Note fresh = {location->digest, cms_control_of(block)->generation, {0}};
    __builtin_prefetch(note); /* so that its miss overlaps those of the counters */
    history[closed] = rows->ops.estimate(rows, cms_table_of(cms_newest_slice(block)), location);
    if (note->digest == fresh.digest && note->generation == fresh.generation) {
        for (size_t number = 0; number < closed; number++)
            history[number] = note->estimates[number];
        return;
    }
    cms_history(block, location, history);
    for (size_t number = 0; number < closed; number++) {
        if (history[number] > UINT16_MAX)
            return;
        fresh.estimates[number] = (uint16_t)history[number];
    }
    *note = fresh;
}
