/* Admits, prunes, merges and exports the candidates of one slice. top.h has the algorithm.
 *
 * After a slice's counters come a hash index of its candidates, and then their fixed-size records.
 */
#include "top.h"

#include "../layouts/packed.h"
#include "closed.h"

/* The fields of a slice's head that belong to top keys. This overlays `cms_slice`. */
typedef struct {
    uint64_t : 64;
    uint64_t floor; /* a key whose estimate is no higher does not become a candidate */
    volatile uint32_t count, used_by_the_slice;
    uint64_t window_floor; /* the same for the estimate over the window; only a hint */
} Head;

/* Shared files depend on this layout, and so does _model/candidates.py. */
CMS_ASSERT_FIELD(Head, floor, 8, 8);
CMS_ASSERT_FIELD(Head, count, 16, 4);
CMS_ASSERT_FIELD(Head, window_floor, 24, 8);
CMS_ASSERT_SIZE(cms_candidate, 16);
CMS_ASSERT_FIELD(cms_candidate, digest, 0, 8);
CMS_ASSERT_FIELD(cms_candidate, key_size, 8, 2);
CMS_ASSERT_FIELD(cms_candidate, form_count, 10, 2);
CMS_ASSERT_FIELD(cms_candidate, whole, 12, 4);

/* An exported head is a floor and a count. An exported record starts as a candidate does. */
enum { EXPORTED_HEAD = 12, EXPORTED_RECORD = offsetof(cms_candidate, whole) };

static Head *head_of(const cms_slice *slice) { return (Head *)slice; }

/* The index is probed linearly by digest. An entry is a candidate's number plus one, or 0 if
 * vacant. */
static uint64_t *index_of(const cms_block *block, const cms_slice *slice) {
    return (uint64_t *)(cms_table_of(slice) + block->rows.table_size);
}

/* The least power of two that keeps the index at most half full. */
static size_t index_length(const cms_block *block) {
    return (size_t)2 << (31 - __builtin_clz(4 * block->keep - 1));
}

static size_t index_size(const cms_block *block) { return index_length(block) * sizeof(uint64_t); }

static size_t candidate_size(const cms_block *block) {
    return (size_t)cms_whole_lines(sizeof(cms_candidate) + block->rows.depth * sizeof(uint32_t) +
                                   CMS_LABEL_SIZE + CMS_MAX_FORMS);
}

bool cms_top_is_damaged(const cms_block *block, const cms_slice *slice) {
    return head_of(slice)->count > 2 * block->keep;
}

size_t cms_top_count(const cms_block *block, const cms_slice *slice) {
    return cms_min(head_of(slice)->count, 2 * block->keep);
}

cms_candidate *cms_top_candidate(const cms_block *block, const cms_slice *slice, size_t number) {
    uint8_t *first = (uint8_t *)(index_of(block, slice) + index_length(block));
    return (cms_candidate *)(first + number * candidate_size(block));
}

static uint8_t *label_of(const cms_block *block, const cms_candidate *candidate) {
    return (uint8_t *)(candidate + 1) + block->rows.depth * sizeof(uint32_t);
}

/* Returns the vacant index entry where `digest` belongs, or NULL if it is already a candidate's. */
static uint64_t *vacancy_for(const cms_block *block, const cms_slice *slice, uint64_t digest) {
    uint64_t *index = index_of(block, slice);
    for (size_t probe = 0; probe < index_length(block); probe++) {
        uint64_t *entry = index + ((digest + probe) & (index_length(block) - 1));
        uint64_t number = *(volatile uint64_t *)entry - 1;
        if (number >= 2 * block->keep)
            return entry;
        if (cms_top_candidate(block, slice, number)->digest == digest)
            break;
    }
    return NULL;
}

void cms_top_locate(const cms_block *block, const cms_candidate *candidate, cms_location *out) {
    out->digest = candidate->digest;
    cms_read_columns(block, (uint8_t *)(candidate + 1), out);
}

