/* The sparse form of a table, for format version 2: a list of the counters that are above zero.
 *
 * Each entry is two 64-bit words: the gap from the previous entry's index, and a value. An index is
 * `(row * width + column) * places + place`. A list is used only if it is shorter than the dense
 * table, so a reader tells the two forms apart by size.
 */
#include "rows.h"

enum { ENTRY_SIZE = 2 * sizeof(uint64_t) };

typedef struct {
    uint64_t *next, *end, last_index;
} List;

/* Lists the counters in one 64-bit word of a row. `first` is `row * width + column` for the word's
 * first column. Returns false if the list is full. */
static bool list_word(const cms_rows *rows, List *list, uint64_t first, uint64_t word) {
    const size_t size = rows->ops.counter_size;
    for (size_t at = 0; at < sizeof word; at += size, first++) {
        cms_entry entries[CMS_MOST_PLACES];
        size_t count = rows->ops.split(word >> 8 * at & UINT64_MAX >> (64 - 8 * size), entries);
        for (const cms_entry *entry = entries; entry < entries + count; entry++) {
            if (list->next == list->end)
                return false;
            uint64_t index = first * rows->ops.places + entry->place;
            *list->next++ = index - list->last_index;
            *list->next++ = entry->value;
            list->last_index = index;
        }
    }
    return true;
}

/* A row's padding is left out, since another process may have written there. */
static bool list_row(const cms_rows *rows, List *list, uint64_t first, const uint8_t *row) {
    const size_t size = rows->width * rows->ops.counter_size;
    const size_t per_word = sizeof(uint64_t) / rows->ops.counter_size;
    FOR_USED_PAGES (row, size) {
        for (size_t word = at; word < at + span; word += sizeof(uint64_t)) {
            uint64_t bits = size - word >= sizeof bits ? cms_load(row + word, sizeof bits)
                                                       : cms_load(row + word, size - word);
            if (bits && !list_word(rows, list, first + word / sizeof bits * per_word, bits))
                return false;
        }
    }
    return true;
}

bool cms_sparse_export(const cms_rows *rows, const uint8_t *table, uint8_t *out, size_t *size) {
    size_t most = (rows->width * rows->ops.counter_size * rows->depth - 1) / ENTRY_SIZE;
    List list = {(uint64_t *)out, (uint64_t *)(out + most * ENTRY_SIZE), 0};
    for (size_t row = 0; row < rows->depth; row++) {
        if (!list_row(rows, &list, (uint64_t)row * rows->width, table + row * rows->row_size)) {
            memset(out, 0, most * ENTRY_SIZE);
            return false;
        }
    }
    *size = (size_t)((uint8_t *)list.next - out);
    return true;
}

static void merge_counter(const cms_rows *rows, uint8_t *table, uint64_t number, uint64_t value) {
    if (value && number < (uint64_t)rows->width * rows->depth)
        rows->ops.sum(cms_counter_at(rows, table, number / rows->width, number % rows->width),
                      &value, rows->ops.counter_size);
}

/* All the entries of one column are joined before they are merged, so that an "auto" word folds
 * just as it would in a dense merge. */
void cms_sparse_merge(const cms_rows *rows, uint8_t *table, cms_bytes list) {
    uint64_t index = 0, number = 0, value = 0;
    for (size_t at = 0; list.size - at >= ENTRY_SIZE; at += ENTRY_SIZE) {
        index += cms_load(list.data + at, sizeof index);
        uint64_t its_number = index / rows->ops.places;
        if (its_number != number) {
            merge_counter(rows, table, number, value);
            number = its_number, value = 0;
        }
        value |= rows->ops.join((cms_entry){(size_t)(index - number * rows->ops.places),
                                            cms_load(list.data + at + sizeof index, sizeof value)});
    }
    merge_counter(rows, table, number, value);
}
