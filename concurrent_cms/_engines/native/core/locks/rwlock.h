/* A fair reader-writer lock for the threads of one process, which is also a seqlock.
 *
 *     Bits of `word`  Hold
 *     0 to 30         the number of readers
 *     31              the writer flag
 *     32 to 63        the number of writes so far: the seqlock's sequence number
 *
 * A thread takes the lock with one compare-and-swap, and a writer releases it with a plain store. A
 * thread that cannot get in joins a wait queue. Running threads may still barge in: in strict order
 * each would have to sleep first, and the queue would never empty. But once the head of the queue
 * has waited a millisecond it is starving, and newcomers must queue too, as in Go's Mutex.
 *
 * Only the head of the queue watches the word, and it polls. A release therefore never has to wake
 * a sleeper, which would cost every add a second atomic instruction.
 *
 * A seqlock read notes the sequence number, reads, and checks that no writer came in between. It
 * stores nothing, so readers on different cores do not contend for the word's cache line.
 */
#ifndef CMS_RWLOCK_H
#define CMS_RWLOCK_H

#include "../basics/key.h"

typedef enum { CMS_READ, CMS_WRITE } cms_access;

#define CMS_WRITER (UINT64_C(1) << 31)
#define CMS_READERS (CMS_WRITER - 1)

typedef struct {
    cms_mutex mutex;
    struct cms_queued *last;
} cms_queue;

typedef struct {
    _Atomic uint64_t word;
    atomic_bool starving; /* the head of the queue has waited long enough */
    /* The statistics of `cms_rwlock_collided`. */
    atomic_uint collisions, writes_at_last_sample;
    cms_queue waiting, backing_off;
} cms_rwlock;

/* The sanitizer builds count the locks that each thread holds, so that functions can assert that
 * their caller has one. A seqlock read counts as a read lock. A NULL lock stands for memory that no
 * other thread can reach, and always passes. */
#ifdef CMS_CHECK_LOCKS
#include <assert.h>
extern _Thread_local int cms_held[2];
#define CMS_COUNT_HELD(access, change) (cms_held[access] += (change))
#define CMS_ASSERT_HELD(lock, access)                                                              \
    assert(!(lock) || (cms_held[CMS_WRITE] && !cms_rwlock_seems_free(lock)) ||                     \
           ((access) == CMS_READ && cms_held[CMS_READ]))
#else
#define CMS_COUNT_HELD(access, change) (void)0
#define CMS_ASSERT_HELD(lock, access) (void)0
#endif

void cms_rwlock_init(cms_rwlock *lock);
void cms_rwlock_destroy(cms_rwlock *lock);

/* Waits in the queue for as long as it takes. */
void cms_rwlock_wait(cms_rwlock *lock, cms_access access);

/* Threads that do nothing but write would pass the lock, and all that it guards, between their
 * cores on every call, which takes longer than the call. So contending writers back off, and the
 * table stays in one core's cache.
 *
 * A writer that finds the lock taken calls `cms_rwlock_collided`, which returns true if a large
 * share of recent writes have collided. The writer should then call `cms_rwlock_back_off`, which
 * sleeps for as long as other writers keep the lock busy, up to about a millisecond.
 */
bool cms_rwlock_collided(cms_rwlock *lock);
void cms_rwlock_back_off(cms_rwlock *lock);

/* Tries once to take the lock, even if a waiter is starving. */
CMS_INLINE bool cms_rwlock_claim(cms_rwlock *lock, cms_access access) {
    uint64_t seen = atomic_load_explicit(&lock->word, memory_order_relaxed);
    if (seen & (access == CMS_WRITE ? CMS_WRITER | CMS_READERS : CMS_WRITER))
        return false;
    bool taken = atomic_compare_exchange_strong_explicit(
        &lock->word, &seen, seen + (access == CMS_WRITE ? CMS_WRITER : 1), memory_order_acquire,
        memory_order_relaxed);
    if (access == CMS_WRITE) /* so that a seqlock read which sees a write also sees the flag */
        CMS_FENCE(memory_order_release);
    CMS_COUNT_HELD(access, taken);
    return taken;
}

CMS_INLINE bool cms_rwlock_try(cms_rwlock *lock, cms_access access) {
    return !atomic_load_explicit(&lock->starving, memory_order_relaxed) &&
           cms_rwlock_claim(lock, access);
}

CMS_INLINE bool cms_rwlock_seems_free(cms_rwlock *lock) {
    return !(atomic_load_explicit(&lock->word, memory_order_relaxed) & (CMS_WRITER | CMS_READERS));
}

/* Releases the write lock, or downgrades it to a read lock. Adding the writer flag to itself clears
 * the flag and carries into the sequence number. */
CMS_INLINE void cms_rwlock_end_write(cms_rwlock *lock, bool go_on_reading) {
    CMS_COUNT_HELD(CMS_WRITE, -1);
    CMS_COUNT_HELD(CMS_READ, go_on_reading);
    uint64_t word = atomic_load_explicit(&lock->word, memory_order_relaxed);
    atomic_store_explicit(&lock->word, word + CMS_WRITER + go_on_reading, memory_order_release);
}

CMS_INLINE void cms_rwlock_release(cms_rwlock *lock, cms_access access) {
    if (access == CMS_WRITE)
        cms_rwlock_end_write(lock, false);
    else
        CMS_COUNT_HELD(CMS_READ, -1),
            atomic_fetch_sub_explicit(&lock->word, 1, memory_order_release);
}

/* Data read after `cms_seqlock_begin` may be torn. It is valid only if `cms_seqlock_end` returns
 * true. */
typedef uint64_t cms_sequence;

CMS_INLINE cms_sequence cms_seqlock_begin(cms_rwlock *lock) {
    cms_sequence sequence = atomic_load_explicit(&lock->word, memory_order_acquire);
    CMS_COUNT_HELD(CMS_READ, 1);
    CMS_READS_MAY_RACE(Begin);
    return sequence;
}

CMS_INLINE bool cms_seqlock_end(cms_rwlock *lock, cms_sequence sequence) {
    CMS_READS_MAY_RACE(End);
    CMS_COUNT_HELD(CMS_READ, -1);
    CMS_FENCE(memory_order_acquire);
    uint64_t word = atomic_load_explicit(&lock->word, memory_order_relaxed);
    return !(((word ^ sequence) & ~CMS_READERS) | (sequence & CMS_WRITER));
}

#endif
