/* Helpers that search within a line. A search that finds nothing returns the end. */
#ifndef CMS_TEXT_H
#define CMS_TEXT_H

#include "../../_engines/native/core/hashing/hash.h"

#define CMS_ONES (UINT64_MAX / 0xff)

CMS_INLINE cms_bytes between(const uint8_t *start, const uint8_t *end) {
    return (cms_bytes){start, (size_t)(end - start)};
}

CMS_INLINE const uint8_t *end_of(cms_bytes text) { return text.data + text.size; }
CMS_INLINE bool is_space(uint8_t byte) { return byte == ' ' || (byte >= '\t' && byte <= '\r'); }
CMS_INLINE bool is_digit(uint8_t byte) { return byte >= '0' && byte <= '9'; }

CMS_INLINE bool starts_with(cms_bytes text, const char *start) {
    return text.size >= strlen(start) && memcmp(text.data, start, strlen(start)) == 0;
}

CMS_INLINE bool are_equal(cms_bytes a, cms_bytes b) {
    return a.size == b.size && memcmp(a.data, b.data, a.size) == 0;
}

CMS_INLINE const uint8_t *after_spaces(const uint8_t *at, const uint8_t *end) {
    while (at < end && is_space(*at))
        at++;
    return at;
}

CMS_INLINE const uint8_t *after_digits(const uint8_t *at, const uint8_t *end) {
    while (at < end && is_digit(*at))
        at++;
    return at;
}

/* Finds the first byte for which `byte ^ mask < limit`, eight bytes at a time (SWAR). The caller
 * must check the last seven or fewer itself. Fields are too short to repay a call of `memchr`. */
CMS_INLINE const uint8_t *skip_to_less(const uint8_t *at, const uint8_t *end, uint8_t mask,
                                       uint8_t limit) {
    for (; end - at >= 8; at += 8) {
        uint64_t word = cms_load(at, 8) ^ CMS_ONES * mask;
        uint64_t less = (word - CMS_ONES * limit) & ~word & CMS_ONES << 7;
        if (less)
            return at + __builtin_ctzll(less) / 8;
    }
    return at;
}

CMS_INLINE const uint8_t *next_of(uint8_t byte, const uint8_t *at, const uint8_t *end) {
    for (at = skip_to_less(at, end, byte, 1); at < end && *at != byte;)
        at++;
    return at;
}

CMS_INLINE const uint8_t *after_word(const uint8_t *at, const uint8_t *end) {
    for (at = skip_to_less(at, end, 0, ' ' + 1); at < end && !is_space(*at);)
        at++;
    return at;
}

CMS_INLINE bool has(cms_bytes text, uint8_t byte) {
    return next_of(byte, text.data, end_of(text)) < end_of(text);
}

#endif
