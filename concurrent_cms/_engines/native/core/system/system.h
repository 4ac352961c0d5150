/* What the C code needs from an operating system. posix.c and windows.c provide it, and no file
 * outside this folder asks which system it is built for.
 *
 * This header must be included before any header of the C library. Including basics/key.h first
 * ensures that.
 */
#ifndef CMS_SYSTEM_H
#define CMS_SYSTEM_H

/* Under -std=c11, glibc and musl hide POSIX. Every release of both honours _GNU_SOURCE. Other
 * systems hide nothing unless a narrower feature macro is defined, so none is. */
#if !defined(_WIN32) && !defined(_GNU_SOURCE)
#define _GNU_SOURCE 1
#endif

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define CMS_INLINE static inline __attribute__((always_inline))
#define CMS_OUT_OF_LINE static __attribute__((noinline))

/* For a structure whose layout is known outside C: to a file, or to Python. */
#define CMS_ASSERT_SIZE(type, size) _Static_assert(sizeof(type) == (size), "the size of " #type)
#define CMS_ASSERT_FIELD(type, field, offset, size)                                                \
    _Static_assert(offsetof(type, field) == (offset) && sizeof(((type *)0)->field) == (size),      \
                   "the place of " #field " in " #type)

/* The coarse clock is the wall clock as of the kernel's last timer tick, and is quicker to read. */
typedef enum { CMS_WALL_CLOCK, CMS_COARSE_CLOCK, CMS_MONOTONIC_CLOCK } cms_clock;

#ifdef _WIN32
#include "windows.h"
#else
#include "posix.h"
#endif

CMS_INLINE int64_t cms_nanoseconds(cms_clock clock) {
    struct timespec now = cms_read_clock(clock);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

CMS_INLINE double cms_seconds(cms_clock clock) {
    struct timespec now = cms_read_clock(clock);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

void cms_mutex_lock(cms_mutex *mutex);
void cms_mutex_unlock(cms_mutex *mutex);
void cms_mutex_destroy(cms_mutex *mutex);

void cms_condition_wait(cms_condition *condition, cms_mutex *mutex);
void cms_condition_signal(cms_condition *condition);
void cms_condition_destroy(cms_condition *condition);

void cms_yield(void);
void cms_sleep(int64_t nanoseconds); /* less than a second */
size_t cms_core_count(void);
uint64_t cms_process_id(void);

/* Calls `run` the first time, and has other callers wait until that is done. */
void cms_call_once(cms_once *once, void (*run)(void));

/* Registers fork handlers, as `pthread_atfork` does. False if out of memory. */
bool cms_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void));

/* NULL if out of memory. Only `cms_free` may release it. */
void *cms_allocate_aligned(size_t alignment, size_t size);
void cms_free(void *memory);

/* A lock file is one in which a process locks a byte to show that it is alive. The system drops the
 * lock when the process ends, and a forked child does not inherit it. The caller serializes all
 * calls on one file. This function only names the file, and does not open it. */
cms_lock_file cms_lock_file_named(const char *path, uint64_t device, uint64_t inode);

/* Whether a new user of the file with this device and inode must share `file`, and not open the
 * file a second time. */
bool cms_lock_file_must_share(const cms_lock_file *file, uint64_t device, uint64_t inode);

/* Opens the file unless it is open. False, with `errno` set, if that fails or it was replaced. */
bool cms_lock_file_keep_open(cms_lock_file *file);
void cms_lock_file_close(cms_lock_file *file);

/* Tries to lock a byte, without waiting. Also true if `file` already holds that lock. A
 * `cms_lock_file` may lock only one byte. */
bool cms_lock_byte(cms_lock_file *file, uint64_t offset);

/* True only if the byte is certainly unlocked. Do not ask about the byte that `file` has locked. */
bool cms_byte_is_unlocked(const cms_lock_file *file, uint64_t offset);

#endif
