/* Classifies the lines of a block, and sums those that count. scan.h has the design. */
#include "scan.h"

enum { MOST_DIGITS = 18 }; /* a sketch's counter holds any such number */

/* Python reads a shorter gap between deferred lines faster than it could skip the gap. */
enum { SHORTEST_GAP = 8 };

/* Reads an amount in fixed point, as ../amounts.py does. False if the line must be deferred. */
static bool read_amount(const cms_plan *plan, cms_bytes text, uint64_t *amount) {
    const uint8_t *end = end_of(text), *point = after_digits(text.data, end);
    size_t whole = (size_t)(point - text.data), places = text.size - whole - (point < end);
    *amount = 0;
    if (text.size == 0 || (text.size == 1 && *text.data == '-'))
        return true;
    if (whole == 0 || whole + plan->places > MOST_DIGITS || places > plan->places)
        return false;
    if (point < end) {
        bool may_be_thousands = places == 3 && whole <= 3 && *text.data != '0';
        if (*point != '.' || after_digits(point + 1, end) < end ||
            plan->numbers < (may_be_thousands ? CMS_DECIMAL : CMS_UNAMBIGUOUS))
            return false;
    }
    for (const uint8_t *at = text.data; at < end; at++)
        *amount = at == point ? *amount : *amount * 10 + (uint64_t)(*at - '0');
    for (; places < plan->places; places++)
        *amount *= 10;
    return plan->numbers > CMS_ZERO || *amount == 0;
}

CMS_INLINE bool find_fields(cms_scan *scan, const cms_layout *layout, cms_bytes line,
                            cms_bytes *fields) {
    switch (layout->grammar) {
    case CMS_WORDS: return cms_fields_of_words(layout, line, fields);
    case CMS_DELIMITED:
        return cms_fields_of_row(layout, line, scan->cells, scan->unescaped, fields);
    case CMS_ACCESS: return cms_fields_of_access(layout, line, scan->cells, fields);
    default: return false;
    }
}

/* Classifies a line. If it counts, appends its key to `scan->keys` and advances `key_end`. */
CMS_INLINE cms_verdict judge(cms_scan *scan, const cms_plan *plan, cms_bytes line,
                             size_t *key_end) {
    if (starts_with(line, "\xef\xbb\xbf")) /* concatenated files may each have a byte-order mark */
        line = between(line.data + 3, end_of(line));
    if (after_spaces(line.data, end_of(line)) == end_of(line))
        return CMS_IGNORED;
    cms_bytes fields[CMS_MOST_FIELDS];
    if (!find_fields(scan, &plan->layout, line, fields))
        return CMS_DEFERRED;
    size_t end = *key_end;
    for (size_t at = 0; at < plan->layout.count; at++) {
        cms_role role = plan->roles[at];
        if (role == CMS_KEY) {
            if (fields[at].size >= sizeof scan->keys - end)
                return CMS_DEFERRED;
            *cms_put(scan->keys + end, fields[at].data, fields[at].size) = '\n';
            end += fields[at].size + 1;
        } else if (role == CMS_AMOUNT) {
            if (!read_amount(plan, fields[at], scan->amounts + scan->count))
                return CMS_DEFERRED;
        } else if (are_equal(fields[at], plan->operands[at]) != (role == CMS_EQUAL)) {
            return CMS_LEFT_OUT;
        }
    }
    *key_end = end;
    return CMS_COUNTED;
}

static const uint8_t *next_in_block(uint8_t byte, const uint8_t *at, const uint8_t *end) {
    const uint8_t *found = memchr(at, byte, (size_t)(end - at));
    return found ? found : end;
}

void cms_scan_block(cms_scan *scan, const cms_plan *plan, cms_bytes block, size_t first) {
    const uint8_t *at = block.data + scan->lines[first].start, *end = end_of(block);
    const uint8_t *lf = next_in_block('\n', at, end), *cr = next_in_block('\r', at, end);
    size_t key_end = scan->lines[first].key_start;
    scan->committed = 0;
    scan->has_amounts = plan->layout.count && plan->roles[plan->layout.count - 1] == CMS_AMOUNT;
    for (scan->count = first;; scan->count++) {
        cms_line *line = scan->lines + scan->count;
        *line = (cms_line){.start = (uint32_t)(at - block.data), .key_start = (uint32_t)key_end};
        if (at == end)
            return;
        if (scan->count == CMS_MOST_LINES - 1) {
            line->verdict = CMS_DEFERRED;
            at = end;
            continue;
        }
        lf = lf < at ? next_in_block('\n', at, end) : lf;
        cr = cr < at ? next_in_block('\r', at, end) : cr;
        const uint8_t *stop = lf < cr ? lf : cr;
        line->verdict = judge(scan, plan, between(at, stop), &key_end);
        at = stop + (stop < end) + (stop == cr && lf - cr == 1 && lf < end);
    }
}

size_t cms_scan_next_doubts(const cms_scan *scan, size_t *first) {
    while (*first < scan->count && scan->lines[*first].verdict != CMS_DEFERRED)
        ++*first;
    size_t end = *first;
    for (size_t at = end; at < scan->count && at < end + SHORTEST_GAP; at++)
        end = scan->lines[at].verdict == CMS_DEFERRED ? at + 1 : end;
    return end;
}

bool cms_scan_commit(cms_scan *scan) {
    cms_addend addends[CMS_SUMS_AT_A_TIME];
    size_t numbers[CMS_SUMS_AT_A_TIME];
    while (scan->committed < scan->count) {
        size_t count = 0, at = scan->committed;
        for (; at < scan->count && count < CMS_SUMS_AT_A_TIME; at++) {
            cms_line *line = scan->lines + at;
            if (line->verdict == CMS_LEFT_OUT) {
                scan->left_out++;
                line->verdict = CMS_IGNORED; /* a retry must not count it again */
            } else if (line->verdict == CMS_COUNTED) {
                numbers[count] = at;
                addends[count++] = (cms_addend){
                    between(scan->keys + line->key_start, scan->keys + line[1].key_start - 1),
                    scan->has_amounts ? scan->amounts[at] : 1};
            }
        }
        size_t added = cms_sums_add(&scan->sums, addends, count);
        scan->committed = added < count ? numbers[added] : at;
        if (added < count)
            return false;
    }
    return true;
}
