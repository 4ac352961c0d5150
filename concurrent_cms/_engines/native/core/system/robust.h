/* The inter-process lock of format version 1: a POSIX robust mutex, which the kernel passes on when
 * its owner dies. There is no robust reader-writer lock, so readers take the mutex too. */
#ifndef CMS_ROBUST_H
#define CMS_ROBUST_H

#include "system.h"

/* Room for any C library's pthread_mutex_t, so that the file layout does not depend on one. */
typedef struct {
    _Alignas(64) unsigned char room[64];
} cms_robust;

typedef enum {
    CMS_ROBUST_TAKEN,
    CMS_ROBUST_INHERITED, /* taken from a dead owner: what it guards needs repair */
    CMS_ROBUST_BUSY,
    CMS_ROBUST_FAILED,
} cms_robust_result;

/* False on failure, and on systems that have no robust mutexes. */
bool cms_robust_init(cms_robust *mutex);

/* Waits for at most `timeout` nanoseconds, which may be 0. */
cms_robust_result cms_robust_take(cms_robust *mutex, int64_t timeout);
void cms_robust_release(cms_robust *mutex);

#endif
