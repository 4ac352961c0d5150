/* The table of sums.h: open addressing with linear probing, over an arena of entries. */
#include "sums.h"

enum { SLOTS = 1 << CMS_SUM_SLOT_BITS, WORDS = 1 << CMS_SUM_WORD_BITS };

static size_t words_for(size_t key_size) { return (sizeof(cms_sum) + key_size + 7) / 8; }

/* False if the table is full, or the key's sum would overflow. */
CMS_INLINE bool add(cms_sums *sums, cms_addend addend, uint64_t digest) {
    cms_bytes key = addend.key;
    uint32_t tag = (uint32_t)(digest >> 32) / WORDS * WORDS, *slot;
    for (size_t at = digest % SLOTS; *(slot = sums->slots + at); at = (at + 1) % SLOTS) {
        cms_sum *sum = (cms_sum *)(sums->words + *slot % WORDS - 1);
        if ((*slot ^ tag) >= WORDS || sum->size != key.size || memcmp(sum->key, key.data, key.size))
            continue;
        if (sum->lines == UINT32_MAX || sum->amount > UINT64_MAX - addend.amount)
            return false;
        sum->lines++;
        sum->amount += addend.amount;
        return true;
    }
    if (sums->keys == SLOTS / 2 || words_for(key.size) >= WORDS - sums->used)
        return false;
    cms_sum *sum = (cms_sum *)(sums->words + sums->used);
    *sum = (cms_sum){.amount = addend.amount, .lines = 1, .size = (uint32_t)key.size};
    memcpy(sum->key, key.data, key.size);
    *slot = tag | (uint32_t)(sums->used + 1);
    sums->used += words_for(key.size);
    sums->keys++;
    return true;
}

/* Hashes and prefetches for all the keys before adding any, so that their cache misses overlap. */
size_t cms_sums_add(cms_sums *sums, const cms_addend *addends, size_t count) {
    uint64_t digests[CMS_SUMS_AT_A_TIME];
    for (size_t at = 0; at < count; at++) {
        digests[at] = cms_siphash(sums->seed, addends[at].key.data, addends[at].key.size);
        __builtin_prefetch(sums->slots + digests[at] % SLOTS);
    }
    for (size_t at = 0; at < count; at++)
        __builtin_prefetch(sums->words + sums->slots[digests[at] % SLOTS] % WORDS);
    size_t added = 0;
    while (added < count && add(sums, addends[added], digests[added]))
        added++;
    return added;
}

const cms_sum *cms_sums_take(cms_sums *sums) {
    if (sums->taken == sums->used) {
        if (sums->used)
            memset(sums->slots, 0, sizeof sums->slots);
        sums->keys = sums->used = sums->taken = 0;
        return NULL;
    }
    const cms_sum *sum = (const cms_sum *)(sums->words + sums->taken);
    sums->taken += words_for(sum->size);
    return sum;
}
