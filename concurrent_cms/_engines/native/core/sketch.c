/* A sketch's life cycle, its fork handlers, and the slow paths of taking its locks. */
#include "sketch.h"

#include "locks/waiting.h"

/* The spin is long enough to outlast one run of a batch. Sleeping costs far more, because the
 * caller must give up the GIL and may wait milliseconds to get it back. */
enum { SPIN_ATTEMPTS = 100, MOST_PAUSES = 16 };

static cms_mutex list_mutex = CMS_MUTEX_INIT;
static cms_sketch *first_sketch;

/* Locks writers out, so that the child's copy of each private sketch is consistent. No holder of a
 * sketch's lock needs the GIL, so this cannot deadlock with the GIL. A fork does not copy a shared
 * block, so shared sketches are not locked. */
static void before_fork(void) {
    cms_mutex_lock(&list_mutex);
    for (cms_sketch *sketch = first_sketch; sketch; sketch = sketch->next)
        if (!sketch->shared)
            cms_enter(sketch, CMS_READ, (cms_waiter){0});
}

static void after_fork_in_parent(void) {
    for (cms_sketch *sketch = first_sketch; sketch; sketch = sketch->next)
        if (!sketch->shared)
            cms_leave(sketch, CMS_READ);
    cms_mutex_unlock(&list_mutex);
}

/* `before_fork` flushed the buffers. Anything appended since came from threads that the child does
 * not have, and may be half written, so it is discarded. So is the synopsis of a shared sketch,
 * which was not locked. */
static void after_fork_in_child(void) {
    for (cms_sketch *sketch = first_sketch; sketch; sketch = sketch->next) {
        CMS_COUNT_HELD(CMS_READ, -!sketch->shared);
        cms_rwlock_init(&sketch->lock);
        cms_buffers_free(&sketch->buffers);
        if (sketch->shared)
            cms_synopsis_free(&sketch->synopsis);
    }
    cms_mutex_unlock(&list_mutex);
}

static bool watching_forks;

static void watch_forks(void) {
    watching_forks = cms_at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
}

bool cms_sketch_init(cms_sketch *sketch) {
    static cms_once once = CMS_ONCE_INIT;
    cms_call_once(&once, watch_forks);
    if (!watching_forks)
        return false;
    sketch->closed = false;
    cms_block *block = &sketch->block;
    cms_rwlock_init(block->lock = &sketch->lock);
    sketch->buffers = (cms_buffers){.block = block, .hasher = &sketch->hasher};
    sketch->synopsis = (cms_synopsis){.size = 0};
    /* A synopsis learns from the generation that it is stale. Shared files that are hashed by
     * FNV-1a do not maintain a generation, so they get no synopsis. */
    if (cms_has_window(block) && !cms_has_sum(block) && (block->keep || cms_is_long(block)) &&
        (block->caches_estimates || !sketch->shared))
        block->synopsis = &sketch->synopsis;
    cms_mutex_lock(&list_mutex);
    sketch->previous = NULL;
    sketch->next = first_sketch;
    if (first_sketch)
        first_sketch->previous = sketch;
    first_sketch = sketch;
    cms_mutex_unlock(&list_mutex);
    return true;
}

void cms_sketch_destroy(cms_sketch *sketch) {
    cms_mutex_lock(&list_mutex);
    *(sketch->previous ? &sketch->previous->next : &first_sketch) = sketch->next;
    if (sketch->next)
        sketch->next->previous = sketch->previous;
    cms_mutex_unlock(&list_mutex);
    cms_rwlock_destroy(&sketch->lock);
    cms_buffers_free(&sketch->buffers);
    cms_synopsis_free(&sketch->synopsis);
    if (sketch->side_file && !sketch->closed)
        cms_side_file_close(sketch->side_file);
}

bool cms_close(cms_sketch *sketch) {
    cms_rwlock_wait(&sketch->lock, CMS_WRITE);
    bool closing = sketch->shared && !sketch->closed;
    sketch->closed = sketch->shared;
    if (closing)
        cms_synopsis_free(&sketch->synopsis);
    cms_rwlock_release(&sketch->lock, CMS_WRITE);
    if (closing && sketch->side_file)
        cms_side_file_close(sketch->side_file);
    return closing;
}

cms_status cms_renew_slot(cms_sketch *sketch) {
    if (!sketch->side_file)
        return CMS_OK;
    if (!cms_rwlock_try(&sketch->lock, CMS_READ))
        return CMS_BUSY;
    bool renewed = sketch->closed || cms_side_file_claim(sketch->side_file);
    cms_rwlock_release(&sketch->lock, CMS_READ);
    return renewed ? CMS_OK : CMS_LOCK_FAILED;
}

bool cms_renew_lock(cms_sketch *sketch) {
    cms_control *control = cms_control_of(&sketch->block);
    if (!sketch->side_file)
        return cms_robust_init(&control->mutex);
    if (control->slot_lock.owner) /* the owner may have died in the middle of any change */
        cms_closed_invalidate(&sketch->block);
    cms_slot_lock_release(&control->slot_lock);
    return true;
}

cms_status cms_enter_shared(cms_sketch *sketch, cms_access access, bool wait) {
    cms_status status = CMS_CLOSED;
    if (!sketch->closed) {
        cms_control *control = cms_control_of(&sketch->block);
        cms_robust_result result =
            sketch->side_file ? cms_slot_lock_take(&control->slot_lock, sketch->side_file, wait)
                              : cms_robust_take(&control->mutex, wait ? CMS_WAIT_TIMEOUT_NS : 0);
        if (result == CMS_ROBUST_INHERITED) {
            CMS_COUNT_HELD(CMS_WRITE, 1); /* the file's lock is exclusive, even for a reader */
            cms_repair(&sketch->block);
            CMS_COUNT_HELD(CMS_WRITE, -1);
        }
        if (result == CMS_ROBUST_TAKEN || result == CMS_ROBUST_INHERITED)
            return CMS_OK;
        status = result == CMS_ROBUST_BUSY ? CMS_BUSY : CMS_LOCK_FAILED;
    }
    cms_rwlock_release(&sketch->lock, access);
    return status;
}

/* Only a writer may flush. So a reader trades its lock for the write lock, and then downgrades. */
cms_status cms_enter_flushed(cms_sketch *sketch, cms_access access, bool wait) {
    if (access == CMS_READ) {
        cms_rwlock_release(&sketch->lock, CMS_READ);
        if (wait)
            cms_rwlock_wait(&sketch->lock, CMS_WRITE);
        else if (!cms_rwlock_try(&sketch->lock, CMS_WRITE))
            return CMS_BUSY;
    }
    cms_buffers_flush(&sketch->buffers);
    if (access == CMS_READ)
        cms_rwlock_end_write(&sketch->lock, true);
    return CMS_OK;
}

cms_status cms_enter(cms_sketch *sketch, cms_access access, cms_waiter waiter) {
    cms_status status = cms_enter_now(sketch, access);
    for (size_t attempt = 1; status == CMS_BUSY && attempt < SPIN_ATTEMPTS; attempt++) {
        for (size_t pause = 0; pause < cms_min(attempt, MOST_PAUSES); pause++)
            cms_relax();
        status = cms_enter_now(sketch, access);
    }
    for (bool slept = false; status == CMS_BUSY; slept = true) {
        if (waiter.before_sleep && !waiter.before_sleep(waiter.context, slept))
            return CMS_INTERRUPTED;
        cms_rwlock_wait(&sketch->lock, access);
        status = cms_finish_entering(sketch, access, true);
    }
    return status;
}
