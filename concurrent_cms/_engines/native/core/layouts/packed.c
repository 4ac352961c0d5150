/* The layout of "auto" counters. packed.h has the design, and rows.h describes the operations. */
#include "packed.h"

enum { PLACES = 12, LEVELS = 4, LEVEL_SHIFT = 62, COUNTER_BITS = 60 };

#define PLACE_MULTIPLIER UINT64_C(0xf1357aea2e62a9c5)
#define FULL ((UINT64_C(1) << COUNTER_BITS) - 1)

/* By level: a counter's width, its largest value, and a word with 1 in every counter. */
static const uint8_t BITS[LEVELS] = {5, 10, 20, 60};
static const uint64_t LARGEST[LEVELS] = {0x1f, 0x3ff, 0xfffff, FULL};
static const uint64_t LOW_BITS[LEVELS] = {FULL / 0x1f, FULL / 0x3ff, FULL / 0xfffff, 1};

#define EACH_PLACE(of)                                                                             \
    {of(0), of(1), of(2), of(3), of(4), of(5), of(6), of(7), of(8), of(9), of(10), of(11)}
#define SHIFTS_OF(p) {5 * (p), 10 * ((p) / 2), 20 * ((p) / 4), 0}
#define MASKS_OF(p)                                                                                \
    0x1fULL << 5 * (p), 0x3ffULL << 10 * ((p) / 2), 0xfffffULL << 20 * ((p) / 4), FULL
#define ONES_OF(p) 1ULL << 5 * (p), 1ULL << 10 * ((p) / 2), 1ULL << 20 * ((p) / 4), 1
/* By place and level: a counter's shift within its word, its mask, and its lowest bit. */
static const uint8_t SHIFTS[PLACES][LEVELS] = EACH_PLACE(SHIFTS_OF);
static const uint64_t MASKS[PLACES * LEVELS] = EACH_PLACE(MASKS_OF);
static const uint64_t ONES[PLACES * LEVELS] = EACH_PLACE(ONES_OF);

/* Every word has a valid level, whatever another process has written. */
CMS_INLINE size_t level_of(uint64_t word) { return (size_t)(word >> LEVEL_SHIFT); }

CMS_INLINE uint64_t counter_at(uint64_t word, size_t place) {
    return word >> SHIFTS[place][level_of(word)] & LARGEST[level_of(word)];
}

CMS_INLINE size_t next_place(uint64_t *mixed) {
    *mixed *= PLACE_MULTIPLIER;
    return cms_column(*mixed, 1, PLACES);
}

/* A word's counters, with room to overflow. */
typedef struct {
    size_t level;
    uint64_t counters[PLACES];
} Unpacked;

static size_t length_at(size_t level) { return COUNTER_BITS / BITS[level]; }

static Unpacked unpack(uint64_t word) {
    Unpacked out = {.level = level_of(word)};
    for (size_t i = 0; i < length_at(out.level); i++)
        out.counters[i] = word >> i * BITS[out.level] & LARGEST[out.level];
    return out;
}

static void fold(Unpacked *word, bool by_maximum) {
    size_t length = length_at(word->level + 1), group = length_at(word->level) / length;
    for (size_t i = 0; i < length; i++) {
        uint64_t folded = 0;
        for (const uint64_t *one = word->counters + i * group, *end = one + group; one < end; one++)
            folded = by_maximum ? cms_max(*one, folded) : folded + *one;
        word->counters[i] = folded;
    }
    word->level++;
}

/* Packs the counters into a word, first folding until they all fit. */
static uint64_t pack(Unpacked word, bool by_maximum) {
    for (;; fold(&word, by_maximum)) {
        uint64_t packed = (uint64_t)word.level << LEVEL_SHIFT, all_bits = 0;
        if (word.level == LEVELS - 1)
            return packed | cms_min(word.counters[0], FULL);
        for (size_t i = 0; i < length_at(word.level); i++) {
            all_bits |= word.counters[i];
            packed |= word.counters[i] << i * BITS[word.level];
        }
        if (all_bits <= LARGEST[word.level])
            return packed;
    }
}

