/* Finds the fields of a common or combined access log line, as ../formats/access.py does. */
#include "fields.h"

enum { CLIENT, USER, TIME, METHOD, PATH, QUERY, STATUS, BYTES, REFERRER, AGENT, NAMED };

/* The first `needle`, or with `is_last` the last; or NULL. */
CMS_INLINE const uint8_t *find(cms_bytes text, const char *needle, bool is_last) {
    for (size_t step = 0; step + strlen(needle) <= text.size; step++) {
        const uint8_t *at = is_last ? end_of(text) - strlen(needle) - step : text.data + step;
        if (memcmp(at, needle, strlen(needle)) == 0)
            return at;
    }
    return NULL;
}

/* From an opening quote to just after the one that closes it, or NULL. */
CMS_INLINE const uint8_t *after_quoted(const uint8_t *opening, const uint8_t *end) {
    for (const uint8_t *at = opening; (at = next_of('"', at + 1, end)) < end;) {
        const uint8_t *escapes = at;
        while (escapes[-1] == '\\')
            escapes--;
        if ((at - escapes) % 2 == 0)
            return at + 1;
    }
    return NULL;
}

/* Takes a space and a quoted field off `rest`. */
CMS_INLINE bool take_quoted(cms_bytes *rest, cms_bytes *field) {
    const uint8_t *after =
        starts_with(*rest, " \"") ? after_quoted(rest->data + 1, end_of(*rest)) : NULL;
    if (after) {
        *field = between(rest->data + 2, after - 1);
        *rest = between(after, end_of(*rest));
    }
    return after != NULL;
}

/* Takes a space and a word off `rest`. */
CMS_INLINE bool take_word(cms_bytes *rest, cms_bytes *field) {
    if (!starts_with(*rest, " "))
        return false;
    *field = between(rest->data + 1, after_word(rest->data + 1, end_of(*rest)));
    *rest = between(end_of(*field), end_of(*rest));
    return field->size > 0;
}

static bool is_ipv4(cms_bytes text) {
    const uint8_t *at = text.data, *end = end_of(text);
    for (int dots = 0; at < end && is_digit(*at); dots++, at++)
        if ((at = after_digits(at, end)) == end || *at != '.')
            return at == end && dots == 3;
    return false;
}

static bool cannot_be_an_address(cms_bytes text) {
    for (const uint8_t *at = text.data; at < end_of(text); at++)
        if (*at > 'f' && *at <= 'z')
            return true;
    return false;
}

/* Picks the client from `words`, which is everything before the identity. A space after a comma
 * continues a forwarded list. False if the line must be deferred. */
static bool find_client(cms_prefix prefix, cms_bytes words, cms_bytes *client) {
    const uint8_t *start = words.data, *end = end_of(words), *last = start, *first_end = end;
    for (const uint8_t *at = start; (at = after_word(at, end)) < end; at++) {
        if (at == start || *at != ' ' || at + 1 == end || is_space(at[1]))
            return false;
        if (at[-1] != ',') {
            first_end = last == start ? at : first_end;
            last = at + 1;
        }
    }
    cms_bytes first = between(start, next_of(',', start, first_end));
    *client = between(last, next_of(',', last, end));
    if (last == start || (first.size == 1 && *start == '-'))
        return true;
    if (prefix == CMS_VIRTUAL_HOST)
        return cannot_be_an_address(first);
    *client = first;
    return prefix == CMS_FORWARDED_FOR && is_ipv4(first);
}

CMS_INLINE void split_request(cms_bytes request, cms_bytes *cells) {
    const uint8_t *end = end_of(request), *space = next_of(' ', request.data, end);
    cms_bytes target = between(space + (space < end), end);
    const uint8_t *version = find(target, " HTTP/", true), *stop = version ? version : end;
    const uint8_t *mark = next_of('?', target.data, stop);
    cells[METHOD] = between(request.data, target.size ? space : request.data);
    cells[PATH] = between(target.data, mark);
    cells[QUERY] = between(mark + (mark < stop), stop);
}

/* Splits the fields after the agent, up to cell number `last`. Returns the new number of cells. */
static size_t split_extras(cms_bytes rest, size_t last, cms_bytes *cells) {
    const uint8_t *at = rest.data, *end = end_of(rest);
    size_t count = NAMED;
    while (count <= last && (at = after_spaces(at, end)) < end) {
        const uint8_t *start = at, *after = *at == '"' ? after_quoted(at, end) : NULL;
        bool is_quoted = after && (after == end || is_space(*after));
        at = is_quoted ? after : after_word(at, end);
        cells[count++] = between(start + is_quoted, at - is_quoted);
    }
    return count;
}

/* Splits the fields from the request to the agent, and leaves what follows them in `rest`. */
CMS_INLINE bool split_after_time(cms_bytes *rest, cms_bytes *cells) {
    cms_bytes request, status;
    if (!take_quoted(rest, &request) || !take_word(rest, &status) ||
        !take_word(rest, cells + BYTES))
        return false;
    if (status.size == 3 ? after_digits(status.data, end_of(status)) < end_of(status)
                         : status.size != 1 || *status.data != '-')
        return false;
    split_request(request, cells);
    cells[STATUS] = status;
    cells[REFERRER] = cells[AGENT] = (cms_bytes){rest->data, 0};
    if (starts_with(*rest, " \""))
        return take_quoted(rest, cells + REFERRER) && take_quoted(rest, cells + AGENT);
    return !rest->size || *rest->data == ' ';
}

bool cms_fields_of_access(const cms_layout *layout, cms_bytes line, cms_bytes *cells,
                          cms_bytes *fields) {
    const uint8_t *start = line.data, *quote = next_of('"', start, end_of(line));
    if (*start <= ' ' || quote - start < 2 || memcmp(quote - 2, "] ", 2) != 0)
        return false;
    const uint8_t *bracket = find(between(start, quote - 2), "[", true);
    const uint8_t *identity = bracket ? find(between(start, bracket), " - ", false) : NULL;
    cms_bytes rest = between(quote - 1, end_of(line));
    if (!identity || bracket - identity < 5 || bracket + 3 == quote || bracket[-1] != ' ' ||
        !split_after_time(&rest, cells))
        return false;
    cells[USER] = between(identity + 3, bracket - 1);
    cells[TIME] = between(bracket + 1, quote - 2);
    if (is_space(cells[USER].data[0]) || is_space(bracket[-2]))
        return false;
    size_t last = 0;
    for (size_t at = 0; at < layout->count; at++) {
        int index = layout->indexes[at];
        if (index == CLIENT && !find_client(layout->prefix, between(start, identity), cells))
            return false;
        last = index == CMS_WHOLE_LINE ? last : cms_max(last, (size_t)index);
    }
    if (last >= CMS_MOST_CELLS)
        return false;
    pick(layout, line, cells, split_extras(rest, last, cells), fields);
    for (size_t at = 0; at < layout->count; at++)
        if (has(fields[at], '\\'))
            return false;
    return true;
}
