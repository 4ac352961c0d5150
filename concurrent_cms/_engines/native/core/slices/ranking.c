/* Ranks the candidates of all the slices for `top()`: `cms_rank`, which top.h declares. */
#include "closed.h"

#include <stdlib.h>

typedef struct {
    uint64_t estimate;
    const cms_candidate *candidate;
} Entry;

/* A min-heap of the heaviest entries so far. It starts full of entries whose estimate is 0. */
typedef struct {
    const cms_block *block;
    Entry *entries;
    size_t length;
} Heap;

static bool ranks_below(const cms_block *block, Entry a, Entry b) {
    if (a.estimate != b.estimate || !a.estimate)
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

/* The union of every slice's candidates, as parallel arrays with an element for each key.
 *
 * Where tables have no sum, an estimate over the ring reads every slice, so only a *shortlist* of
 * keys gets one: the candidates of the newest two slices (`is_recent`), the keys that weigh most in
 * the slices where they are candidates (`weights`), and the keys that are candidates most often
 * (`appearances`). locked/top.py is the definition.
 */
typedef struct {
    size_t length, capacity;
    uint64_t *weights, *appearances, *is_recent, *digests;
    uint64_t *numbers; /* a hash index by digest: a key's number plus one, or 0 */
    const cms_candidate **candidates;
} Union;

static uint64_t *home_of(const Union *all, uint64_t digest) {
    return all->numbers + cms_column(cms_mix(digest), 1, (uint32_t)(2 * all->capacity + 1));
}

/* Returns the key's number in the union, and adds the key if it is new. */
static size_t number_in(Union *all, const cms_candidate *candidate, uint64_t digest) {
    uint64_t *slot = home_of(all, digest);
    while (*slot && all->digests[*slot - 1] != digest)
        slot = slot < all->numbers + 2 * all->capacity ? slot + 1 : all->numbers;
    if (!*slot) {
        all->candidates[all->length] = candidate;
        all->digests[all->length] = digest;
        *slot = ++all->length;
    }
    return (size_t)*slot - 1;
}

/* Fills the union, oldest slice first, so that a key is reported in the form in which it was first
 * added. A long ring does not fit in the processor's cache, so each slice's index entries are
 * prefetched together. */
static void gather(const cms_block *block, Union *all, bool weighing) {
    const cms_rows *rows = &block->rows;
    size_t left = all->capacity;
    for (size_t age = block->ring_length; age-- > 0;) {
        const cms_slice *slice = cms_slice_aged(block, age);
        const cms_weight *cached = cms_closed_weights(block, age);
        size_t count = cms_min(cms_top_count(block, slice), left);
        left -= count;
        for (size_t i = 0; cms_is_long(block) && i < count; i++)
            __builtin_prefetch(home_of(all, cached ? cached[i].digest
                                                   : cms_top_candidate(block, slice, i)->digest));
        for (size_t i = 0; i < count; i++) {
            const cms_candidate *candidate = cms_top_candidate(block, slice, i);
            cms_weight one = cached     ? cached[i]
                             : weighing ? cms_top_weigh(block, slice, candidate)
                                        : (cms_weight){candidate->digest, 0};
            size_t number = number_in(all, candidate, one.digest);
            all->weights[number] =
                cms_min(all->weights[number] + one.in_slice, rows->ops.max_count);
            all->appearances[number]++;
            all->is_recent[number] = age < 2;
        }
    }
}

static bool fill_heap(Heap *heap) {
    const cms_block *block = heap->block;
    size_t room = 0;
    for (size_t position = 0; position < block->ring_length; position++)
        room += cms_top_count(block, cms_slice_at(block, position));
    uint64_t *words = calloc(7 * room + 1, sizeof *words);
    if (!words)
        return false;
    Union all = {.capacity = room,
                 .weights = words,
                 .appearances = words + room,
                 .is_recent = words + 2 * room,
                 .digests = words + 3 * room,
                 .candidates = (const cms_candidate **)(words + 4 * room),
                 .numbers = words + 5 * room};
    bool has_shortlist = !cms_has_sum(block) && block->ring_length > 2;
    gather(block, &all, has_shortlist);
    if (has_shortlist) {
        cms_flag_heaviest(all.weights, all.length, block->keep);
        cms_flag_heaviest(all.appearances, all.length, block->keep);
    }
    for (size_t number = 0; number < all.length; number++) {
        if (!(all.weights[number] || all.appearances[number] || all.is_recent[number]))
            continue;
        cms_location location;
        cms_top_locate(block, all.candidates[number], &location);
        Entry entry = {cms_estimate(block, &location, false), all.candidates[number]};
        if (ranks_below(block, heap->entries[0], entry))
            replace_root(heap, entry);
    }
    free(words);
    return true;
}

ptrdiff_t cms_rank(const cms_block *block, size_t most, uint8_t **exported, uint64_t *estimates) {
    Heap heap = {block, calloc(most + 1, sizeof(Entry)), most};
    if (!heap.entries || (most && !fill_heap(&heap))) {
        free(heap.entries);
        return -1;
    }
    size_t count = 0;
    while (heap.length--) { /* a heapsort: each root goes to the end */
        Entry lightest = heap.entries[0];
        replace_root(&heap, heap.entries[heap.length]);
        heap.entries[heap.length] = lightest;
        count += lightest.estimate != 0;
    }
    *exported = cms_top_export_head(*exported, 0, count);
    for (size_t rank = 0; rank < count; rank++) {
        *exported = cms_top_export(block, heap.entries[rank].candidate, *exported);
        estimates[rank] = heap.entries[rank].estimate;
    }
    free(heap.entries);
    return (ptrdiff_t)count;
}