CMS_OUT_OF_LINE uint64_t raised_by_folding(uint64_t word, size_t place, uint64_t count,
                                           bool by_maximum) {
    Unpacked unpacked = unpack(word);
    unpacked.counters[SHIFTS[place][unpacked.level] / BITS[unpacked.level]] += cms_min(count, FULL);
    return pack(unpacked, by_maximum);
}

/* Returns the counter's new value. */
CMS_INLINE uint64_t raise_counter(uint64_t *at, size_t place, uint64_t count) {
    uint64_t word = *at, largest = LARGEST[level_of(word)];
    unsigned shift = SHIFTS[place][level_of(word)];
    uint64_t counter = word >> shift & largest;
    if (__builtin_expect(count <= largest - counter, 1)) {
        cms_store_atomic(at, word + (count << shift));
        return counter + count;
    }
    word = raised_by_folding(word, place, count, false);
    cms_store_atomic(at, word);
    return counter_at(word, place);
}

/* At the two lowest levels, counters fold in pairs, and all the pairs can be summed at once. */
CMS_INLINE uint64_t folded_by_sum(uint64_t word) {
    size_t level = level_of(word);
    uint64_t evens = LOW_BITS[level + 1] * LARGEST[level];
    return (uint64_t)(level + 1) << LEVEL_SHIFT | ((word & evens) + (word >> BITS[level] & evens));
}

/* The same, by maximum. A guard bit is set above the first counter of each pair, and survives the
 * subtraction of the second if the first is at least as large. */
CMS_INLINE uint64_t folded_by_maximum(uint64_t word) {
    size_t level = level_of(word);
    uint64_t ones = LOW_BITS[level + 1], evens = ones * LARGEST[level];
    uint64_t first = word & evens, second = word >> BITS[level] & evens;
    uint64_t first_wins = ((first | ones << BITS[level]) - second) >> BITS[level] & ones;
    return (uint64_t)(level + 1) << LEVEL_SHIFT |
           (second ^ ((first ^ second) & first_wins * LARGEST[level]));
}

/* Adds two words. The first half is a fast path, which adds all the counters at once if none
 * overflows. */
static uint64_t merged(uint64_t a, uint64_t b, bool by_maximum) {
    size_t level = level_of(a);
    while (level_of(b) < level && level < LEVELS - 1)
        b = by_maximum ? folded_by_maximum(b) : folded_by_sum(b);
    if (level == level_of(b)) {
        uint64_t high_bits = LOW_BITS[level] << (BITS[level] - 1);
        uint64_t low_sums = (a & FULL & ~high_bits) + (b & FULL & ~high_bits);
        if ((((a & b) | ((a | b) & low_sums)) & high_bits) == 0) /* no counter carries out */
            return a + (b & FULL);
    }
    Unpacked first = unpack(a), second = unpack(b);
    while (first.level != second.level)
        fold(first.level < second.level ? &first : &second, by_maximum);
    for (size_t i = 0; i < length_at(first.level); i++)
        first.counters[i] += second.counters[i];
    return pack(first, by_maximum);
}

/* The body of an operation on one key, which returns the least `value` over the rows. `column` may
 * use the row's number `r`, and `value` may use `word` and `place`. */
#define LEAST_OVER_ROWS(digest, column, value)                                                     \
    const size_t stride = rows->row_size / sizeof(uint64_t), depth = rows->depth;                  \
    uint64_t *row = (uint64_t *)table, mixed = cms_mix(digest), least = FULL;                      \
    for (size_t r = 0; r < depth; r++, row += stride) {                                            \
        uint64_t *word = row + (column);                                                           \
        size_t place = next_place(&mixed);                                                         \
        least = cms_min(least, value);                                                             \
    }                                                                                              \
    return least

static uint64_t estimate(const cms_rows *rows, const void *table, const cms_location *key) {
    LEAST_OVER_ROWS(key->digest, key->columns[r], counter_at(*word, place));
}

static uint64_t add(const cms_rows *rows, void *table, const cms_location *key, uint64_t count) {
    LEAST_OVER_ROWS(key->digest, key->columns[r], raise_counter(word, place, count));
}

