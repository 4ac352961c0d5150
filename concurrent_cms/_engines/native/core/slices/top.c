#include "top.h"

#include "tables.h"

/* Shared files depend on these, and so does _model/candidates.py. */
CMS_ASSERT_SIZE(cms_candidate, 16);
CMS_ASSERT_FIELD(cms_candidate, digest, 0, 8);
CMS_ASSERT_FIELD(cms_candidate, key_size, 8, 2);
CMS_ASSERT_FIELD(cms_candidate, form_count, 10, 2);
CMS_ASSERT_FIELD(cms_candidate, whole, 12, 4);

/* An exported head is a floor and a count. An exported record starts as a candidate does. */
enum { EXPORTED_HEAD = 12, EXPORTED_RECORD = offsetof(cms_candidate, whole) };

size_t cms_top_count(const cms_block *block, const cms_slice *slice) {
    return cms_min(slice->candidate_count, 2 * block->keep);
}

cms_candidate *cms_top_candidate(const cms_block *block, const cms_slice *slice, size_t number) {
    return (cms_candidate *)((uint8_t *)slice + block->top.candidates_offset +
                             number * block->top.candidate_size);
}

static uint32_t *columns_of(const cms_candidate *candidate) { return (uint32_t *)(candidate + 1); }

static uint8_t *label_of(const cms_block *block, const cms_candidate *candidate) {
    return (uint8_t *)(columns_of(candidate) + block->rows.depth);
}

/* Open addressing by digest. An entry is a candidate's number plus one, or 0. */
static uint64_t *index_of(const cms_block *block, const cms_slice *slice) {
    return (uint64_t *)((uint8_t *)slice + block->top.index_offset);
}

/* The free index entry where `digest` belongs, or NULL if it is there already. */
static uint64_t *vacancy_for(const cms_block *block, const cms_slice *slice, uint64_t digest) {
    uint64_t *index = index_of(block, slice);
    for (size_t probe = 0; probe < block->top.index_length; probe++) {
        uint64_t *entry = index + ((digest + probe) & (block->top.index_length - 1));
        uint64_t number = *(volatile uint64_t *)entry - 1;
        if (number >= 2 * block->keep)
            return entry;
        if (cms_top_candidate(block, slice, number)->digest == digest)
            break;
    }
    return NULL;
}

static void read_columns(const cms_block *block, const uint8_t *columns, cms_location *out) {
    memcpy(out->columns, columns, block->rows.depth * sizeof(uint32_t));
    cms_in_order(); /* or the check might be made on a second reading */
    for (size_t row = 0; row < block->rows.depth; row++)
        out->columns[row] = out->columns[row] < block->rows.width ? out->columns[row] : 0;
}

void cms_top_locate(const cms_block *block, const cms_candidate *candidate, cms_location *out) {
    out->digest = candidate->digest;
    read_columns(block, (uint8_t *)columns_of(candidate), out);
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
    cms_in_order();
    candidate->digest = location->digest;
    candidate->key_size = (uint16_t)cms_min(key->size, CMS_LABEL_SIZE + 1);
    candidate->form_count = (uint16_t)form_count;
    memcpy(columns_of(candidate), location->columns, block->rows.depth * sizeof(uint32_t));
    memcpy(label, key->bytes, cms_min(key->size, CMS_LABEL_SIZE));
    memcpy(label + CMS_LABEL_SIZE, key->forms, form_count);
    cms_in_order();
    candidate->whole = 1;
    cms_in_order();
}

static void clear_index(const cms_block *block, cms_slice *slice) {
    cms_zero((uint8_t *)index_of(block, slice), block->top.index_length * sizeof(uint64_t));
}

/* Drops half-written and repeated candidates, and rebuilds the index. */
static bool repair(const cms_block *block, cms_slice *slice) {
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
    cms_in_order();
    if (slice->candidate_count != kept)
        slice->candidate_count = (uint32_t)kept;
    return kept || slice->floor;
}

static size_t count_above(const uint64_t *values, size_t count, uint64_t bar) {
    size_t above = 0;
    for (size_t i = 0; i < count; i++)
        above += values[i] > bar;
    return above;
}

