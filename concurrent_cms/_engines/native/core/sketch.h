/* One process's handle on a sketch: the block that holds its counts, its hasher and its locks.
 *
 * To *enter* a sketch is to begin a critical section. A call first takes this process's
 * reader-writer lock. A *shared* sketch, whose block is a mapped file, then takes the inter-process
 * lock in the block too; the reader-writer lock is then what keeps the file from being closed and
 * unmapped while a thread is using it. Entering also flushes the per-core buffers, so a critical
 * section sees every earlier increment.
 *
 * No thread holds two sketches' locks, unless it is forking or is in `cms_move`.
 */
#ifndef CMS_SKETCH_H
#define CMS_SKETCH_H

#include "buffers/buffers.h"
#include "slices/counts.h"

typedef enum {
    CMS_OK,
    CMS_BUSY,
    CMS_CLOSED,
    CMS_LOCK_FAILED,
    CMS_NO_MEMORY,
    CMS_INTERRUPTED
} cms_status;

typedef struct cms_sketch {
    cms_buffers buffers;
    bool shared, closed;
    cms_side_file *side_file; /* for a shared file of format version 2 */
    cms_rwlock lock;
    cms_block block;
    cms_synopsis synopsis;
    cms_hasher hasher; /* after the other hot fields, since its tail is mostly unused */
    struct cms_sketch *previous, *next; /* the fork handlers' list of all live sketches */
} cms_sketch;

/* The caller has filled in `shared`, `side_file`, `block` and `hasher`. False if out of memory. */
bool cms_sketch_init(cms_sketch *sketch);
void cms_sketch_destroy(cms_sketch *sketch);

/* Closes a shared sketch: waits for calls in progress, and refuses later ones. Returns true only to
 * the call that closed it. A private sketch stays open. */
bool cms_close(cms_sketch *sketch);

/* Locks this process's byte of the side file again, so that other processes can see that it is
 * alive: see locks/slots.h. CMS_BUSY means to try again. */
cms_status cms_renew_slot(cms_sketch *sketch);

/* Resets a shared file's lock. The caller must be the file's only user. In a file that was copied
 * while in use, the lock may name an owner who will never release it. */
bool cms_renew_lock(cms_sketch *sketch);

/* The slow paths of `cms_finish_entering`. On failure they release the reader-writer lock. */
cms_status cms_enter_shared(cms_sketch *sketch, cms_access access, bool wait);
cms_status cms_enter_flushed(cms_sketch *sketch, cms_access access, bool wait);

/* The second half of entering, for a thread that has just taken the reader-writer lock. */
CMS_INLINE cms_status cms_finish_entering(cms_sketch *sketch, cms_access access, bool wait) {
    if (sketch->shared)
        return cms_enter_shared(sketch, access, wait);
    return cms_buffers_are_pending(&sketch->buffers) ? cms_enter_flushed(sketch, access, wait)
                                                     : CMS_OK;
}

/* Enters without waiting. Here and in `cms_enter`, the lock is held only if the result is
 * CMS_OK. */
CMS_INLINE cms_status cms_enter_now(cms_sketch *sketch, cms_access access) {
    return cms_rwlock_try(&sketch->lock, access) ? cms_finish_entering(sketch, access, false)
                                                 : CMS_BUSY;
}

/* An optional callback that `cms_enter` runs before each sleep, with no lock held. The binding uses
 * it to handle signals and release the GIL. It returns false to abandon the wait. A wait for
 * another process times out every CMS_WAIT_TIMEOUT_NS, so the callback may run many times. */
typedef struct {
    bool (*before_sleep)(void *context, bool slept_before);
    void *context;
} cms_waiter;

/* Enters: spins briefly, and then sleeps for as long as it takes. */
cms_status cms_enter(cms_sketch *sketch, cms_access access, cms_waiter waiter);

CMS_INLINE void cms_leave(cms_sketch *sketch, cms_access access) {
    if (sketch->shared) {
        cms_control *control = cms_control_of(&sketch->block);
        if (sketch->side_file)
            cms_slot_lock_release(&control->slot_lock);
        else
            cms_robust_release(&control->mutex);
    }
    cms_rwlock_release(&sketch->lock, access);
}

/* Begins a seqlock read, and returns whether the caller may read without the lock. A shared sketch
 * never may: writers in other processes do not advance this process's sequence number, and the
 * memory could be unmapped. The caller must call `cms_seqlock_end` whatever the result. */
CMS_INLINE bool cms_begin_seqlock_read(cms_sketch *sketch, cms_sequence *sequence) {
    *sequence = cms_seqlock_begin(&sketch->lock);
    return !(*sequence & CMS_WRITER) && !sketch->shared &&
           !cms_buffers_are_pending(&sketch->buffers);
}

/* Whether increments may be buffered. A shared sketch's may not, because a killed process would
 * lose them. Nor may those hashed by FNV-1a, because only SipHash can be deferred and
 * vectorized. */
CMS_INLINE bool cms_has_buffers(const cms_sketch *sketch) {
    return !sketch->shared && !sketch->hasher.fnv;
}

/* Fast paths for `add` and `count`. Each column is computed from the digest as it is needed and is
 * never stored, which saves a quarter of an add's time. Both return false, having changed nothing,
 * if the lock is busy; the caller then takes the general path. */
CMS_INLINE bool cms_has_fast_path(const cms_sketch *sketch, cms_access access) {
    return !sketch->hasher.fnv && !cms_has_window(&sketch->block) &&
           (access == CMS_READ || !cms_order_matters(&sketch->block));
}

CMS_INLINE uint64_t cms_digest_of(const cms_sketch *sketch, cms_key key) {
    uint64_t digest = cms_siphash(sketch->hasher.seed, key.bytes, key.size);
    __asm__ volatile("" : "+r"(digest)); /* or the compiler moves the hashing inside the lock */
    return digest;
}

CMS_INLINE bool cms_add_by_fast_path(cms_sketch *sketch, cms_key key, uint64_t *estimate) {
    const cms_rows *rows = &sketch->block.rows;
    uint64_t digest = cms_digest_of(sketch, key);
    if (cms_enter_now(sketch, CMS_WRITE) != CMS_OK)
        return false;
    cms_slice *slice = cms_slice_at(&sketch->block, 0);
    cms_raise_total(slice, 1);
    cms_note_distinct(&sketch->block, slice, digest);
    *estimate =
        rows->ops.increment_digest(rows, cms_table_of(slice), sketch->hasher.row_constants, digest);
    cms_leave(sketch, CMS_WRITE);
    return true;
}

CMS_INLINE bool cms_count_by_fast_path(cms_sketch *sketch, cms_key key, uint64_t *estimate) {
    const cms_rows *rows = &sketch->block.rows;
    uint64_t digest = cms_digest_of(sketch, key);
    cms_sequence sequence = 0;
    bool is_shared = sketch->shared;
    /* A shared sketch is locked for writing, since that release needs no atomic instruction. */
    if (is_shared && cms_enter_now(sketch, CMS_WRITE) != CMS_OK)
        return false;
    bool is_allowed = is_shared || cms_begin_seqlock_read(sketch, &sequence);
    *estimate = rows->ops.estimate_digest(rows, cms_table_of(cms_slice_at(&sketch->block, 0)),
                                          sketch->hasher.row_constants, digest);
    if (is_shared)
        cms_leave(sketch, CMS_WRITE);
    return is_shared || (cms_seqlock_end(&sketch->lock, sequence) && is_allowed);
}

#endif
