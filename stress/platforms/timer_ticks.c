/* Preloaded into Wine, whose coarse clock would otherwise be far finer than that of Windows. Wine
 * reads Linux's coarse clock for it, if that claims to tick every millisecond. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

enum { TICK_NS = 15625000 };

static int (*real_gettime)(clockid_t, struct timespec *);
static int (*real_getres)(clockid_t, struct timespec *);

__attribute__((constructor)) static void find_the_real_ones(void) {
    real_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    real_getres = dlsym(RTLD_NEXT, "clock_getres");
}

int clock_getres(clockid_t clock, struct timespec *resolution) {
    return real_getres(clock == CLOCK_REALTIME_COARSE ? CLOCK_REALTIME : clock, resolution);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    if (clock != CLOCK_REALTIME_COARSE)
        return real_gettime(clock, now);
    int status = real_gettime(CLOCK_REALTIME, now);
    now->tv_nsec -= now->tv_nsec % TICK_NS;
    return status;
}
