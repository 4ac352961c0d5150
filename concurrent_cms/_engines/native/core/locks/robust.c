#define _POSIX_C_SOURCE 200809L
#include "robust.h"

#if CMS_HAS_ROBUST_MUTEX

#include <errno.h>
#include <pthread.h>
#include <time.h>

_Static_assert(sizeof(pthread_mutex_t) <= sizeof(cms_robust), "the mutex must fit its room");

/* Also bounds the harm when a waiter is killed just after the wake-up meant for the queue. */
enum { WAIT_NS = 20000000, SECOND_NS = 1000000000 };

bool cms_robust_init(cms_robust *mutex) {
    pthread_mutexattr_t attributes;
    if (pthread_mutexattr_init(&attributes) != 0)
        return false;
    *mutex = (cms_robust){{0}};
    bool ready = pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED) == 0 &&
                 pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) == 0 &&
                 pthread_mutex_init((pthread_mutex_t *)mutex, &attributes) == 0;
    pthread_mutexattr_destroy(&attributes);
    return ready;
}

static int wait_a_moment(pthread_mutex_t *mutex) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_nsec += WAIT_NS;
    deadline.tv_sec += deadline.tv_nsec / SECOND_NS;
    deadline.tv_nsec %= SECOND_NS;
    return pthread_mutex_timedlock(mutex, &deadline);
}

cms_robust_result cms_robust_take(cms_robust *mutex, bool wait) {
    pthread_mutex_t *posix = (pthread_mutex_t *)mutex;
    switch (wait ? wait_a_moment(posix) : pthread_mutex_trylock(posix)) {
    case 0: return CMS_ROBUST_TAKEN;
    case EOWNERDEAD:
        /* Safe before the repair: if this owner dies too, the next is told again. */
        pthread_mutex_consistent(posix);
        return CMS_ROBUST_INHERITED;
    case EBUSY:
    case ETIMEDOUT: return CMS_ROBUST_BUSY;
    default: return CMS_ROBUST_FAILED;
    }
}

void cms_robust_release(cms_robust *mutex) { pthread_mutex_unlock((pthread_mutex_t *)mutex); }

#else

bool cms_robust_init(cms_robust *mutex) {
    (void)mutex;
    return false;
}

cms_robust_result cms_robust_take(cms_robust *mutex, bool wait) {
    (void)mutex, (void)wait;
    return CMS_ROBUST_FAILED;
}

void cms_robust_release(cms_robust *mutex) { (void)mutex; }

#endif
