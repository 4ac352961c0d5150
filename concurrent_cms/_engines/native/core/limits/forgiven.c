/* The hash table of a limiter's refunds, and the checks that detect a table from a bad backup. */
#include "forgiven.h"

#include "../slices/tables.h"

enum { POSITION_BITS = 4, MOST_POSITIONS = 1 << POSITION_BITS }; /* a limiter uses up to 11 */

typedef struct {
    union {
        uint64_t digest;
        uint64_t sequence; /* if vacant: the number of the latest refund next to it, or 0 */
    };
    uint64_t value; /* amount << POSITION_BITS | the slice's position in the ring; 0 if vacant */
} Entry;

typedef struct {
    uint8_t signature[16];
    cms_mark mark; /* when the entries were last brought up to date */
    uint32_t count;
    uint32_t padding; /* explicit, since a 32-bit compiler would not add it */
    struct {          /* how far the block had counted at the latest refund */
        cms_mark slice;
        uint64_t total, sequence;
    } checkpoint;
    _Alignas(CMS_CACHE_LINE) Entry entries[];
} Table;

/* docs/format.md gives these. */
CMS_ASSERT_SIZE(Entry, 16);
CMS_ASSERT_SIZE(Table, 64);
CMS_ASSERT_FIELD(Table, mark.generation, 16, 4);
CMS_ASSERT_FIELD(Table, mark.position, 20, 4);
CMS_ASSERT_FIELD(Table, count, 24, 4);
CMS_ASSERT_FIELD(Table, checkpoint.slice, 32, 8);
CMS_ASSERT_FIELD(Table, checkpoint.total, 40, 8);
CMS_ASSERT_FIELD(Table, checkpoint.sequence, 48, 8);

static Table *table_of(const cms_block *block) { return (Table *)block->forgiven; }

static size_t length_of(const cms_block *block) {
    return (block->forgiven_size - sizeof(Table)) / sizeof(Entry);
}

bool cms_forgiven_fits(const cms_block *block, size_t size) {
    return block->caches_estimates && block->ring_length <= MOST_POSITIONS &&
           size >= sizeof(Table) + 8 * sizeof(Entry) && size / sizeof(Entry) <= UINT32_MAX;
}

/* Probes linearly from a key's home index. The body stops at a vacancy, but a damaged table may
 * have none, so the loop also ends after one lap. */
#define FOR_CLUSTER(block, digest)                                                                 \
    for (size_t length = length_of(block), left = length,                                          \
                at = cms_column(digest, 1, (uint32_t)length);                                      \
         left--; at = at + 1 < length ? at + 1 : 0)

/* The age of an entry's slice, which is `ring_length` or more if the entry is no longer valid. */
static size_t age_of(const cms_block *block, uint64_t value) {
    cms_mark mark = table_of(block)->mark;
    return cms_ring_distance(block, value % MOST_POSITIONS, mark.position) +
           cms_rotations_since(block, mark);
}

void cms_forgiven_prefetch(const cms_block *block, uint64_t digest) {
    if (block->forgiven && table_of(block)->count)
        __builtin_prefetch(table_of(block)->entries +
                           cms_column(digest, 1, (uint32_t)length_of(block)));
}

void cms_forgiven_subtract(const cms_block *block, uint64_t digest, uint64_t *history) {
    if (!block->forgiven || !table_of(block)->count)
        return;
    FOR_CLUSTER (block, digest) {
        Entry entry = table_of(block)->entries[at];
        if (!entry.value)
            return;
        size_t age = entry.digest == digest ? age_of(block, entry.value) : block->ring_length;
        if (age >= block->ring_length)
            continue;
        uint64_t *spent = history + block->ring_length - 1 - age;
        uint64_t amount = entry.value >> POSITION_BITS;
        /* A saturated estimate is not reduced, since further hits could not raise it again. */
        if (*spent < block->rows.ops.max_count)
            *spent -= cms_min(amount, *spent);
    }
}

void cms_spending(const cms_block *block, const cms_location *location, uint64_t *history) {
    cms_history(block, location, history);
    cms_forgiven_subtract(block, location->digest, history);
}

/* Returns the key's entry for a slice, or else the vacancy where it belongs, or else NULL. */
static Entry *find(const cms_block *block, uint64_t digest, size_t position) {
    FOR_CLUSTER (block, digest) {
        Entry *entry = table_of(block)->entries + at;
        if (!entry->value || (entry->digest == digest && entry->value % MOST_POSITIONS == position))
            return entry;
    }
    return NULL;
}

static void put(const cms_block *block, uint64_t digest, size_t position, uint64_t amount) {
    Entry *entry = find(block, digest, position);
    if (!entry)
        return;
    table_of(block)->count += !entry->value;
    *entry = (Entry){{digest}, (entry->value | position) + (amount << POSITION_BITS)};
}

/* Rehashes in place, without the expired entries. The scan starts at a vacancy, so each surviving
 * entry is reinserted at or before its old index in its cluster. */
