/* The inter-process lock of format version 2. Unlike a robust mutex, it depends on no thread id and
 * no C library, so it works between containers and between 32 and 64-bit processes.
 *
 * Each process picks a *slot*, a random number that identifies it, and holds a file lock on the
 * byte at that offset in the *side file*, an empty file beside the sketch's. The lock word holds
 * its owner's slot. A waiter asks the kernel whether the owner's byte is still locked. If it is
 * not, the owner is dead, so the waiter takes the lock over and repairs the sketch.
 *
 * A process cannot always see its own file locks, so it never asks about its own slot.
 */
#ifndef CMS_SLOTS_H
#define CMS_SLOTS_H

#include "../basics/key.h"
#include "../system/robust.h"

typedef struct {
    _Atomic uint64_t owner;    /* a slot, or 0 */
    _Atomic uint32_t starving; /* a waiter has waited long enough, so newcomers must queue too */
} cms_slot_lock;

/* A side file that this process has open, with a reference count in `users`. */
typedef struct cms_side_file {
    _Atomic uint64_t slot; /* 0 in a forked child, until its first call */
    cms_lock_file locks;
    size_t users;
    struct cms_side_file *next;
    char path[];
} cms_side_file;

/* NULL, with `errno` set, if the file cannot be opened and locked or is not the one expected. */
cms_side_file *cms_side_file_open(const char *path, uint64_t device, uint64_t inode);
void cms_side_file_close(cms_side_file *file);

/* Returns this process's slot, or 0 on failure. The first call picks the slot. Later calls lock its
 * byte again, in case the application has closed the file's descriptor. */
uint64_t cms_side_file_claim(cms_side_file *file);

/* Returns CMS_ROBUST_BUSY after CMS_WAIT_TIMEOUT_NS, so that the caller can handle signals. */
cms_robust_result cms_slot_lock_wait(cms_slot_lock *lock, cms_side_file *file, uint64_t slot);

CMS_INLINE cms_robust_result cms_slot_lock_take(cms_slot_lock *lock, cms_side_file *file,
                                                bool wait) {
    uint64_t slot = atomic_load_explicit(&file->slot, memory_order_acquire), nobody = 0;
    if (!slot && !(slot = cms_side_file_claim(file)))
        return CMS_ROBUST_FAILED;
    if (!atomic_load_explicit(&lock->starving, memory_order_relaxed) &&
        !atomic_load_explicit(&lock->owner, memory_order_relaxed) &&
        atomic_compare_exchange_strong(&lock->owner, &nobody, slot))
        return CMS_ROBUST_TAKEN;
    return wait ? cms_slot_lock_wait(lock, file, slot) : CMS_ROBUST_BUSY;
}

CMS_INLINE void cms_slot_lock_release(cms_slot_lock *lock) {
    atomic_store_explicit(&lock->owner, 0, memory_order_release);
}

#endif
