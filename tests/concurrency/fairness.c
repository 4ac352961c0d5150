/* Who gets the native lock first. The argument is the side that waits: "reader" or "writer". */
#include "../../concurrent_cms/_engines/native/core/locks/rwlock.h"

#include <stdio.h>
#include <time.h>

static cms_rwlock lock;
static cms_access waiting_side;
static atomic_bool served;

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static void *wait_for_it(void *unused) {
    cms_rwlock_wait(&lock, waiting_side);
    served = true;
    cms_rwlock_release(&lock, waiting_side);
    return unused;
}

static bool is_queued(void) {
    pthread_mutex_lock(&lock.waiting.mutex);
    bool queued = lock.waiting.last != NULL;
    pthread_mutex_unlock(&lock.waiting.mutex);
    return queued;
}

/* Holds the lock against a waiter for so long, lets go, and at once tries again. */
static bool overtakes_after(double held) {
    cms_access side = waiting_side == CMS_READ ? CMS_WRITE : CMS_READ;
    pthread_t waiter;
    served = false;
    cms_rwlock_wait(&lock, side);
    pthread_create(&waiter, NULL, wait_for_it, NULL);
    while (!is_queued())
        continue;
    for (double start = seconds(); seconds() - start < held;)
        continue;
    cms_rwlock_release(&lock, side);
    bool taken = cms_rwlock_try(&lock, side), overtook = taken && !served;
    if (taken)
        cms_rwlock_release(&lock, side);
    pthread_join(waiter, NULL);
    return overtook;
}

int main(int count, char **arguments) {
    waiting_side = count == 2 && arguments[1][0] == 'r' ? CMS_READ : CMS_WRITE;
    cms_rwlock_init(&lock);
    int early = 0, late = 0;
    for (int trial = 0; trial < 20; trial++) {
        early += overtakes_after(0.0001);
        late += overtakes_after(0.05);
    }
    printf("%d %d\n", early, late);
}