static void drop_expired(const cms_block *block) {
    Table *table = table_of(block);
    size_t length = length_of(block), at = 0;
    while (at < length && table->entries[at].value)
        at++;
    table->count = 0;
    if (at == length || cms_rotations_since(block, table->mark) == block->ring_length) {
        cms_zero((uint8_t *)table->entries, length * sizeof(Entry));
        return;
    }
    for (size_t left = length; left--; at = at + 1 < length ? at + 1 : 0) {
        Entry entry = table->entries[at];
        if (!entry.value)
            continue;
        table->entries[at] = (Entry){0};
        if (age_of(block, entry.value) < block->ring_length)
            put(block, entry.digest, entry.value % MOST_POSITIONS, entry.value >> POSITION_BITS);
    }
}

/* Records the newest slice that has counts, and its total. Every hit so far is in that slice or an
 * older one, so a block that has reached this total has every hit that was refunded. */
static void take_checkpoint(const cms_block *block) {
    uint32_t age = 0;
    while (age + 1 < block->ring_length && !cms_slice_aged(block, age)->total)
        age++;
    cms_mark now = cms_mark_now(block);
    table_of(block)->checkpoint.slice = (cms_mark){
        now.generation - age, (now.position + block->ring_length - age) % block->ring_length};
    table_of(block)->checkpoint.total = cms_slice_aged(block, age)->total;
}

/* Lets a torn backup be detected, as in a seqlock. A copy that reads the table's head before a
 * refund, and its entries after, will contain a sequence number above the head's. Only vacant
 * entries have room for a number. It goes in the vacancies at both ends of the key's cluster,
 * because a cluster that wraps round has its end earlier in the file than its start. */
static void raise_sequence(const cms_block *block, uint64_t digest) {
    Table *table = table_of(block);
    uint64_t sequence = ++table->checkpoint.sequence;
    size_t length = length_of(block), strides[] = {1, length - 1};
    for (int side = 0; side < 2; side++) {
        size_t at = cms_column(digest, 1, (uint32_t)length);
        for (size_t left = length; left && table->entries[at].value; left--)
            at = (at + strides[side]) % length;
        if (!table->entries[at].value)
            table->entries[at].sequence = sequence;
    }
}

static bool has_reached_checkpoint(const cms_block *block) {
    size_t age = cms_rotations_since(block, table_of(block)->checkpoint.slice);
    return age == block->ring_length ||
           cms_slice_aged(block, age)->total >= table_of(block)->checkpoint.total;
}

/* The checkpoint is not enough, since a process of an earlier release does not write one. So each
 * entry must also be its key's only entry for that slice, and forgive no more than the key's
 * estimate there. */
static bool has_sound_entries(const cms_block *block, const cms_hasher *hasher) {
    const Table *table = table_of(block);
    size_t count = 0, length = length_of(block);
    for (const Entry *at = table->entries; at < table->entries + length; at++) {
        Entry entry = *at;
        size_t age = entry.value ? age_of(block, entry.value) : block->ring_length;
        count += entry.value != 0;
        if (!entry.value && entry.sequence > table->checkpoint.sequence)
            return false;
        if (age >= block->ring_length)
            continue;
        cms_location location;
        cms_locate_digest(hasher, entry.digest, &location);
        const uint8_t *counters = cms_table_of(cms_slice_aged(block, age));
        uint64_t estimate = block->rows.ops.estimate(&block->rows, counters, &location);
        if (entry.value >> POSITION_BITS > estimate ||
            find(block, entry.digest, entry.value % MOST_POSITIONS) != at)
            return false;
    }
    return count == table->count;
}

void cms_forgiven_verify(const cms_block *block, const cms_hasher *hasher) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    Table *table = table_of(block);
    if (cms_rotations_since(block, table->mark) < block->ring_length &&
        has_reached_checkpoint(block) && has_sound_entries(block, hasher))
        return;
    /* Even invalid entries are zeroed: they would become valid if the block reached their mark. */
    cms_zero((uint8_t *)table->entries, length_of(block) * sizeof(Entry));
    table->count = 0;
    table->mark = cms_mark_now(block);
    take_checkpoint(block);
}

bool cms_forgive(const cms_block *block, const cms_location *location, uint64_t most,
                 const cms_mark *slice) {
    CMS_ASSERT_HELD(block->lock, CMS_WRITE);
    uint64_t history[MOST_POSITIONS], amounts[MOST_POSITIONS];
    size_t ring = block->ring_length, oldest = cms_newest_position(block) + 1, vacancies = 0;
    if (cms_rotations_since(block, table_of(block)->mark)) {
        drop_expired(block);
        table_of(block)->mark = cms_mark_now(block);
    }
    cms_spending(block, location, history);
    for (size_t number = ring; number-- > 0; most -= amounts[number]) {
        if (slice && cms_rotations_since(block, *slice) != ring - 1 - number)
            history[number] = 0;
        if (!(amounts[number] = cms_min(history[number], most)))
            continue;
        const Entry *entry = find(block, location->digest, (oldest + number) % ring);
        if (!entry || history[number] == block->rows.ops.max_count)
            return false;
        vacancies += !entry->value;
    }
    /* An eighth of the table stays vacant, to keep the clusters short. */
    if (vacancies && (uint64_t)table_of(block)->count + vacancies > length_of(block) / 8 * 7)
        return false;
    take_checkpoint(block);
    raise_sequence(block, location->digest);
    for (size_t number = 0; number < ring; number++)
        if (amounts[number])
            put(block, location->digest, (oldest + number) % ring, amounts[number]);
    /* A new entry may have filled a vacancy that held the number. */
    raise_sequence(block, location->digest);
    return true;
}
