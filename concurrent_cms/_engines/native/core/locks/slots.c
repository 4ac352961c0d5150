/* Keeps this process's side files and slots, and waits for the inter-process lock. */
#include "slots.h"

#include "../hashing/hash.h"
#include "waiting.h"

#include <errno.h>
#include <stdlib.h>

_Static_assert(ATOMIC_LLONG_LOCK_FREE == 2, "processes of every kind must agree on this");

enum {
    SLOT_BITS = 62,     /* so that a slot is a valid file offset */
    CLAIM_ATTEMPTS = 8, /* slots almost never collide, so this many failures mean an error */
};

static cms_mutex files_mutex = CMS_MUTEX_INIT;
static cms_side_file *first_file;

static void lock_files(void) { cms_mutex_lock(&files_mutex); }

static void unlock_files(void) { cms_mutex_unlock(&files_mutex); }

static void after_fork_in_child(void) {
    for (cms_side_file *file = first_file; file; file = file->next)
        file->slot = 0;
    unlock_files();
}

static bool watching_forks;

static void watch_forks(void) {
    watching_forks = cms_at_fork(lock_files, unlock_files, after_fork_in_child);
}

/* The file lock ensures that no two live processes have one slot. Hashing the time into the slot
 * keeps it from repeating a dead process's. */
static uint64_t claim(cms_side_file *file) {
    if (!cms_lock_file_keep_open(&file->locks))
        return 0;
    if (file->slot)
        return cms_lock_byte(&file->locks, file->slot) ? file->slot : 0;
    for (int attempt = 0; attempt < CLAIM_ATTEMPTS && !file->slot; attempt++) {
        uint64_t now = (uint64_t)cms_nanoseconds(CMS_WALL_CLOCK);
        uint64_t slot = cms_mix(cms_mix(now) + cms_process_id()) >> (64 - SLOT_BITS);
        if (slot && cms_lock_byte(&file->locks, slot))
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
    while (file && !cms_lock_file_must_share(&file->locks, device, inode))
        file = file->next;
    if (!file && (file = malloc(sizeof *file + strlen(path) + 1))) {
        *file = (cms_side_file){0, cms_lock_file_named(file->path, device, inode), 0, first_file};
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
    cms_lock_file_close(&file->locks);
    free(file);
}

cms_side_file *cms_side_file_open(const char *path, uint64_t device, uint64_t inode) {
    static cms_once once = CMS_ONCE_INIT;
    cms_call_once(&once, watch_forks);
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

/* Any doubt counts as alive: the lock must never be taken from a process that may be running. A
 * number too large to be a slot belongs to no process. */
static bool is_dead(cms_side_file *file, uint64_t slot) {
    if (slot >> SLOT_BITS)
        return true;
    lock_files();
    bool dead = cms_lock_file_keep_open(&file->locks) && cms_byte_is_unlocked(&file->locks, slot);
    unlock_files();
    return dead;
}

cms_robust_result cms_slot_lock_wait(cms_slot_lock *lock, cms_side_file *file, uint64_t slot) {
    for (cms_wait wait = cms_wait_begin(); cms_waited(&wait) < CMS_WAIT_TIMEOUT_NS;
         cms_nap(&wait)) {
        bool starving = cms_waited(&wait) >= CMS_STARVATION_NS;
        uint64_t owner = atomic_load(&lock->owner);
        bool available =
            owner ? owner != slot && is_dead(file, owner) : starving || !lock->starving;
        if (available && atomic_compare_exchange_strong(&lock->owner, &owner, slot)) {
            lock->starving = false; /* any other starving waiter will set it again */
            return owner ? CMS_ROBUST_INHERITED : CMS_ROBUST_TAKEN;
        }
        if (starving)
            lock->starving = true;
    }
    /* If the side file is lost, a dead owner can never be detected. So fail, and do not wait on. */
    return cms_side_file_claim(file) ? CMS_ROBUST_BUSY : CMS_ROBUST_FAILED;
}
