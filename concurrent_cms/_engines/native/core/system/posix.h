/* The POSIX types behind system.h, and the calls that are inline because every add may make
 * them. */
#ifndef CMS_POSIX_H
#define CMS_POSIX_H

#include <pthread.h>
#include <time.h>

#define CMS_EXPORT __attribute__((visibility("default")))

typedef pthread_mutex_t cms_mutex;
typedef pthread_cond_t cms_condition;
typedef pthread_once_t cms_once;
#define CMS_MUTEX_INIT PTHREAD_MUTEX_INITIALIZER
#define CMS_CONDITION_INIT PTHREAD_COND_INITIALIZER
#define CMS_ONCE_INIT PTHREAD_ONCE_INIT

typedef struct {
    const char *path;
    uint64_t device, inode;
    int descriptor;
} cms_lock_file;

/* Never 0, and different for each live thread. */
CMS_INLINE uintptr_t cms_this_thread(void) {
#if defined(__linux__) && defined(__x86_64__) && defined(__LP64__)
    uintptr_t thread; /* what `pthread_self` returns, without the cost of a call */
    __asm__("movq %%fs:0, %0" : "=r"(thread));
    return thread;
#else
    return (uintptr_t)pthread_self();
#endif
}

CMS_INLINE struct timespec cms_read_clock(cms_clock clock) {
    clockid_t id = clock == CMS_MONOTONIC_CLOCK ? CLOCK_MONOTONIC : CLOCK_REALTIME;
#ifdef CLOCK_REALTIME_COARSE
    id = clock == CMS_COARSE_CLOCK ? CLOCK_REALTIME_COARSE : id;
#endif
    struct timespec now;
    clock_gettime(id, &now);
    return now;
}

CMS_INLINE int64_t cms_whole_seconds(void) { return time(NULL); }

#endif