static uint64_t add_conservative(const cms_rows *rows, void *table, const cms_location *key,
                                 uint64_t count) {
    const size_t stride = rows->row_size / sizeof(uint64_t), depth = rows->depth;
    uint64_t *row = table, *words[CMS_MAX_DEPTH], counters[CMS_MAX_DEPTH];
    uint64_t mixed = cms_mix(key->digest), least = FULL;
    uint8_t places[CMS_MAX_DEPTH];
    for (size_t r = 0; r < depth; r++, row += stride) {
        words[r] = row + key->columns[r];
        places[r] = (uint8_t)next_place(&mixed);
        counters[r] = counter_at(*words[r], places[r]);
        least = cms_min(least, counters[r]);
    }
    uint64_t target = cms_min(least + cms_min(count, FULL), FULL);
    for (size_t r = 0; r < depth; r++) {
        uint64_t word = *words[r], shortfall = target - cms_min(target, counters[r]);
        if (__builtin_expect(target <= LARGEST[level_of(word)], 1))
            word += shortfall * ONES[places[r] * LEVELS + level_of(word)];
        else
            word = raised_by_folding(word, places[r], shortfall, true);
        cms_store_atomic(words[r], word);
    }
    return target;
}

static uint64_t estimate_digest(const cms_rows *rows, const void *table,
                                const uint64_t *multipliers, uint64_t digest) {
    const uint32_t width = rows->width;
    LEAST_OVER_ROWS(digest, cms_column(digest, multipliers[r], width), counter_at(*word, place));
}

static uint64_t increment_digest(const cms_rows *rows, void *table, const uint64_t *multipliers,
                                 uint64_t digest) {
    const uint32_t width = rows->width;
    LEAST_OVER_ROWS(digest, cms_column(digest, multipliers[r], width),
                    raise_counter(word, place, 1));
}

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define FOUR(of) of(0), of(1), of(2), of(3)

#define NORMAL (INT64_C(1) << 62)

/* AVX2 has no 64-bit integer minimum, so counters are compared as doubles: positive doubles order
 * as their bits do. Each counter has the bit NORMAL set, so that it is not a denormal. */
#define LESSER(a, b) (__m256i) _mm256_min_pd((__m256d)(a), (__m256d)(b))

typedef struct {
    __m256i words, shifts, largest, counters;
} Four;

/* `counter_at` for four words at once. Each hex constant is a look-up table by level, with level 0
 * in its lowest byte. The first is a mask that rounds a place down to the first place of its
 * counter. The second is the counter's width less 5. */
AVX2 CMS_INLINE Four counters_at(__m256i words, __m256i places) {
    __m256i levels = _mm256_srli_epi64(words, LEVEL_SHIFT);
    __m256i first = places & _mm256_shuffle_epi8(_mm256_set1_epi32(0x000c0e0f), levels);
    __m256i more_bits = _mm256_shuffle_epi8(_mm256_set1_epi32(0x370f0500), levels);
    __m256i shifts = _mm256_mul_epu32(first, _mm256_set1_epi64x(BITS[0]));
    __m256i largest = _mm256_sllv_epi64(_mm256_set1_epi64x(1 << BITS[0]), more_bits) - 1;
    return (Four){words, shifts, largest, (_mm256_srlv_epi64(words, shifts) & largest) | NORMAL};
}

/* `estimate_each`, with a vector lane for each of four tables. */
AVX2 static uint64_t sum_by_avx2(const cms_rows *rows, const uint8_t *const *tables, size_t count,
                                 const cms_location *key, bool none_is_zero) {
#define TABLE(lane) (const long long *)tables[cms_min(first + lane, count - 1)]
#define WORD(lane) lanes[lane][offsets[r]]
    long long offsets[CMS_MAX_DEPTH], places[CMS_MAX_DEPTH];
    uint64_t sum = 0, mixed = cms_mix(key->digest);
    /* With only a few tables, which stay cached, the test for stopping early costs more than the
     * cache misses that it saves. */
    const bool may_stop = none_is_zero || count > 16;
    for (size_t r = 0; r < rows->depth; r++) {
        offsets[r] = (long long)(r * (rows->row_size / sizeof sum) + key->columns[r]);
        places[r] = (long long)next_place(&mixed);
    }
    for (size_t first = 0; first < count; first += 4) {
        const long long *lanes[] = {FOUR(TABLE)};
        __m256i least = _mm256_set1_epi64x(FULL | NORMAL);
        for (size_t r = 0; r < rows->depth; r++) {
            Four four = counters_at((__m256i){FOUR(WORD)}, _mm256_set1_epi64x(places[r]));
            least = LESSER(least, four.counters);
            if (may_stop && _mm256_testz_si256(least, _mm256_set1_epi64x(FULL - none_is_zero)))
                break; /* no estimate can fall further */
        }
        for (size_t lane = 0; lane < cms_min(4, count - first); lane++)
            sum += (uint64_t)(least[lane] ^ NORMAL);
        sum = cms_min(sum, FULL);
    }
    return sum;
}

