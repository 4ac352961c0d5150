/* Implements system.h on POSIX systems. */
#define _FILE_OFFSET_BITS 64
#include "system.h"

#ifndef _WIN32

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

CMS_ASSERT_SIZE(off_t, sizeof(uint64_t));

void cms_mutex_lock(cms_mutex *mutex) { pthread_mutex_lock(mutex); }

void cms_mutex_unlock(cms_mutex *mutex) { pthread_mutex_unlock(mutex); }

void cms_mutex_destroy(cms_mutex *mutex) { pthread_mutex_destroy(mutex); }

void cms_condition_wait(cms_condition *condition, cms_mutex *mutex) {
    pthread_cond_wait(condition, mutex);
}

void cms_condition_signal(cms_condition *condition) { pthread_cond_signal(condition); }

void cms_condition_destroy(cms_condition *condition) { pthread_cond_destroy(condition); }

void cms_yield(void) { sched_yield(); }

void cms_sleep(int64_t nanoseconds) {
    nanosleep(&(struct timespec){.tv_nsec = (long)nanoseconds}, NULL);
}

size_t cms_core_count(void) {
    long cores = sysconf(_SC_NPROCESSORS_ONLN);
    return cores > 0 ? (size_t)cores : 1;
}

uint64_t cms_process_id(void) { return (uint64_t)getpid(); }

void cms_call_once(cms_once *once, void (*run)(void)) { pthread_once(once, run); }

bool cms_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    return pthread_atfork(before, in_parent, in_child) == 0;
}

void *cms_allocate_aligned(size_t alignment, size_t size) {
    void *memory; /* macOS before 10.15 has no aligned_alloc */
    return posix_memalign(&memory, alignment, size) == 0 ? memory : NULL;
}

void cms_free(void *memory) { free(memory); }

/* Classic `fcntl` record locks are used because a forked child does not inherit them, and so cannot
 * make a dead parent look alive. But closing any descriptor of a file drops all of the process's
 * locks on that file, so a process opens each file only once. */
cms_lock_file cms_lock_file_named(const char *path, uint64_t device, uint64_t inode) {
    return (cms_lock_file){path, device, inode, -1};
}

bool cms_lock_file_must_share(const cms_lock_file *file, uint64_t device, uint64_t inode) {
    return file->device == device && file->inode == inode;
}

static bool describes(const struct stat *status, const cms_lock_file *file) {
    return cms_lock_file_must_share(file, (uint64_t)status->st_dev, (uint64_t)status->st_ino);
}

static bool is_open(const cms_lock_file *file) {
    struct stat status;
    return fstat(file->descriptor, &status) == 0 && describes(&status, file);
}

/* A daemon may close every descriptor, and the number may then come to stand for another file. */
bool cms_lock_file_keep_open(cms_lock_file *file) {
    if (is_open(file))
        return true;
    /* The path may name a replacement file, on which this process may also hold a lock. Opening and
     * closing the replacement would drop that lock, so `lstat` checks first. If the file is
     * replaced between `lstat` and `open`, the descriptor is deliberately left open. */
    struct stat status;
    if (lstat(file->path, &status) != 0)
        return false;
    if (describes(&status, file)) {
        file->descriptor =
            open(file->path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY);
        if (file->descriptor < 0 || is_open(file))
            return file->descriptor >= 0;
    }
    errno = ESTALE;
    return false;
}

void cms_lock_file_close(cms_lock_file *file) {
    if (is_open(file))
        close(file->descriptor);
}

static struct flock byte_at(uint64_t offset) {
    return (struct flock){
        .l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = (off_t)offset, .l_len = 1};
}

bool cms_lock_byte(cms_lock_file *file, uint64_t offset) {
    struct flock byte = byte_at(offset);
    return fcntl(file->descriptor, F_SETLK, &byte) == 0;
}

bool cms_byte_is_unlocked(const cms_lock_file *file, uint64_t offset) {
    struct flock byte = byte_at(offset);
    return fcntl(file->descriptor, F_GETLK, &byte) == 0 && byte.l_type == F_UNLCK;
}

#endif
