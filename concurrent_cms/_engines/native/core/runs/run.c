/* Hashes a run of keys, and adds or counts them: row by row, or key by key where order matters. */
#include "run.h"

#include "../slices/counts.h"

enum {
    KEYS_AHEAD = 8,              /* prefetch distance: the keys added during one cache miss */
    OFFERS_AHEAD = 2,            /* the same, for keys that must read the closed slices */
    THRESHOLDS = 64,             /* computed at a time; a prune wastes those not yet used */
    SMALL_TABLE = 256 << 10,     /* fits the L2 cache, so prefetching gains nothing */
    HUGE_TABLE = 32 << 20,       /* outgrows the last-level cache and the TLB */
    LARGEST_OWN_TABLE = 4 << 20, /* merging more would hold the lock for milliseconds */
};

static size_t columns_size(const cms_hasher *hasher) {
    return hasher->fnv ? hasher->depth * sizeof(uint32_t) : 0;
}

cms_key_words cms_keep_label(cms_labels *labels, const cms_hasher *hasher, const cms_key *key) {
    cms_label label = {(uint16_t)cms_min(key->size, CMS_LABEL_SIZE + 1),
                       (uint16_t)cms_min(key->form_count, CMS_MAX_FORMS)};
    uint8_t *end = cms_put(labels->data + labels->size, &label, sizeof label);
    cms_location location;
    if (hasher->fnv) {
        cms_locate_fnv(hasher, key->bytes, key->size, &location);
        end = cms_put(end, location.columns, columns_size(hasher));
    } else {
        location.digest = cms_siphash(hasher->seed, key->bytes, key->size);
    }
    end = cms_put(end, cms_label_of(key), cms_min(key->size, CMS_LABEL_SIZE));
    for (size_t form = 0; form < label.form_count; form++)
        *end++ = key->forms[form];
    cms_key_words words = {location.digest, CMS_ALREADY_HASHED | labels->size};
    labels->size = (size_t)(end - labels->data);
    return words;
}

static const uint8_t *label_of(const cms_run *run, cms_key_words words) {
    return words.last & CMS_ALREADY_HASHED ? run->labels.data + (words.last ^ CMS_ALREADY_HASHED)
                                           : NULL;
}

/* Recovers key `i` from its label, or if it has none, points into its words. */
static cms_key key_at(const cms_run *run, size_t i) {
    static const uint8_t plain = CMS_FORM_PLAIN;
    const cms_key_words *words = &run->words[i];
    const uint8_t *start = label_of(run, *words);
    if (!start) {
        size_t size = words->last >> 56;
        return (cms_key){(uint8_t *)words + (size < 8 ? 8 : 0), size, &plain, 1};
    }
    cms_label label;
    memcpy(&label, start, sizeof label);
    const uint8_t *bytes = start + sizeof label + columns_size(run->hasher);
    return (cms_key){bytes, label.key_size, bytes + cms_min(label.key_size, CMS_LABEL_SIZE),
                     label.form_count};
}

static void locate_by_fnv(cms_run *run, size_t i) {
    cms_location location;
    location.digest = run->words[i].first;
    const uint8_t *label = label_of(run, run->words[i]);
    cms_key key = key_at(run, i);
    if (label)
        memcpy(location.columns, label + sizeof(cms_label), columns_size(run->hasher));
    else
        cms_locate_fnv(run->hasher, key.bytes, key.size, &location);
    run->digests[i] = location.digest;
    for (size_t row = 0; row < run->hasher->depth; row++)
        run->cells[row].columns[i] = location.columns[row];
}

void cms_run_locate(cms_run *run, const cms_block *block) {
    const cms_hasher *hasher = run->hasher;
    const cms_counter_ops *ops = &block->rows.ops;
    for (size_t i = 0; hasher->fnv && i < run->length; i++)
        locate_by_fnv(run, i);
    if (!hasher->fnv && run->words)
        run->path->hash_words(hasher->seed, run->words, run->length, run->digests);
    if (block->registers || ops->places > 1)
        run->path->mix(run->digests, run->length, run->mixed);
    uint64_t multiplier = 1;
    for (size_t row = 0; row < hasher->depth; row++) {
        if (!hasher->fnv)
            run->path->columns(run->digests, run->length, hasher->row_constants[row], hasher->width,
                               run->cells[row].columns);
        if (ops->places > 1)
            run->path->columns(run->mixed, run->length, multiplier *= ops->place_multiplier,
                               (uint32_t)ops->places, run->cells[row].places);
    }
}

CMS_INLINE void prefetch_ahead(const cms_run *run, const cms_rows *rows, uint8_t *table, size_t i) {
    for (size_t row = 0; i + KEYS_AHEAD < run->length && row < rows->depth; row++)
        __builtin_prefetch(
            cms_counter_at(rows, table, row, run->cells[row].columns[i + KEYS_AHEAD]));
}

/* Adds key `i`, and offers it if it passes its threshold. Returns whether that caused a prune. */
CMS_INLINE bool add_key(const cms_run *run, const cms_block *block, uint8_t *table, size_t i,
                        uint64_t count, uint64_t threshold) {
    const cms_rows *rows = &block->rows;
    cms_location location;
    location.digest = run->digests[i];
    for (size_t row = 0; row < rows->depth; row++)
        location.columns[row] = run->cells[row].columns[i];
    uint64_t in_slice = (block->conservative ? rows->ops.add_conservative
                                             : rows->ops.add)(rows, table, &location, count);
    if (in_slice <= threshold)
        return false;
    cms_key key = key_at(run, i);
    return cms_top_offer(block, &location, &key, in_slice, CMS_NOT_KNOWN);
}