cms_weight cms_top_weigh(const cms_block *block, const cms_slice *slice, const cms_candidate *one) {
    cms_location key;
    cms_top_locate(block, one, &key);
    return (cms_weight){key.digest,
                        block->rows.ops.estimate(&block->rows, cms_table_of(slice), &key)};
}

cms_key cms_top_key(const cms_block *block, const cms_candidate *candidate) {
    const uint8_t *label = label_of(block, candidate);
    return (cms_key){label, cms_min(candidate->key_size, CMS_LABEL_SIZE + 1),
                     label + CMS_LABEL_SIZE, cms_min(candidate->form_count, CMS_MAX_FORMS)};
}

static void write_candidate(const cms_block *block, cms_candidate *candidate,
                            const cms_location *location, const cms_key *key) {
    uint8_t *label = label_of(block, candidate);
    size_t form_count = cms_min(key->form_count, CMS_MAX_FORMS);
    candidate->whole = 0;
    cms_compiler_barrier();
    candidate->digest = location->digest;
    candidate->key_size = (uint16_t)cms_min(key->size, CMS_LABEL_SIZE + 1);
    candidate->form_count = (uint16_t)form_count;
    memcpy(candidate + 1, location->columns, block->rows.depth * sizeof(uint32_t));
    memcpy(label, cms_label_of(key), cms_min(key->size, CMS_LABEL_SIZE));
    memcpy(label + CMS_LABEL_SIZE, key->forms, form_count);
    cms_compiler_barrier();
    candidate->whole = 1;
    cms_compiler_barrier();
}

static void clear_index(const cms_block *block, cms_slice *slice) {
    cms_zero((uint8_t *)index_of(block, slice), index_size(block));
}

/* Drops half-written and repeated candidates, and rebuilds the index. */
bool cms_top_repair(const cms_block *block, cms_slice *slice) {
    clear_index(block, slice);
    size_t count = cms_top_count(block, slice), kept = 0;
    for (size_t number = 0; number < count; number++) {
        cms_candidate *candidate = cms_top_candidate(block, slice, number);
        uint64_t *entry = candidate->whole ? vacancy_for(block, slice, candidate->digest) : NULL;
        if (!entry)
            continue;
        if (kept != number) {
            cms_location location;
            cms_top_locate(block, candidate, &location);
            cms_key key = cms_top_key(block, candidate);
            write_candidate(block, cms_top_candidate(block, slice, kept), &location, &key);
        }
        *entry = ++kept;
    }
    cms_compiler_barrier();
    if (head_of(slice)->count != kept)
        head_of(slice)->count = (uint32_t)kept;
    return kept || head_of(slice)->floor;
}

static size_t count_above(const uint64_t *values, size_t count, uint64_t bar) {
    size_t above = 0;
    for (size_t i = 0; i < count; i++)
        above += values[i] > bar;
    return above;
}

/* Binary search over the range of values. It allocates nothing, leaves the array in order, and has
 * no quadratic worst case. */