/* `increment_until`, with a vector lane for each of four rows. Spare lanes repeat the last row. */
AVX2 CMS_INLINE size_t increment_rows(const cms_rows *rows, long long *table,
                                      const cms_cells *cells, const uint64_t *thresholds, size_t i,
                                      size_t end, bool conservative, size_t depth) {
#define ROW(lane) cms_min(r + lane, depth - 1)
#define FETCH(lane) *(at[r + lane] = table + ROW(lane) * stride + cells[ROW(lane)].columns[i])
#define PLACE(lane) (int)cells[ROW(lane)].places[i]
    const size_t stride = rows->row_size / sizeof(uint64_t);
    for (; i < end; i++) {
        long long *at[CMS_MAX_DEPTH];
        Four fours[CMS_MAX_DEPTH / 4];
        __m256i least = _mm256_set1_epi64x(FULL | NORMAL), folds = {0};
        for (size_t r = 0; r < depth; r += 4) {
            __m256i places = _mm256_cvtepu32_epi64(_mm_setr_epi32(FOUR(PLACE)));
            fours[r / 4] = counters_at((__m256i){FOUR(FETCH)}, places);
            least = LESSER(least, fours[r / 4].counters);
        }
        least = LESSER(least, _mm256_permute2x128_si256(least, least, 1));
        least = LESSER(least, _mm256_shuffle_epi32(least, _MM_SHUFFLE(1, 0, 3, 2)));
        for (Four *four = fours; four < fours + (depth + 3) / 4; four++) {
            /* A lane is -1 if its counter rises: every one, or if conservative only the least. */
            __m256i rises = (four->counters == least) | (conservative ? 0LL : -1LL);
            folds |= rises & (four->counters == (four->largest | NORMAL));
            four->words -= _mm256_sllv_epi64(rises, four->shifts);
        }
        if ((uint64_t)(least[0] ^ NORMAL) >= *thresholds++ || _mm256_movemask_epi8(folds))
            break;
#pragma GCC unroll 7
        for (size_t r = 0; r < depth; r++)
            *at[r] = fours[r / 4].words[r % 4];
    }
    return i;
}

/* The default depth gets a loop of its own, with its rows unrolled. */
AVX2 static size_t increment_by_avx2(const cms_rows *rows, void *table, const cms_cells *cells,
                                     const uint64_t *thresholds, size_t i, size_t end,
                                     bool conservative) {
    if (rows->depth == 7)
        return increment_rows(rows, table, cells, thresholds, i, end, conservative, 7);
    return increment_rows(rows, table, cells, thresholds, i, end, conservative, rows->depth);
}
#else
#define increment_by_avx2 NULL
#endif

static uint64_t estimate_each(const cms_rows *rows, const uint8_t *const *tables, size_t count,
                              const cms_location *key, bool none_is_zero) {
#ifdef __x86_64__
    if (count > 1 && cms_processor_has(CMS_AVX2))
        return sum_by_avx2(rows, tables, count, key, none_is_zero);
#else
    (void)none_is_zero; /* it only lets the vector loop stop early */
#endif
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum = cms_min(sum + estimate(rows, tables[i], key), FULL);
    return sum;
}

/* An increment has overflowed exactly if it leaves the counter's bits all zero. Testing that by a
 * mask needs no shifts. */
