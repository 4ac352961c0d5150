/* How `increment` counts from many cores without their meeting.
 *
 * An add must answer, so it must visit the one table, and the table's cache lines follow the adds
 * from core to core. An increment owes no answer. It only appends its key to a stripe: a backlog
 * with a small lock of its own, on cache lines that no other running thread is using.
 *
 *     thread ─ stripe ─ own table ─┐
 *     thread ─ stripe ─ own table ─┼─ the sketch's table ─ any other call
 *     thread ─ stripe ─────────────┘
 *
 * A stripe with a run of keys sweeps them into the sketch's table, if that is free. If order does
 * not matter and several stripes are busy, each sweeps into a table of its own instead, and then
 * increments share nothing at all.
 *
 * No increment is ever missed, because whoever takes the sketch's lock first settles: it empties
 * every stripe that is marked as pending. It locks them all before it empties any, so what it sees
 * is one moment. A window settles before it rotates, so a stripe needs no clock. The sketch's lock
 * is always taken before a stripe's; the holder of a stripe only ever tries it.
 *
 * A thread has no state. Each stripe remembers its last thread, and a thread that finds itself in
 * none takes the stripe that is on offer. The offer moves on only when two threads collide there.
 * So under the GIL there is one stripe, and without it at most two for each core. The order of
 * increments is kept within a stripe, and not between them.
 *
 * Stripes cost more than they save if somebody reads after every few increments. A settling that
 * finds so few therefore has the next increments go straight to the table.
 *
 * Java's LongAdder and Caffeine's read buffers are striped in the same spirit.
 */
#ifndef CMS_STRIPES_H
#define CMS_STRIPES_H

#include "../locks/rwlock.h"
#include "backlog.h"

enum { CMS_MOST_STRIPES = 64 }; /* a bit for each in `pending` */

enum { CMS_STRIPE_FREE, CMS_STRIPE_FILLING, CMS_STRIPE_FULL, CMS_STRIPE_SETTLING };

typedef struct {
    atomic_uint state;
    bool is_pending;
    uint64_t bit;
    uint64_t swept; /* keys, since the last settling */
    cms_slice *own_table;
    cms_backlog backlog;
} cms_stripe;

typedef struct {
    _Atomic uintptr_t thread;
    cms_stripe *_Atomic stripe;
} cms_seat;

typedef struct {
    _Atomic uint64_t pending;
    atomic_uint direct;      /* how many more increments should simply add */
    atomic_uint offers;      /* how often the offer has moved on */
    cms_seat *_Atomic seats; /* NULL until the first increment. An empty seat ends them */
    atomic_size_t size;      /* of all that has been allocated */
    cms_rwlock *lock;
    const cms_block *block;
    const cms_hasher *hasher;
} cms_stripes;

/* Throws away whatever has not been settled. No other thread may be using them. */
void cms_stripes_free(cms_stripes *stripes);

/* The caller holds the sketch's lock as a writer. */
void cms_stripes_settle(cms_stripes *stripes);

CMS_INLINE bool cms_stripes_are_pending(cms_stripes *stripes) {
    return atomic_load_explicit(&stripes->pending, memory_order_acquire) != 0;
}

/* Finds this thread another stripe, and locks it. NULL if the caller should add for itself. */
cms_stripe *cms_stripes_move(cms_stripes *stripes);

/* Sweeps if it can. Returns the state in which to leave the stripe. */
unsigned cms_stripes_end_run(cms_stripes *stripes, cms_stripe *stripe);

/* Gives the state that it found, so CMS_STRIPE_FREE means success. */
CMS_INLINE unsigned cms_stripe_try(cms_stripe *stripe) {
    unsigned state = CMS_STRIPE_FREE;
    atomic_compare_exchange_strong_explicit(&stripe->state, &state, CMS_STRIPE_FILLING,
                                            memory_order_acquire, memory_order_relaxed);
    return state;
}

CMS_INLINE cms_stripe *cms_stripes_take(cms_stripes *stripes) {
    const cms_seat *seat = atomic_load_explicit(&stripes->seats, memory_order_acquire);
    uintptr_t me = cms_this_thread(), thread;
    for (; seat && (thread = atomic_load_explicit(&seat->thread, memory_order_acquire)); seat++) {
        if (thread == me) {
            cms_stripe *stripe = atomic_load_explicit(&seat->stripe, memory_order_relaxed);
            unsigned state = cms_stripe_try(stripe);
            if (state != CMS_STRIPE_FILLING)
                return state == CMS_STRIPE_FREE ? stripe : NULL;
        }
    }
    return cms_stripes_move(stripes);
}

/* `count` is above 0. False if the caller should add for itself, and then report that it has. */
CMS_INLINE bool cms_stripes_add(cms_stripes *stripes, const cms_key *key, uint64_t count) {
    if (atomic_load_explicit(&stripes->direct, memory_order_relaxed))
        return false;
    cms_key_words words =
        cms_words_of(stripes->hasher, key->bytes, key->size); /* slow for a long key */
    cms_stripe *stripe = cms_stripes_take(stripes);
    if (!stripe)
        return false;
    if (!stripe->is_pending) {
        stripe->is_pending = true;
        atomic_fetch_or(&stripes->pending, stripe->bit);
    }
    unsigned state = cms_backlog_append(&stripe->backlog, words, key, count)
                         ? cms_stripes_end_run(stripes, stripe)
                         : CMS_STRIPE_FREE;
    atomic_store_explicit(&stripe->state, state, memory_order_release);
    return true;
}

/* The two ends of such an add. Its own settling must not prolong the spell of direct adds, or two
 * threads could keep each other in it for ever. A lost update does no harm. */
CMS_INLINE unsigned cms_stripes_begin_direct(cms_stripes *stripes) {
    return atomic_load_explicit(&stripes->direct, memory_order_relaxed);
}

CMS_INLINE void cms_stripes_end_direct(cms_stripes *stripes, unsigned before) {
    size_t left = cms_min(cms_stripes_begin_direct(stripes), before - (before > 0));
    atomic_store_explicit(&stripes->direct, (unsigned)left, memory_order_relaxed);
}

#endif
