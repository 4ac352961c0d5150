#define _DEFAULT_SOURCE /* under strict POSIX, macOS and the BSDs hide the number of processors */
#include "stripes.h"

#include "../locks/waiting.h"
#include "../slices/counts.h"

#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    APART = 2 * CMS_CACHE_LINE, /* processors fetch lines in pairs */
    TOO_FEW_TO_SETTLE = 16,
    DIRECT_SPELL = 256,
    MOST_ROUNDS = 100,
    LARGEST_OWN_TABLE = 4 << 20,
    MOST_MEMORY = 32 << 20, /* a container may be shown many more cores than it has */
    /* Each sweep brings the table over from another core, so such sweeps are long and few. */
    KEYS_WORTH_THE_TABLE = CMS_BACKLOG_KEYS / 4,
};

/* Twice the cores, so that a thread soon finds one that is idle. */
static unsigned most_stripes(void) {
    static atomic_uint most;
    if (!most) { /* the first answer stands, since cores can come and go */
        long cores = sysconf(_SC_NPROCESSORS_ONLN);
        size_t wanted = cms_min(cores > 0 ? 2 * (size_t)cores : 2, CMS_MOST_STRIPES);
        atomic_compare_exchange_strong(&most, &(unsigned){0}, (unsigned)wanted);
    }
    return most;
}

static size_t padded(size_t size) { return (size + APART - 1) / APART * APART; }

static void *allocate(cms_stripes *stripes, size_t size) {
    void *memory;
    if (posix_memalign(&memory, APART, padded(size)) != 0)
        return NULL;
    stripes->size += padded(size);
    return memory;
}

static void take_back(cms_stripes *stripes, void *memory, size_t size) {
    stripes->size -= padded(size);
    free(memory);
}

/* Two threads may make the same thing at once. The first to publish it wins. */
static cms_seat *seats_of(cms_stripes *stripes) {
    size_t size = (most_stripes() + 1) * sizeof(cms_seat);
    cms_seat *seats = stripes->seats, *made;
    if (seats || !(made = allocate(stripes, size)))
        return seats;
    if (atomic_compare_exchange_strong(&stripes->seats, &seats, memset(made, 0, size)))
        return made;
    take_back(stripes, made, size);
    return seats;
}

static cms_stripe *stripe_at(cms_stripes *stripes, cms_seat *seats, size_t number) {
    size_t size = offsetof(cms_stripe, backlog) + cms_backlog_size(stripes->block);
    cms_stripe *stripe = seats[number].stripe, *made;
    if (stripe || !(made = allocate(stripes, size)))
        return stripe;
    memset(made, 0, offsetof(cms_stripe, backlog));
    made->bit = UINT64_C(1) << number;
    cms_backlog_init(&made->backlog, stripes->block);
    if (atomic_compare_exchange_strong(&seats[number].stripe, &stripe, made))
        return made;
    take_back(stripes, made, size);
    return stripe;
}

void cms_stripes_free(cms_stripes *stripes) {
    for (size_t number = 0; stripes->seats && number < most_stripes(); number++) {
        cms_stripe *stripe = stripes->seats[number].stripe;
        if (stripe)
            free(stripe->own_table);
        free(stripe);
    }
    free(stripes->seats);
    *stripes =
        (cms_stripes){.lock = stripes->lock, .block = stripes->block, .hasher = stripes->hasher};
}

cms_stripe *cms_stripes_move(cms_stripes *stripes) {
    cms_seat *seats = seats_of(stripes);
    for (unsigned tries = 0; seats && tries < MOST_ROUNDS * most_stripes(); tries++) {
        if (tries && tries % most_stripes() == 0)
            sched_yield(); /* all are held, so most of their holders are waiting for a core */
        unsigned offers = stripes->offers, number = offers % most_stripes();
        cms_stripe *stripe = stripe_at(stripes, seats, number);
        unsigned state = stripe ? cms_stripe_try(stripe) : CMS_STRIPE_FULL;
        if (state == CMS_STRIPE_FREE) {
            atomic_store_explicit(&seats[number].thread, cms_this_thread(), memory_order_release);
            return stripe;
        }
        if (state != CMS_STRIPE_FILLING)
            break;
        atomic_compare_exchange_strong(&stripes->offers, &offers, offers + 1);
    }
    return NULL;
}

