/* The slow paths of the reader-writer lock: its wait queue, and back-off for contending writers. */
#include "rwlock.h"

#include "waiting.h"

enum {
    /* With a smaller sample, writers that also do other work would back off by chance. */
    COLLISIONS_PER_SAMPLE = 32,
    /* If at least one write in this many collides, the writers are doing little else. */
    WRITES_PER_COLLISION = 4,
    /* Linux's timer slack, and so about the shortest sleep there is. */
    BACKOFF_NAP_NS = 50000,
    /* The time that the running writer needs to get the table into its own cache. */
    SHORTEST_BACKOFF_NS = 250000,
    /* A lock that is written at least this often is still in demand. */
    BUSY_WRITE_NS = 1000,
};

/* A queue node, on the waiting thread's stack. Each node has its own condition variable, so that
 * only the next waiter is woken. */
typedef struct cms_queued {
    struct cms_queued *next;
    bool is_first;
    cms_condition became_first;
} cms_queued;

#ifdef CMS_CHECK_LOCKS
_Thread_local int cms_held[2];
#endif

void cms_rwlock_init(cms_rwlock *lock) {
    *lock = (cms_rwlock){.waiting = {CMS_MUTEX_INIT, NULL}, .backing_off = {CMS_MUTEX_INIT, NULL}};
}

void cms_rwlock_destroy(cms_rwlock *lock) {
    cms_mutex_destroy(&lock->waiting.mutex);
    cms_mutex_destroy(&lock->backing_off.mutex);
}

static void wait_until_first(cms_queue *queue, cms_queued *self) {
    *self = (cms_queued){.became_first = CMS_CONDITION_INIT};
    cms_mutex_lock(&queue->mutex);
    if (queue->last)
        queue->last->next = self;
    else
        self->is_first = true;
    queue->last = self;
    while (!self->is_first)
        cms_condition_wait(&self->became_first, &queue->mutex);
    cms_mutex_unlock(&queue->mutex);
}

static void leave_queue(cms_queue *queue, cms_queued *self) {
    cms_mutex_lock(&queue->mutex);
    if (self->next) {
        self->next->is_first = true;
        cms_condition_signal(&self->next->became_first);
    } else {
        queue->last = NULL;
    }
    cms_mutex_unlock(&queue->mutex);
    cms_condition_destroy(&self->became_first);
}

static bool spin_until_claimed(cms_rwlock *lock, cms_access access) {
    for (int spin = 0; spin < CMS_SPINS_BEFORE_NAP; spin++) {
        if (cms_rwlock_claim(lock, access))
            return true;
        cms_relax();
    }
    return false;
}

static void poll_until_claimed(cms_rwlock *lock, cms_access access, cms_wait *wait) {
    for (bool claimed = spin_until_claimed(lock, access); !claimed;
         claimed = cms_rwlock_claim(lock, access)) {
        if (cms_waited(wait) >= CMS_STARVATION_NS)
            atomic_store(&lock->starving, true);
        cms_nap(wait);
    }
    atomic_store(&lock->starving, false);
}

void cms_rwlock_wait(cms_rwlock *lock, cms_access access) {
    cms_queued self;
    cms_wait wait = cms_wait_begin();
    wait_until_first(&lock->waiting, &self);
    poll_until_claimed(lock, access, &wait);
    leave_queue(&lock->waiting, &self);
}

static unsigned writes_so_far(cms_rwlock *lock) {
    return (unsigned)(atomic_load_explicit(&lock->word, memory_order_relaxed) / (2 * CMS_WRITER));
}

bool cms_rwlock_collided(cms_rwlock *lock) {
    if (++lock->collisions % COLLISIONS_PER_SAMPLE)
        return false;
    unsigned writes = writes_so_far(lock);
    return writes - atomic_exchange(&lock->writes_at_last_sample, writes) <=
           WRITES_PER_COLLISION * COLLISIONS_PER_SAMPLE;
}

static bool stays_busy_during_a_nap(cms_rwlock *lock) {
    unsigned before = writes_so_far(lock);
    cms_wait nap = cms_wait_begin();
    nap.nap = BACKOFF_NAP_NS;
    cms_nap(&nap);
    return writes_so_far(lock) - before > cms_waited(&nap) / BUSY_WRITE_NS;
}

void cms_rwlock_back_off(cms_rwlock *lock) {
    cms_queued self;
    cms_wait in_all = cms_wait_begin();
    wait_until_first(&lock->backing_off, &self);
    cms_wait as_first = cms_wait_begin();
    while (stays_busy_during_a_nap(lock) &&
           (cms_waited(&in_all) < CMS_STARVATION_NS || cms_waited(&as_first) < SHORTEST_BACKOFF_NS))
        continue;
    leave_queue(&lock->backing_off, &self);
}