static uint64_t nth_largest(const uint64_t *values, size_t count, size_t nth) {
    uint64_t low = UINT64_MAX, high = 0;
    for (size_t i = 0; i < count; i++) {
        low = cms_min(values[i], low);
        high = cms_max(values[i], high);
    }
    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (count_above(values, count, middle) >= nth)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t cms_flag_heaviest(uint64_t *values, size_t count, size_t most) {
    uint64_t least = nth_largest(values, count, most);
    size_t room_for_ties = most - count_above(values, count, least);
    for (size_t i = 0; i < count; i++) {
        bool wins_a_tie = values[i] == least && room_for_ties > 0;
        room_for_ties -= wins_a_tie;
        values[i] = values[i] > least || wins_a_tie;
    }
    return least;
}

/* Drops at least half of a full slice's candidates, and sets the new floors. */
static void prune(const cms_block *block, cms_slice *slice) {
    size_t count = 2 * block->keep, each = cms_has_window(block) ? block->keep / 2 : block->keep;
    /* The index serves as scratch space, since `cms_top_repair` rebuilds it below. */
    uint64_t *in_slice = index_of(block, slice), *in_window = in_slice + count;
    for (size_t number = 0; number < count; number++) {
        cms_location location;
        cms_top_locate(block, cms_top_candidate(block, slice, number), &location);
        in_slice[number] = block->rows.ops.estimate(&block->rows, cms_table_of(slice), &location);
        in_window[number] = cms_has_window(block) ? cms_estimate(block, &location, true) : 0;
    }
    cms_store_atomic(&head_of(slice)->floor, cms_flag_heaviest(in_slice, count, each));
    if (cms_has_window(block))
        head_of(slice)->window_floor = cms_flag_heaviest(in_window, count, each);
    for (size_t number = 0; number < count; number++)
        if (!in_slice[number] && !in_window[number])
            cms_top_candidate(block, slice, number)->whole = 0;
    cms_top_repair(block, slice);
}

/* Makes the key a candidate, unless it already is. Returns true if making room took a prune. */
static bool admit(const cms_block *block, cms_slice *slice, const cms_location *location,
                  const cms_key *key) {
    uint64_t *entry = vacancy_for(block, slice, location->digest);
    bool is_full = entry && cms_top_count(block, slice) == 2 * block->keep;
    if (is_full) {
        prune(block, slice);
        entry = vacancy_for(block, slice, location->digest);
    }
    size_t number = cms_top_count(block, slice);
    if (entry && number < 2 * block->keep) {
        write_candidate(block, cms_top_candidate(block, slice, number), location, key);
        head_of(slice)->count = (uint32_t)(number + 1);
        *entry = number + 1;
    }
    return is_full;
}

/* How high a key's estimate in this slice can be without passing the window's floor, given an upper
 * bound on its count in the closed slices. */
CMS_INLINE uint64_t headroom(const Head *head, uint32_t bound) {
    uint64_t floor = cms_min(head->window_floor, UINT32_MAX);
    return floor - cms_min(bound, floor);
}

/* Returns the key's estimate over the window. If the synopsis's bound shows that the key cannot
 * pass the window's floor, returns 0 instead, and saves reading the closed slices. */
CMS_OUT_OF_LINE uint64_t estimate_in_window(const cms_block *block, const Head *head,
                                            const cms_location *key, uint64_t in_slice) {
    const uint32_t *bounds = cms_closed_bounds(block);
    uint64_t mixed = cms_mix(key->digest);
    if (!bounds)
        cms_closed_catch_up(block);
    else if (in_slice <= headroom(head, bounds[cms_packed_next_cell(*key->columns, &mixed)]))
        return 0;
    return cms_window_estimate(block, key, in_slice, true);
}

bool cms_top_offer(const cms_block *block, const cms_location *location, const cms_key *key,
                   uint64_t in_slice, uint64_t in_window) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    cms_slice *slice = cms_newest_slice(block);
    const Head *head = head_of(slice);
    bool is_heavy = in_slice > head->floor;
    if (!is_heavy && cms_has_window(block) && in_window == CMS_NOT_KNOWN)
        in_window = estimate_in_window(block, head, location, in_slice);
    is_heavy |= cms_has_window(block) && in_window > head->window_floor;
    return is_heavy && admit(block, slice, location, key);
}

void cms_top_thresholds(const cms_block *block, const uint64_t *digests, const cms_cells *cells,
                        size_t first, size_t end, uint64_t *restrict thresholds) {
    const cms_slice *slice = cms_newest_slice(block);
    const Head head = *head_of(slice);
    const uint32_t *bounds = cms_closed_bounds(block);
    const volatile uint64_t *index = index_of(block, slice);
    const uint8_t *candidates = (uint8_t *)cms_top_candidate(block, slice, 0);
    size_t mask = index_length(block) - 1, size = candidate_size(block),
           count = cms_top_count(block, slice);
    uint64_t unbounded = cms_has_window(block) ? 0 : head.floor;
    for (size_t i = first; i < end; i++, thresholds++) {
        uint64_t room = bounds ? headroom(&head, bounds[cms_cell_of(cells, i)]) : unbounded;
        /* To avoid branches, only the key's first probe of the index is checked. A candidate that
         * lies further on gets an ordinary threshold, and its offer finds it. */
        uint64_t number = index[digests[i] & mask] - 1, is_used = -(uint64_t)(number < count);
        uint64_t digest = ((cms_candidate *)(candidates + (number & is_used) * size))->digest;
        *thresholds = cms_min(room, head.floor) | (is_used & -(uint64_t)(digest == digests[i]));
    }
}

