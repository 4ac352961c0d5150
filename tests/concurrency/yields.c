/* Preloaded into Python, which calls this each time that it finds one of its own locks taken. */
#define _GNU_SOURCE
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

atomic_long yields;

int sched_yield(void) {
    yields++;
    return (int)syscall(SYS_sched_yield);
}
