/* A block, its hasher and its locks: one process's handle on a sketch.
 *
 * A call takes the reader-writer lock. A shared sketch then takes the lock in its block too;
 * there, the outer lock is what keeps `cms_close` from unmapping memory that a thread is using.
 * Entering flushes the buffers, so whoever is inside sees every increment.
 * No thread ever holds two sketches' locks, except one that is forking or is in `cms_move`.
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
    cms_hasher hasher; /* last of what a call reads, since most of its end is unused */
    struct cms_sketch *previous, *next; /* every live sketch is listed, for fork */
} cms_sketch;

/* The caller has filled in `shared`, `side_file`, `block` and `hasher`. False if out of memory. */
bool cms_sketch_init(cms_sketch *sketch);
void cms_sketch_destroy(cms_sketch *sketch);

/* Waits for calls in progress and refuses later ones. True for the call that closed it. */
bool cms_close(cms_sketch *sketch);

/* Makes sure that other processes can see that this one is alive. CMS_BUSY means to try again. */
cms_status cms_renew_slot(cms_sketch *sketch);

/* For the only user of a file. A copy's lock may name an owner who will never release it. */
bool cms_renew_lock(cms_sketch *sketch);

cms_status cms_enter_shared(cms_sketch *sketch, cms_access access, bool wait);
cms_status cms_enter_flushed(cms_sketch *sketch, cms_access access, bool wait);

/* For a thread that has the reader-writer lock. */
CMS_INLINE cms_status cms_finish_entering(cms_sketch *sketch, cms_access access, bool wait) {
    if (sketch->shared)
        return cms_enter_shared(sketch, access, wait);
    return cms_buffers_are_pending(&sketch->buffers) ? cms_enter_flushed(sketch, access, wait)
                                                     : CMS_OK;
}

/* Of both ways in, only CMS_OK leaves the lock held. This one never waits. */
CMS_INLINE cms_status cms_enter_now(cms_sketch *sketch, cms_access access) {
    return cms_rwlock_try(&sketch->lock, access) ? cms_finish_entering(sketch, access, false)
                                                 : CMS_BUSY;
}

/* What to do before each sleep, if anything: the binding attends to signals and lets go of the
 * GIL. It runs with no lock held, and returns false to give up. A sleep for another process ends
 * after a moment, so it runs again and again. */
typedef struct {
    bool (*before_sleep)(void *context, bool slept_before);
    void *context;
} cms_waiter;

/* Spins, then waits for as long as it takes. */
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

/* Whether a read may do without the lock. A shared block's writers do not count their writes, and
 * its memory may be unmapped. The caller ends the read, whatever the answer. */
CMS_INLINE bool cms_begin_seqlock_read(cms_sketch *sketch, cms_sequence *sequence) {
    *sequence = cms_seqlock_begin(&sketch->lock);
    return !(*sequence & CMS_WRITER) && !sketch->shared &&
           !cms_buffers_are_pending(&sketch->buffers);
}

/* A killed process must lose nothing, and only SipHash can be put off and done in bulk. */
CMS_INLINE bool cms_has_buffers(const cms_sketch *sketch) {
    return !sketch->shared && !sketch->hasher.fnv;
}

/* Fast paths for the commonest calls. A digest goes straight to the counters, and its columns
 * never pass through memory, which saves a quarter of an add. They give false, with nothing done,
 * if the lock is in use. */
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
    bool is_shared =
        sketch->shared; /* then as a writer, whose release needs no atomic instruction */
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
