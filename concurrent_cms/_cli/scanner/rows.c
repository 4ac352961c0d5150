/* Finds words and delimited cells, as tables.py, words.py and delimited.py in ../formats do. */
#include "fields.h"

CMS_INLINE bool starts_in_any_case(cms_bytes text, const char *lower_case) {
    for (size_t at = 0; lower_case[at]; at++)
        if (at == text.size || (text.data[at] | 0x20) != lower_case[at])
            return false;
    return true;
}

/* Whether a line may be a Markdown fence, a table's border or footer, or a `sep=` line. */
static bool may_be_decoration(cms_bytes line) {
    cms_bytes text = between(after_spaces(line.data, end_of(line)), end_of(line));
    size_t quote = text.data[0] == '"';
    if (text.data[0] == '(')
        return end_of(text)[-1] == ')' || is_space(end_of(text)[-1]);
    return starts_with(text, "```") || starts_with(text, "~~~") || starts_with(text, "+-") ||
           starts_in_any_case(between(text.data + quote, end_of(text)), "sep=");
}

/* Whether a row may be decoration, a total, a title or a header. `first` is its first filled
 * cell. */
static bool may_not_be_data(const cms_layout *layout, cms_bytes line, cms_bytes first) {
    if (may_be_decoration(line) || starts_in_any_case(first, "total") ||
        starts_in_any_case(first, "grand"))
        return true;
    if (!layout->starts_a_title[first.data[0]])
        return false;
    first.size = cms_min(first.size, CMS_TITLE_START);
    const uint8_t *end = end_of(layout->titles);
    for (const uint8_t *at = layout->titles.data, *stop; at < end; at = stop + (stop < end))
        if (are_equal(first, between(at, stop = next_of('\n', at, end))))
            return true;
    return false;
}

/* Word number `index`, from 0. Empty if there is none. */
CMS_INLINE cms_bytes word_at(cms_bytes line, int index) {
    const uint8_t *first = line.data, *end = end_of(line), *start = first, *stop = first;
    for (; index >= 0 && start < end; index--)
        stop = after_word(start = after_spaces(stop, end), end);
    return between(start, stop);
}

static cms_bytes word_from_end(cms_bytes line, int index) {
    const uint8_t *first = line.data, *start = end_of(line), *stop = NULL;
    for (; index < 0 && start != stop; index++) {
        for (stop = start; stop > first && is_space(stop[-1]);)
            stop--;
        for (start = stop; start > first && !is_space(start[-1]);)
            start--;
    }
    return between(start, stop);
}

bool cms_fields_of_words(const cms_layout *layout, cms_bytes line, cms_bytes *fields) {
    for (size_t at = 0; at < layout->count; at++) {
        int index = layout->indexes[at];
        fields[at] = index == CMS_WHOLE_LINE ? line
                     : index < 0             ? word_from_end(line, index)
                                             : word_at(line, index);
    }
    return !layout->is_table || !may_not_be_data(layout, line, word_at(line, 0));
}

/* True at the UTF-8 of every non-ASCII space that `str.strip` removes, and of a few others. */
CMS_INLINE bool may_be_wide_space(const uint8_t *at) {
    return (at[0] == 0xc2 && (at[1] == 0x85 || at[1] == 0xa0)) ||
           (at[0] == 0xe1 && at[1] == 0x9a) || (at[0] == 0xe2 && (at[1] | 1) == 0x81) ||
           (at[0] == 0xe3 && at[1] == 0x80);
}

/* Strips spaces from a cell. False if Python's `str.strip` might remove more. */
CMS_INLINE bool strip(cms_bytes *cell) {
    const uint8_t *start = cell->data, *end = end_of(*cell);
    while (start < end && *start == ' ')
        start++;
    while (start < end && end[-1] == ' ')
        end--;
    *cell = between(start, end);
    if (start == end || (*start > ' ' && end[-1] > ' ' && (*start | end[-1]) < 0x80))
        return true;
    return *start > ' ' && end[-1] > ' ' &&
           !(cell->size >= 2 && (may_be_wide_space(start) || may_be_wide_space(end - 2))) &&
           !(cell->size >= 3 && may_be_wide_space(end - 3));
}

/* How many cells the line has, or 0 if it may not be one whole record. Quotes stay doubled. */
static size_t split(const cms_layout *layout, cms_bytes line, cms_bytes *cells, bool *has_quotes) {
    const uint8_t *at = line.data, *end = end_of(line);
    for (size_t count = 0; count < CMS_MOST_CELLS; at++) {
        while (at < end && *at == ' ')
            at++;
        const uint8_t *start = at;
        if (at < end && *at == '"') {
            while (end - (at = next_of('"', at + 1, end)) > 1 && at[1] == '"')
                at++;
            if (at == end)
                return 0;
            cells[count++] = between(start + 1, at++);
            *has_quotes = true;
        } else {
            cells[count++] = between(start, at = next_of(layout->separator, at, end));
        }
        if (at == end)
            return count;
        if (*at != layout->separator)
            return 0;
    }
    return 0;
}

/* Makes doubled quotes single. False if the cell is too long, or was not in quotes. */
static bool unescape(cms_bytes line, cms_bytes *cell, cms_unescaped room) {
    if (cell->size > CMS_LONGEST_UNESCAPED || cell->data == line.data || cell->data[-1] != '"')
        return false;
    uint8_t *end = room;
    for (const uint8_t *at = cell->data; at < end_of(*cell); at += 1 + (*at == '"'))
        *end++ = *at;
    *cell = between(room, end);
    return true;
}

bool cms_fields_of_row(const cms_layout *layout, cms_bytes line, cms_bytes *cells,
                       cms_unescaped *unescaped, cms_bytes *fields) {
    bool has_quotes = false;
    size_t count = split(layout, line, cells, &has_quotes), filled = 0;
    if (has_quotes && count != layout->width) /* the quotes may be literal characters */
        return false;
    if (line.data[0] == '|' && has(line, '\\')) /* Markdown may have escaped a pipe */
        return false;
    for (size_t at = layout->width; layout->has_header && at < count; at++)
        if (cells[at].size)
            return false;
    while (filled < count && !cells[filled].size)
        filled++;
    if (filled == count)
        return false;
    cms_bytes first = cells[filled];
    if ((has_quotes && has(first, '"') && !unescape(line, &first, unescaped[0])) ||
        !strip(&first) || !first.size || may_not_be_data(layout, line, first))
        return false;
    pick(layout, line, cells, count, fields);
    for (size_t at = 0; at < layout->count; at++) {
        if (layout->indexes[at] == CMS_WHOLE_LINE)
            continue;
        if ((has_quotes && has(fields[at], '"') && !unescape(line, fields + at, unescaped[at])) ||
            !strip(fields + at))
            return false;
    }
    return true;
}