/* Bisects on the value: no allocation, no reordering, and no bad case. */
static uint64_t nth_largest(const uint64_t *values, size_t count, size_t nth) {
    uint64_t low = UINT64_MAX, high = 0;
    for (size_t i = 0; i < count; i++) {
        low = values[i] < low ? values[i] : low;
        high = values[i] > high ? values[i] : high;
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

uint64_t cms_mark_heaviest(uint64_t *values, size_t count, size_t most) {
    uint64_t least = nth_largest(values, count, most);
    size_t room_for_ties = most - count_above(values, count, least);
    for (size_t i = 0; i < count; i++) {
        bool wins_a_tie = values[i] == least && room_for_ties > 0;
        room_for_ties -= wins_a_tie;
        values[i] = values[i] > least || wins_a_tie;
    }
    return least;
}

/* Keeps the heavier half of a full slice. */
static void prune(const cms_block *block, cms_slice *slice) {
    size_t count = 2 * block->keep, each = cms_has_window(block) ? block->keep / 2 : block->keep;
    /* Borrowed: the index is rebuilt below. */
    uint64_t *in_slice = index_of(block, slice), *in_window = in_slice + count;
    for (size_t number = 0; number < count; number++) {
        cms_location location;
        cms_top_locate(block, cms_top_candidate(block, slice, number), &location);
        in_slice[number] = block->rows.ops.estimate(&block->rows, cms_table_of(slice), &location);
        in_window[number] = cms_has_window(block) ? cms_estimate(block, &location, true) : 0;
    }
    cms_store_whole(&slice->floor, cms_mark_heaviest(in_slice, count, each));
    if (cms_has_window(block))
        slice->window_floor = cms_mark_heaviest(in_window, count, each);
    for (size_t number = 0; number < count; number++)
        if (!in_slice[number] && !in_window[number])
            cms_top_candidate(block, slice, number)->whole = 0;
    repair(block, slice);
}

bool cms_leads_window(const cms_block *block, const cms_location *location, uint64_t in_newest) {
    uint64_t floor = cms_newest_slice(block)->window_floor;
    return cms_window_estimate(block, location, in_newest, true) > floor;
}

void cms_top_admit(const cms_block *block, cms_slice *slice, const cms_location *location,
                   const cms_key *key) {
    uint64_t *entry = vacancy_for(block, slice, location->digest);
    if (entry && cms_top_count(block, slice) == 2 * block->keep) {
        prune(block, slice);
        entry = vacancy_for(block, slice, location->digest);
    }
    size_t number = cms_top_count(block, slice);
    if (!entry || number == 2 * block->keep)
        return;
    write_candidate(block, cms_top_candidate(block, slice, number), location, key);
    slice->candidate_count = (uint32_t)(number + 1);
    *entry = number + 1;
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

size_t cms_top_exported_size(const cms_block *block, size_t count) {
    return EXPORTED_HEAD + count * block->top.candidate_size;
}

static uint64_t plan(cms_block *block, uint64_t offset) {
    uint64_t capacity = 2 * block->keep, index_length = 8;
    while (index_length < 2 * capacity)
        index_length *= 2;
    uint64_t index_size = index_length * sizeof(uint64_t);
    block->top.index_offset = (size_t)offset;
    block->top.index_length = (size_t)index_length;
    block->top.candidates_offset = (size_t)(offset + index_size);
    block->top.candidate_size =
        (size_t)cms_whole_lines(sizeof(cms_candidate) + block->rows.depth * sizeof(uint32_t) +
                                CMS_LABEL_SIZE + CMS_MAX_FORMS);
    return index_size + capacity * block->top.candidate_size;
}

/* Candidates past the count are never read. */
static void clear(const cms_block *block, cms_slice *slice) {
    slice->candidate_count = 0;
    slice->floor = slice->window_floor = 0;
    clear_index(block, slice);
}

static void raise_floor(cms_slice *slice, uint64_t floor) {
    if (floor > slice->floor)
        cms_store_whole(&slice->floor, floor);
}

static void merge(const cms_block *block, cms_slice *into, bool empty, const cms_slice *from) {
    (void)empty;
    for (size_t number = 0; number < cms_top_count(block, from); number++) {
        const cms_candidate *candidate = cms_top_candidate(block, from, number);
        cms_location location;
        cms_top_locate(block, candidate, &location);
        cms_key key = cms_top_key(block, candidate);
        cms_top_admit(block, into, &location, &key);
    }
    raise_floor(into, from->floor);
}

static uint64_t most_exported(const cms_block *block) {
    return cms_top_exported_size(block, 2 * block->keep);
}

static size_t export(const cms_block *block, const cms_slice *slice, uint8_t *out) {
    size_t count = cms_top_count(block, slice);
    uint8_t *end = cms_top_export_head(out, slice->floor, count);
    for (size_t number = 0; number < count; number++)
        end = cms_top_export(block, cms_top_candidate(block, slice, number), end);
    return (size_t)(end - out);
}

static void merge_exported(const cms_block *block, cms_slice *into, bool empty, cms_bytes from) {
    (void)empty;
    if (from.size < EXPORTED_HEAD)
        return;
    size_t label_offset = EXPORTED_RECORD + block->rows.depth * sizeof(uint32_t);
    for (size_t at = EXPORTED_HEAD; from.size - at >= label_offset;) {
        cms_candidate head;
        memcpy(&head, from.data + at, EXPORTED_RECORD);
        cms_location location = {.digest = head.digest};
        read_columns(block, from.data + at + EXPORTED_RECORD, &location);
        size_t label_size = cms_min(head.key_size, CMS_LABEL_SIZE);
        const uint8_t *label = from.data + at + label_offset;
        at += label_offset + label_size + head.form_count;
        if (at > from.size)
            break;
        cms_top_admit(block, into, &location,
                      &(cms_key){label, head.key_size, label + label_size, head.form_count});
    }
    raise_floor(into, cms_load(from.data, sizeof(uint64_t)));
}

const cms_part cms_top_part = {plan, clear, merge, most_exported, export, merge_exported, repair};
