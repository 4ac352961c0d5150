#define _POSIX_C_SOURCE 200809L
#define _DARWIN_C_SOURCE /* or macOS hides O_NOFOLLOW */
#define _FILE_OFFSET_BITS 64
#include "slots.h"

#include "../hashing/hash.h"
#include "waiting.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

_Static_assert(sizeof(off_t) == 8 && ATOMIC_LLONG_LOCK_FREE == 2,
               "processes of every kind must agree on these");

enum {
    SLOT_BITS = 62,     /* so that a slot is a valid file offset */
    CLAIM_ATTEMPTS = 8, /* slots all but never collide: by then no byte can be locked */
};

static pthread_mutex_t files_mutex = PTHREAD_MUTEX_INITIALIZER;
static cms_side_file *first_file;

static void lock_files(void) { pthread_mutex_lock(&files_mutex); }

static void unlock_files(void) { pthread_mutex_unlock(&files_mutex); }

static void after_fork_in_child(void) {
    for (cms_side_file *file = first_file; file; file = file->next)
        file->slot = 0;
    unlock_files();
}

static bool watching_forks;

static void watch_forks(void) {
    watching_forks = pthread_atfork(lock_files, unlock_files, after_fork_in_child) == 0;
}

static bool describes(const struct stat *status, const cms_side_file *file) {
    return (uint64_t)status->st_dev == file->device && (uint64_t)status->st_ino == file->inode;
}

static bool is_open(const cms_side_file *file) {
    struct stat status;
    return fstat(file->descriptor, &status) == 0 && describes(&status, file);
}

/* A daemon may close every descriptor, and the number may then come to stand for another file. */
static bool keep_open(cms_side_file *file) {
    if (is_open(file))
        return true;
    /* A file that has taken its place may be in use here too, and closing it would drop that lock.
     * So it is not opened; or if it comes between these two calls, it is left open. */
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

static struct flock byte_of(uint64_t slot) {
    return (struct flock){
        .l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = (off_t)slot, .l_len = 1};
}

static bool lock_byte(const cms_side_file *file, uint64_t slot) {
    struct flock byte = byte_of(slot);
    return fcntl(file->descriptor, F_SETLK, &byte) == 0;
}

/* The kernel keeps live processes' slots apart, and the time keeps them apart from dead ones'. */
static uint64_t claim(cms_side_file *file) {
    if (!keep_open(file))
        return 0;
    if (file->slot)
        return lock_byte(file, file->slot) ? file->slot : 0;
    for (int attempt = 0; attempt < CLAIM_ATTEMPTS && !file->slot; attempt++) {
        uint64_t now = (uint64_t)cms_nanoseconds(CLOCK_REALTIME);
        uint64_t slot = cms_mix(cms_mix(now) + (uint64_t)getpid()) >> (64 - SLOT_BITS);
        if (slot && lock_byte(file, slot))
            file->slot = slot;
    }
    return file->slot;
}

uint64_t cms_side_file_claim(cms_side_file *file) {
    lock_files();
    uint64_t slot = claim(file);
    unlock_files();
    return slot;
}

static cms_side_file *find_or_list(const char *path, uint64_t device, uint64_t inode) {
    cms_side_file *file = first_file;
    while (file && (file->device != device || file->inode != inode))
        file = file->next;
    if (!file && (file = malloc(sizeof *file + strlen(path) + 1))) {
        *file = (cms_side_file){0, -1, 0, device, inode, first_file};
        strcpy(file->path, path);
        first_file = file;
    }
    return file;
}

static void drop_user(cms_side_file *file) {
    if (--file->users)
        return;
    cms_side_file **link = &first_file;
    while (*link != file)
        link = &(*link)->next;
    *link = file->next;
    if (is_open(file))
        close(file->descriptor);
    free(file);
}

cms_side_file *cms_side_file_open(const char *path, uint64_t device, uint64_t inode) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    lock_files();
    cms_side_file *file = watching_forks ? find_or_list(path, device, inode) : NULL;
    int error = ENOMEM;
    if (file && (file->users++, !claim(file))) {
        error = errno;
        drop_user(file);
        file = NULL;
    }
    unlock_files();
    errno = error;
    return file;
}

void cms_side_file_close(cms_side_file *file) {
    lock_files();
    drop_user(file);
    unlock_files();
}

/* Only a clear answer counts: a lock must never be taken from a process that may be alive. */
static bool is_dead(cms_side_file *file, uint64_t slot) {
    if (slot >> SLOT_BITS)
        return true;
    struct flock byte = byte_of(slot);
    lock_files();
    bool answered = keep_open(file) && fcntl(file->descriptor, F_GETLK, &byte) == 0;
    unlock_files();
    return answered && byte.l_type == F_UNLCK;
}

cms_robust_result cms_slot_lock_wait(cms_slot_lock *lock, cms_side_file *file, uint64_t slot) {
    for (cms_wait wait = cms_wait_begin(); cms_waited(&wait) < CMS_MOMENT_NS; cms_nap(&wait)) {
        bool starving = cms_waited(&wait) >= CMS_PATIENCE_NS;
        uint64_t owner = atomic_load(&lock->owner);
        bool available =
            owner ? owner != slot && is_dead(file, owner) : starving || !lock->starving;
        if (available && atomic_compare_exchange_strong(&lock->owner, &owner, slot)) {
            lock->starving = false; /* others who are starving will say so again */
            return owner ? CMS_ROBUST_INHERITED : CMS_ROBUST_TAKEN;
        }
        if (starving)
            lock->starving = true;
    }
    /* Without the side file, a dead owner would be waited for for ever. */
    return cms_side_file_claim(file) ? CMS_ROBUST_BUSY : CMS_ROBUST_FAILED;
}
