/* Robust mutexes on Linux, and stubs that always fail on other systems. */
#include "robust.h"

#if defined(__linux__) && !defined(__ANDROID__)

#include <errno.h>

_Static_assert(sizeof(pthread_mutex_t) <= sizeof(cms_robust), "the mutex must fit its room");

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

/* The timeout also recovers from a lost wake-up, as when the waiter that was woken is killed before
 * it takes the mutex. */
static int wait_for(pthread_mutex_t *mutex, int64_t timeout) {
    int64_t end = cms_nanoseconds(CMS_WALL_CLOCK) + timeout;
    struct timespec deadline = {.tv_sec = end / 1000000000, .tv_nsec = end % 1000000000};
    return pthread_mutex_timedlock(mutex, &deadline);
}

cms_robust_result cms_robust_take(cms_robust *mutex, int64_t timeout) {
    pthread_mutex_t *posix = (pthread_mutex_t *)mutex;
    switch (timeout ? wait_for(posix, timeout) : pthread_mutex_trylock(posix)) {
    case 0: return CMS_ROBUST_TAKEN;
    case EOWNERDEAD:
        /* This is safe before the repair: if this owner dies too, the next also gets EOWNERDEAD. */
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

cms_robust_result cms_robust_take(cms_robust *mutex, int64_t timeout) {
    (void)mutex, (void)timeout;
    return CMS_ROBUST_FAILED;
}

void cms_robust_release(cms_robust *mutex) { (void)mutex; }

#endif