/* Folding in a table takes as long as sweeping in half as many keys as it has counters. */
static cms_slice *own_table_if_worth_it(cms_stripes *stripes, cms_stripe *stripe) {
    const cms_block *block = stripes->block;
    if (cms_order_matters(block) || block->slice_size > LARGEST_OWN_TABLE ||
        stripe->swept < (uint64_t)block->rows.width * block->rows.depth / 2)
        return NULL;
    if (!stripe->own_table && stripes->size < MOST_MEMORY) {
        cms_slice *made = allocate(stripes, block->slice_size);
        stripe->own_table = made ? memset(made, 0, block->slice_size) : NULL;
    }
    return stripe->own_table;
}

/* A full stripe would send its thread to settle them all, so the holder is first let finish. */
static bool take_table(cms_stripes *stripes, bool is_urgent) {
    for (unsigned round = 0; !cms_rwlock_try(stripes->lock, CMS_WRITE); round++) {
        if (!is_urgent || round == MOST_ROUNDS || stripes->direct)
            return false;
        sched_yield();
    }
    return true;
}

unsigned cms_stripes_end_run(cms_stripes *stripes, cms_stripe *stripe) {
    cms_backlog *backlog = &stripe->backlog;
    bool is_alone = atomic_load_explicit(&stripes->offers, memory_order_relaxed) == 0;
    cms_slice *own_table = is_alone ? NULL : own_table_if_worth_it(stripes, stripe);
    cms_backlog_hash(backlog, stripes->hasher);
    uint32_t length = backlog->length;
    if (own_table) {
        cms_backlog_add_to(backlog, stripes->hasher, stripes->block, own_table);
    } else if ((is_alone || length >= KEYS_WORTH_THE_TABLE || !cms_backlog_has_room(backlog)) &&
               take_table(stripes, !is_alone && !cms_backlog_has_room(backlog))) {
        cms_backlog_add_to_newest(backlog, stripes->hasher, stripes->block);
        cms_rwlock_release(stripes->lock, CMS_WRITE);
    }
    stripe->swept += length - backlog->length;
    return cms_backlog_has_room(backlog) ? CMS_STRIPE_FREE : CMS_STRIPE_FULL;
}

/* Its holder waits for nothing, but may have lost its core, or may keep taking it again. So before
 * a nap, increments are sent to the sketch's lock, which is fair. */
static void lock_for_settling(cms_stripes *stripes, cms_stripe *stripe) {
    cms_wait wait = {.nap = {.tv_nsec = CMS_FIRST_NAP_NS}};
    for (unsigned spins = 0;; spins++) {
        unsigned state = atomic_load_explicit(&stripe->state, memory_order_relaxed);
        if (state != CMS_STRIPE_FILLING &&
            atomic_compare_exchange_strong(&stripe->state, &state, CMS_STRIPE_SETTLING))
            return;
        if (spins < CMS_SPINS_BEFORE_NAP) {
            cms_relax();
        } else {
            atomic_store_explicit(&stripes->direct, 1, memory_order_relaxed);
            cms_nap(&wait);
        }
    }
}

/* Returns how many keys it had been given. */
static uint64_t empty(cms_stripes *stripes, cms_stripe *stripe) {
    const cms_block *block = stripes->block;
    uint64_t keys = stripe->swept + stripe->backlog.length;
    cms_backlog_hash(&stripe->backlog, stripes->hasher);
    cms_backlog_add_to_newest(&stripe->backlog, stripes->hasher, block);
    if (stripe->own_table) {
        cms_slice_merge(block, cms_newest_slice(block), stripe->own_table);
        cms_slice_clear(block, stripe->own_table);
    }
    stripe->swept = 0;
    stripe->is_pending = false;
    atomic_store_explicit(&stripe->state, CMS_STRIPE_FREE, memory_order_release);
    return keys;
}

#define FOR_EACH_BIT(bits) for (uint64_t left = (bits); left; left &= left - 1)

void cms_stripes_settle(cms_stripes *stripes) {
    uint64_t held = 0, keys = 0;
    for (uint64_t more; (more = stripes->pending & ~held); held |= more)
        FOR_EACH_BIT (more)
            lock_for_settling(stripes, stripes->seats[__builtin_ctzll(left)].stripe);
    if (!held)
        return;
    stripes->pending &= ~held;
    FOR_EACH_BIT (held)
        keys += empty(stripes, stripes->seats[__builtin_ctzll(left)].stripe);
    if (keys < TOO_FEW_TO_SETTLE)
        atomic_store_explicit(&stripes->direct, DIRECT_SPELL, memory_order_relaxed);
}
