#include "ranking.h"

#include "tables.h"

#include <stdlib.h>

typedef struct {
    uint64_t estimate;
    const cms_candidate *candidate;
} Entry;

/* The lightest entry is at the root, where a heavier one can replace it. */
typedef struct {
    const cms_block *block;
    Entry *entries;
    size_t length, most;
} Heap;

static bool ranks_below(const cms_block *block, Entry a, Entry b) {
    if (a.estimate != b.estimate)
        return a.estimate < b.estimate;
    cms_key first = cms_top_key(block, a.candidate), second = cms_top_key(block, b.candidate);
    size_t first_size = cms_min(first.size, CMS_LABEL_SIZE);
    size_t second_size = cms_min(second.size, CMS_LABEL_SIZE);
    int order = memcmp(first.bytes, second.bytes, cms_min(first_size, second_size));
    if (order != 0 || first_size != second_size)
        return order != 0 ? order > 0 : first_size > second_size;
    return a.candidate->digest > b.candidate->digest;
}

static void replace_root(Heap *heap, Entry entry) {
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < heap->length; at = child) {
        child += child + 1 < heap->length &&
                 ranks_below(heap->block, heap->entries[child + 1], heap->entries[child]);
        if (!ranks_below(heap->block, heap->entries[child], entry))
            break;
        heap->entries[at] = heap->entries[child];
    }
    heap->entries[at] = entry;
}

static void offer(Heap *heap, Entry entry) {
    if (heap->length == heap->most) {
        if (ranks_below(heap->block, heap->entries[0], entry))
            replace_root(heap, entry);
        return;
    }
    size_t at = heap->length++;
    for (; at > 0 && ranks_below(heap->block, entry, heap->entries[(at - 1) / 2]);
         at = (at - 1) / 2)
        heap->entries[at] = heap->entries[(at - 1) / 2];
    heap->entries[at] = entry;
}

/* A set of digests, by open addressing. Its last entry stands for the digest 0. */
static bool is_new(uint64_t *seen, size_t length, uint64_t digest) {
    size_t at = digest ? (size_t)(digest * 0x9e3779b97f4a7c15 >> 32) % length : length;
    while (digest && seen[at] && seen[at] != digest)
        at = (at + 1) % length;
    bool absent = !seen[at];
    seen[at] = digest ? digest : 1;
    return absent;
}

/* The oldest slice goes first, so that a key comes back as it was first spelled. */
static bool offer_all(Heap *heap) {
    const cms_block *block = heap->block;
    size_t left = 0;
    for (size_t position = 0; position < block->ring_length; position++)
        left += cms_top_count(block, cms_slice_at(block, position));
    size_t length = 2 * left + 1;
    uint64_t *seen = calloc(length + 1, sizeof *seen);
    for (size_t age = block->ring_length; seen && age-- > 0;) {
        const cms_slice *slice = cms_slice_aged(block, age);
        size_t count = cms_min(cms_top_count(block, slice), left);
        left -= count;
        for (size_t number = 0; number < count; number++) {
            const cms_candidate *candidate = cms_top_candidate(block, slice, number);
            cms_location location;
            cms_top_locate(block, candidate, &location);
            uint64_t estimate =
                is_new(seen, length, location.digest) ? cms_estimate(block, &location, false) : 0;
            if (estimate)
                offer(heap, (Entry){estimate, candidate});
        }
    }
    bool offered = seen != NULL;
    free(seen);
    return offered;
}

ptrdiff_t cms_rank(const cms_block *block, size_t most, uint8_t **exported, uint64_t *estimates) {
    Heap heap = {block, malloc((most + 1) * sizeof(Entry)), 0, most};
    if (!heap.entries || (most && !offer_all(&heap))) {
        free(heap.entries);
        return -1;
    }
    size_t count = heap.length;
    while (heap.length > 1) { /* a heapsort: each root goes to the end */
        Entry lightest = heap.entries[0];
        heap.length--;
        replace_root(&heap, heap.entries[heap.length]);
        heap.entries[heap.length] = lightest;
    }
    *exported = cms_top_export_head(*exported, 0, count);
    for (size_t rank = 0; rank < count; rank++) {
        *exported = cms_top_export(block, heap.entries[rank].candidate, *exported);
        estimates[rank] = heap.entries[rank].estimate;
    }
    free(heap.entries);
    return (ptrdiff_t)count;
}
