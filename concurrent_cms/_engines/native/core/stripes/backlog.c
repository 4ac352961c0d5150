#include "backlog.h"

#include "../slices/counts.h"

enum { LARGEST_LABEL = sizeof(cms_label) + CMS_LABEL_SIZE + CMS_MAX_FORMS };

static uint8_t *labels_of(cms_backlog *backlog) { return (uint8_t *)(backlog + 1); }

size_t cms_backlog_size(const cms_block *block) {
    return sizeof(cms_backlog) + (block->keep ? CMS_BACKLOG_LABELS : 0);
}

void cms_backlog_init(cms_backlog *backlog, const cms_block *block) {
    backlog->length = backlog->hashed = backlog->labels_used = 0;
    backlog->has_labels = block->keep != 0;
    backlog->has_counts = false;
}

bool cms_backlog_has_room(const cms_backlog *backlog) {
    return backlog->length + CMS_BACKLOG_RUN <= CMS_BACKLOG_KEYS &&
           backlog->labels_used + LARGEST_LABEL <= CMS_BACKLOG_LABELS;
}

bool cms_backlog_keep_label(cms_backlog *backlog, const cms_key *key) {
    cms_label label = {(uint16_t)cms_min(key->size, CMS_LABEL_SIZE + 1),
                       (uint16_t)cms_min(key->form_count, CMS_MAX_FORMS)};
    uint8_t *end = cms_put(labels_of(backlog) + backlog->labels_used, &label, sizeof label);
    end = cms_put(end, key->bytes, cms_min(key->size, CMS_LABEL_SIZE));
    for (size_t form = 0; form < label.form_count; form++)
        *end++ = key->forms[form];
    backlog->labels_used = (uint32_t)(end - labels_of(backlog));
    return backlog->labels_used > CMS_BACKLOG_LABELS / 4 * 3;
}

static cms_key next_label(const uint8_t **at) {
    cms_label label;
    memcpy(&label, *at, sizeof label);
    const uint8_t *bytes = *at + sizeof label;
    const uint8_t *forms = bytes + cms_min(label.key_size, CMS_LABEL_SIZE);
    *at = forms + label.form_count;
    return (cms_key){bytes, label.key_size, forms, label.form_count};
}

void cms_backlog_hash(cms_backlog *backlog, const cms_hasher *hasher) {
    cms_vector_path_at(0)->hash_words(hasher->seed, backlog->unhashed,
                                      backlog->length - backlog->hashed,
                                      backlog->digests + backlog->hashed);
    backlog->hashed = backlog->length;
}

static void add_run(const cms_block *block, const cms_hasher *hasher, cms_slice *slice,
                    const uint64_t *digests, const uint64_t *counts, size_t length) {
    const cms_vector_path *path = cms_vector_path_at(0);
    const cms_rows *rows = &block->rows;
    _Alignas(CMS_CACHE_LINE) uint64_t mixed[CMS_BACKLOG_RUN];
    _Alignas(CMS_CACHE_LINE) uint32_t columns[CMS_BACKLOG_RUN], places[CMS_BACKLOG_RUN];
    cms_raise_total(slice, cms_sum_of(counts, length));
    if (block->registers_offset || rows->ops.places > 1)
        path->mix(digests, length, mixed);
    for (size_t i = 0; block->registers_offset && i < length; i++)
        cms_note_mixed(cms_registers_of(block, slice), mixed[i]);
    uint64_t multiplier = 1;
    for (size_t row = 0; row < rows->depth; row++) {
        path->columns(digests, length, hasher->row_constants[row], rows->width, columns);
        if (rows->ops.places > 1)
            path->columns(mixed, length, multiplier *= rows->ops.place_multiplier,
                          (uint32_t)rows->ops.places, places);
        rows->ops.add_along(cms_table_of(slice) + row * rows->row_size,
                            (cms_cells){columns, places}, counts, length);
    }
}

void cms_backlog_add_to(cms_backlog *backlog, const cms_hasher *hasher, const cms_block *block,
                        cms_slice *slice) {
    for (size_t at = 0; at < backlog->length; at += CMS_BACKLOG_RUN)
        add_run(block, hasher, slice, backlog->digests + at,
                backlog->has_counts ? backlog->counts + at : NULL,
                cms_min(backlog->length - at, CMS_BACKLOG_RUN));
    cms_backlog_init(backlog, block);
}

/* Adds that keep their order would wait for each line in turn, most often from another core. */
static void prefetch_run(const cms_block *block, const cms_hasher *hasher, const uint64_t *digests,
                         size_t length) {
    const cms_rows *rows = &block->rows;
    const uint8_t *row = cms_table_of(cms_newest_slice(block));
    _Alignas(CMS_CACHE_LINE) uint32_t columns[CMS_BACKLOG_RUN];
    for (size_t r = 0; r < rows->depth; r++, row += rows->row_size) {
        cms_vector_path_at(0)->columns(digests, length, hasher->row_constants[r], rows->width,
                                       columns);
        for (size_t i = 0; i < length; i++)
            __builtin_prefetch(row + columns[i] * rows->ops.counter_size, 1);
    }
}

void cms_backlog_add_to_newest(cms_backlog *backlog, const cms_hasher *hasher,
                               const cms_block *block) {
    if (backlog->length == 0)
        return;
    if (!cms_order_matters(block)) {
        cms_backlog_add_to(backlog, hasher, block, cms_newest_slice(block));
        return;
    }
    const uint8_t *labels = labels_of(backlog);
    for (size_t i = 0; i < backlog->length; i++) {
        if (i % CMS_BACKLOG_RUN == 0)
            prefetch_run(block, hasher, backlog->digests + i,
                         cms_min(backlog->length - i, CMS_BACKLOG_RUN));
        cms_location location;
        cms_locate_digest(hasher, backlog->digests[i], &location);
        cms_key key = backlog->has_labels ? next_label(&labels) : (cms_key){0};
        cms_add_to_newest(block, &location, &key, backlog->counts[i]);
    }
    cms_backlog_init(backlog, block);
}
