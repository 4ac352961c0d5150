/* Polling for a lock with exponential back-off. A waiter takes *naps*, short sleeps that double in
 * length, so the lock's holder never has to wake it and can release with a plain store. */
#ifndef CMS_WAITING_H
#define CMS_WAITING_H

#include "../basics/key.h"

enum {
    CMS_SPINS_BEFORE_NAP = 500,     /* about as long as one run of keys holds the lock */
    CMS_FIRST_NAP_NS = 10000,       /* about the same time */
    CMS_LONGEST_NAP_NS = 500000,    /* bounds how late a waiter notices a release */
    CMS_STARVATION_NS = 1000000,    /* until then others may barge, which prevents convoys */
    CMS_WAIT_TIMEOUT_NS = 20000000, /* the longest that a wait for a process delays signals */
};

typedef struct {
    int64_t began, nap; /* in nanoseconds */
} cms_wait;

CMS_INLINE cms_wait cms_wait_begin(void) {
    return (cms_wait){cms_nanoseconds(CMS_MONOTONIC_CLOCK), CMS_FIRST_NAP_NS};
}

CMS_INLINE int64_t cms_waited(const cms_wait *wait) {
    return cms_nanoseconds(CMS_MONOTONIC_CLOCK) - wait->began;
}

CMS_INLINE void cms_nap(cms_wait *wait) {
    cms_sleep(wait->nap);
    if (wait->nap < CMS_LONGEST_NAP_NS)
        wait->nap *= 2;
}

#endif
