#include "field_sums.h"

enum { SLOTS = 1 << CMS_SUM_SLOT_BITS, WORDS = 1 << CMS_SUM_WORD_BITS, HEAD_WORDS = 2 };
enum { LINES_AT_A_TIME = 64 }; /* more than the misses that a core can have in flight */

typedef struct {
    size_t at; /* where its line starts */
    cms_bytes key;
    uint64_t digest;
} Line;

CMS_INLINE bool is_space(uint8_t byte) { return byte == ' ' || (byte >= '\t' && byte <= '\r'); }

CMS_INLINE const uint8_t *after_spaces(const uint8_t *at, const uint8_t *end) {
    while (at < end && is_space(*at))
        at++;
    return at;
}

/* Eight bytes at a time, up to the first that is a space or a control character. */
CMS_INLINE const uint8_t *after_field(const uint8_t *at, const uint8_t *end) {
    const uint64_t ones = UINT64_MAX / 0xff;
    while (end - at >= 8) {
        uint64_t word = cms_load(at, 8), low = (word - ones * (' ' + 1)) & ~word & ones << 7;
        at += low ? __builtin_ctzll(low) / 8 : 8;
        if (low)
            break;
    }
    while (at < end && !is_space(*at))
        at++;
    return at;
}

/* Empty if there is none. `first` is the line's first byte that is not a space. */
CMS_INLINE cms_bytes field_of(const uint8_t *first, const uint8_t *end, long field) {
    const uint8_t *start = first, *stop = first;
    for (; field > 0 && start < end; field--)
        stop = after_field(start = after_spaces(stop, end), end);
    if (field < 0)
        start = end;
    for (; field < 0; field++) {
        for (stop = start; stop > first && is_space(stop[-1]);)
            stop--;
        for (start = stop; start > first && !is_space(start[-1]);)
            start--;
        if (start == stop)
            break;
    }
    return (cms_bytes){start, (size_t)(stop - start)};
}

static size_t words_for(size_t size) { return HEAD_WORDS + (size + 3) / 4; }

/* False if there is no room. */
CMS_INLINE bool count_key(cms_field_sums *sums, cms_bytes key, uint64_t digest) {
    uint32_t tag = (uint32_t)(digest >> 32) / WORDS * WORDS, *slot;
    for (size_t at = digest % SLOTS; *(slot = sums->slots + at); at = (at + 1) % SLOTS) {
        uint32_t *record = sums->words + *slot % WORDS - 1;
        if ((*slot ^ tag) < WORDS && record[1] == key.size &&
            memcmp(record + HEAD_WORDS, key.data, key.size) == 0)
            return record[0] < UINT32_MAX && ++record[0];
    }
    if (sums->keys == SLOTS / 2 || words_for(key.size) >= WORDS - sums->used)
        return false;
    uint32_t *record = sums->words + sums->used;
    record[0] = 1;
    record[1] = (uint32_t)key.size;
    memcpy(record + HEAD_WORDS, key.data, key.size);
    *slot = tag | (uint32_t)(sums->used + 1);
    sums->used += words_for(key.size);
    sums->keys++;
    return true;
}

CMS_INLINE const uint8_t *next_of(uint8_t byte, const uint8_t *at, const uint8_t *end) {
    const uint8_t *found = memchr(at, byte, (size_t)(end - at));
    return found ? found : end;
}

typedef struct {
    const uint8_t *text, *end, *lf, *cr; /* the last two are the next of each, or the end */
    size_t at;
} Cursor;

/* Up to `LINES_AT_A_TIME` that are not blank. */
static size_t find_lines(const cms_field_sums *sums, Cursor *cursor, Line *lines) {
    size_t count = 0;
    while (count < LINES_AT_A_TIME && cursor->at < (size_t)(cursor->end - cursor->text)) {
        const uint8_t *start = cursor->text + cursor->at;
        if (cursor->lf < start)
            cursor->lf = next_of('\n', start, cursor->end);
        if (cursor->cr < start)
            cursor->cr = next_of('\r', start, cursor->end);
        const uint8_t *stop = cursor->lf < cursor->cr ? cursor->lf : cursor->cr;
        if (*start == 0xef && stop - start >= 3 && start[1] == 0xbb && start[2] == 0xbf)
            start += 3; /* files that were joined have a byte-order mark at each seam */
        const uint8_t *first = after_spaces(start, stop);
        if (first < stop)
            lines[count++] =
                (Line){.at = cursor->at,
                       .key = sums->field ? field_of(first, stop, sums->field)
                                          : (cms_bytes){start, (size_t)(stop - start)}};
        cursor->at = (size_t)(stop - cursor->text) + 1;
    }
    return count;
}

/* Each step is done for many lines, so that their cache misses overlap. */
size_t cms_field_sums_feed(cms_field_sums *sums, const uint8_t *text, size_t size) {
    const uint8_t *end = text + size;
    Cursor cursor = {text, end, next_of('\n', text, end), next_of('\r', text, end), 0};
    Line lines[LINES_AT_A_TIME];
    for (size_t count; (count = find_lines(sums, &cursor, lines));) {
        for (Line *line = lines; line < lines + count; line++) {
            line->digest = cms_siphash(sums->seed, line->key.data, line->key.size);
            __builtin_prefetch(sums->slots + line->digest % SLOTS);
        }
        for (Line *line = lines; line < lines + count; line++)
            __builtin_prefetch(sums->words + sums->slots[line->digest % SLOTS] % WORDS);
        for (Line *line = lines; line < lines + count; line++) {
            if (line->key.size && !count_key(sums, line->key, line->digest))
                return line->at;
            sums->without_key += !line->key.size;
        }
    }
    return size;
}

uint32_t cms_field_sums_take(cms_field_sums *sums, cms_bytes *key) {
    if (sums->taken == sums->used) {
        if (sums->used)
            memset(sums->slots, 0, sizeof sums->slots);
        sums->keys = sums->used = sums->taken = 0;
        return 0;
    }
    const uint32_t *record = sums->words + sums->taken;
    *key = (cms_bytes){(const uint8_t *)(record + HEAD_WORDS), record[1]};
    sums->taken += words_for(record[1]);
    return record[0];
}