/* Adds the keys in order, for top keys or conservative update. Most keys change only their
 * counters, and the layout's `increment_until` loop adds those; the rest go through `add_key`. In a
 * large table the loop gets only a few keys at a time, because the processor would drop a longer
 * burst of prefetches. */
static void add_in_order(const cms_run *run, const cms_block *block, uint8_t *table,
                         const uint64_t *counts) {
    const cms_rows *rows = &block->rows;
    const bool has_loop = !counts && run->path->has_avx2 && rows->ops.increment_until;
    const bool is_large = rows->table_size > SMALL_TABLE;
    uint64_t thresholds[THRESHOLDS];
    memset(thresholds, 0xff, sizeof thresholds); /* without top keys, none needs an offer */
    for (size_t i = 0; i < run->length;) {
        const size_t first = i,
                     end = cms_min(i + (has_loop && is_large ? KEYS_AHEAD / 2 : THRESHOLDS),
                                   run->length);
        for (size_t key = first; has_loop && is_large && key < end; key++)
            prefetch_ahead(run, rows, table, key);
        if (block->keep)
            cms_top_thresholds(block, run->digests, run->cells, first, end, thresholds);
        for (bool has_pruned = false; i < end && !has_pruned; i++) {
            if (has_loop && thresholds[i - first])
                i = rows->ops.increment_until(rows, table, run->cells, thresholds + (i - first), i,
                                              end, block->conservative);
            else if (!has_loop && is_large)
                prefetch_ahead(run, rows, table, i);
            if (i == end)
                break;
            /* A threshold of 0 suggests a flood of new keys, so those to come will probably need
             * the closed slices too. */
            if (!thresholds[i - first] && i + OFFERS_AHEAD < run->length)
                cms_closed_prefetch(block, run->cells, i + OFFERS_AHEAD);
            uint64_t count = counts ? counts[i] : 1;
            has_pruned = count && add_key(run, block, table, i, count, thresholds[i - first]);
        }
    }
}

void cms_run_add(const cms_run *run, const cms_block *block, cms_slice *slice) {
    bool is_in_block = (uintptr_t)slice - (uintptr_t)block->memory < block->size;
    CMS_ASSERT_HELD(is_in_block ? block->lock : NULL, CMS_WRITE);
    const cms_rows *rows = &block->rows;
    const uint64_t *counts = run->has_counts ? run->counts : NULL;
    uint64_t total = cms_sum_of(counts, run->length);
    if (!total)
        return;
    if (is_in_block)
        cms_closed_catch_up(block);
    cms_raise_total(slice, total);
    uint8_t *table = cms_table_of(slice), *registers = cms_registers_of(block, slice);
    for (size_t i = 0, length = block->registers ? run->length : 0; i < length; i++)
        if (!counts || counts[i])
            cms_note_mixed(registers, run->mixed[i]);
    /* No counter is above the total, so a low total makes saturation checks needless. But in a huge
     * table the checked loop measures faster. */
    bool unchecked = slice->total < rows->ops.max_count / 2 && rows->table_size <= HUGE_TABLE;
    if (cms_order_matters(block))
        add_in_order(run, block, table, counts);
    else
        for (size_t row = 0; row < rows->depth; row++)
            rows->ops.add_along(table + row * rows->row_size, &run->cells[row], counts, run->length,
                                unchecked);
}

/* Gives each key's estimate in `table`, or in the sum of `table` and `other` if that is not
 * NULL. */
static void count_in(const cms_run *run, const cms_rows *rows, const uint8_t *table,
                     const uint8_t *other, uint64_t *estimates) {
    memset(estimates, 0xff, run->length * sizeof *estimates);
    for (size_t row = 0, at = 0; row < rows->depth; row++, at += rows->row_size)
        rows->ops.min_along(table + at, other ? other + at : NULL, &run->cells[row], estimates,
                            run->length);
}

void cms_run_count(cms_run *run, const cms_block *block, uint64_t *estimates) {
    const cms_rows *rows = &block->rows;
    count_in(run, rows, cms_table_of(cms_newest_slice(block)),
             cms_has_sum(block) ? cms_closed_sum(block) : NULL, estimates);
    for (size_t age = 1; !cms_has_sum(block) && age < block->ring_length; age++) {
        if (!cms_slice_aged(block, age)->used)
            continue;
        count_in(run, rows, cms_table_of(cms_slice_aged(block, age)), NULL, run->counts);
        for (size_t i = 0; i < run->length; i++)
            estimates[i] = cms_min(estimates[i] + run->counts[i], rows->ops.max_count);
    }
}

/* Merging a table takes as long as adding half as many keys as it has counters. */
bool cms_is_worth_own_table(const cms_block *block, uint64_t keys) {
    return !cms_order_matters(block) && block->slice_size <= LARGEST_OWN_TABLE &&
           keys >= (uint64_t)block->rows.width * block->rows.depth / 2;
}

cms_slice *cms_own_table(const cms_block *block) {
    void *table = cms_allocate(block->slice_size);
    return table ? memset(table, 0, block->slice_size) : NULL;
}