static void increment_along(uint64_t *row, const cms_cells *cells, size_t keys) {
#pragma GCC unroll 4
    for (size_t i = 0; i < keys; i++) {
        uint64_t *at = row + cells->columns[i], word = *at;
        size_t which = (size_t)cells->places[i] * LEVELS + level_of(word);
        uint64_t raised = word + ONES[which];
        if (__builtin_expect((raised & MASKS[which]) == 0, 0))
            raised = raised_by_folding(*at, cells->places[i], 1, false);
        cms_store_atomic(at, raised);
    }
}

static void add_along(void *row, const cms_cells *cells, const uint64_t *counts, size_t keys,
                      bool unchecked) {
    (void)unchecked;
    if (!counts)
        increment_along(row, cells, keys);
    for (size_t i = 0; counts && i < keys; i++)
        raise_counter((uint64_t *)row + cells->columns[i], cells->places[i], counts[i]);
}

static void min_along(const void *row, const void *other, const cms_cells *cells,
                      uint64_t *estimates, size_t keys) {
    (void)other;
    for (size_t i = 0; i < keys; i++)
        estimates[i] = cms_min(
            estimates[i], counter_at(((const uint64_t *)row)[cells->columns[i]], cells->places[i]));
}

CMS_INLINE void sum_words(uint64_t *into, const uint8_t *from, size_t size, bool by_maximum) {
    for (size_t at = 0; at < size; at += sizeof *into, into++) {
        uint64_t term = cms_load(from + at, sizeof term);
        if (term)
            cms_store_atomic(into, *into ? merged(*into, term, by_maximum) : term);
    }
}

static void sum_plain(void *into, const void *from, size_t size) {
    sum_words(into, from, size, false);
}

static void sum_conservative(void *into, const void *from, size_t size) {
    sum_words(into, from, size, true);
}

static void halve(void *span, void *carries, bool round_up, size_t size) {
    (void)carries;
    for (uint64_t *word = span, *end = word + size / sizeof *word; word < end; word++) {
        uint64_t odd = *word & LOW_BITS[level_of(*word)];
        uint64_t halves = ((*word & FULL) - odd) / 2 + (round_up ? odd : 0);
        cms_store_atomic(word, halves ? (*word & ~FULL) | halves : 0);
    }
}

static size_t split(uint64_t word, cms_entry *entries) {
    size_t level = level_of(word), count = 0;
    for (uint64_t left = word & FULL; left;) {
        size_t shift = SHIFTS[__builtin_ctzll(left) / BITS[0]][level];
        entries[count++] =
            (cms_entry){shift / BITS[0], (left >> shift & LARGEST[level]) << 2 | level};
        left &= ~(LARGEST[level] << shift);
    }
    return count;
}

static uint64_t join(cms_entry entry) {
    size_t level = entry.value & (LEVELS - 1);
    uint64_t counter = cms_min(entry.value >> 2, LARGEST[level]);
    return (uint64_t)level << LEVEL_SHIFT | counter << SHIFTS[entry.place][level];
}

bool cms_packed_spread(uint64_t word, uint32_t *counters) {
    for (size_t place = 0; word && place < PLACES; place++)
        counters[place] = (uint32_t)cms_min(counter_at(word, place), UINT32_MAX);
    return word != 0;
}

size_t cms_packed_next_cell(size_t column, uint64_t *mixed) {
    return column * PLACES + next_place(mixed);
}

#define OPS(kind)                                                                                  \
    {.counter_size = sizeof(uint64_t),                                                             \
     .places = PLACES,                                                                             \
     .place_multiplier = PLACE_MULTIPLIER,                                                         \
     .max_count = FULL,                                                                            \
     .add = add,                                                                                   \
     .add_conservative = add_conservative,                                                         \
     .estimate = estimate,                                                                         \
     .estimate_each = estimate_each,                                                               \
     .increment_digest = increment_digest,                                                         \
     .estimate_digest = estimate_digest,                                                           \
     .add_along = add_along,                                                                       \
     .min_along = min_along,                                                                       \
     .increment_until = increment_by_avx2,                                                         \
     .sum = sum_##kind,                                                                            \
     .halve = halve,                                                                               \
     .split = split,                                                                               \
     .join = join}

const cms_counter_ops *cms_packed_ops(bool conservative) {
    static const cms_counter_ops ops[] = {OPS(plain), OPS(conservative)};
    return &ops[conservative];
}