void cms_top_halve(const cms_block *block) {
    for (size_t position = 0; position < block->ring_length; position++) {
        cms_slice *slice = cms_slice_at(block, position);
        if (slice->used) {
            cms_store_atomic(&head_of(slice)->floor, head_of(slice)->floor / 2);
            head_of(slice)->window_floor /= 2;
        }
    }
}

uint8_t *cms_top_export_head(uint8_t *out, uint64_t floor, size_t count) {
    return cms_put(cms_put(out, &floor, sizeof floor), &(uint32_t){(uint32_t)count},
                   sizeof(uint32_t));
}

uint8_t *cms_top_export(const cms_block *block, const cms_candidate *candidate, uint8_t *out) {
    cms_location location;
    cms_top_locate(block, candidate, &location);
    cms_key key = cms_top_key(block, candidate);
    cms_candidate head = {location.digest, (uint16_t)key.size, (uint16_t)key.form_count, 0};
    out = cms_put(out, &head, EXPORTED_RECORD);
    out = cms_put(out, location.columns, block->rows.depth * sizeof(uint32_t));
    return cms_put(cms_put(out, key.bytes, cms_min(key.size, CMS_LABEL_SIZE)), key.forms,
                   key.form_count);
}

uint64_t cms_top_size(const cms_block *block) {
    return block->keep ? index_size(block) + 2 * block->keep * candidate_size(block) : 0;
}

/* Records past the count are never read, so they need no zeroing. */
void cms_top_clear(const cms_block *block, cms_slice *slice) {
    head_of(slice)->count = 0;
    head_of(slice)->floor = head_of(slice)->window_floor = 0;
    clear_index(block, slice);
}

static void raise_floor(cms_slice *slice, uint64_t floor) {
    cms_store_atomic(&head_of(slice)->floor, cms_max(head_of(slice)->floor, floor));
}

void cms_top_merge(const cms_block *block, cms_slice *into, const cms_slice *from) {
    for (size_t number = 0; number < cms_top_count(block, from); number++) {
        const cms_candidate *candidate = cms_top_candidate(block, from, number);
        cms_location location;
        cms_top_locate(block, candidate, &location);
        cms_key key = cms_top_key(block, candidate);
        admit(block, into, &location, &key);
    }
    raise_floor(into, head_of(from)->floor);
}

size_t cms_top_export_slice(const cms_block *block, const cms_slice *slice, uint8_t *out) {
    size_t count = cms_top_count(block, slice);
    uint8_t *end = cms_top_export_head(out, head_of(slice)->floor, count);
    for (size_t number = 0; number < count; number++)
        end = cms_top_export(block, cms_top_candidate(block, slice, number), end);
    return (size_t)(end - out);
}

void cms_top_merge_exported(const cms_block *block, cms_slice *into, cms_bytes from) {
    if (from.size < EXPORTED_HEAD)
        return;
    size_t label_offset = EXPORTED_RECORD + block->rows.depth * sizeof(uint32_t);
    for (size_t at = EXPORTED_HEAD; from.size - at >= label_offset;) {
        cms_candidate head;
        memcpy(&head, from.data + at, EXPORTED_RECORD);
        cms_location location = {.digest = head.digest};
        cms_read_columns(block, from.data + at + EXPORTED_RECORD, &location);
        size_t label_size = cms_min(head.key_size, CMS_LABEL_SIZE);
        const uint8_t *label = from.data + at + label_offset;
        at += label_offset + label_size + head.form_count;
        if (at > from.size)
            break;
        admit(block, into, &location,
              &(cms_key){label, head.key_size, label + label_size, head.form_count});
    }
    raise_floor(into, cms_load(from.data, sizeof(uint64_t)));
}
