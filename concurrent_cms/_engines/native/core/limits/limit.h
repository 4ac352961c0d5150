/* A rate limiter's rule. _model/decision.py is its definition. The caller holds the lock. */
#ifndef CMS_LIMIT_H
#define CMS_LIMIT_H

#include "../slices/counts.h"

typedef struct {
    uint64_t limit, cost;
    double position; /* the time in slices, which includes `lead` */
    double lead;
    bool strict;
} cms_hit;

typedef struct {
    bool allowed;
    uint64_t remaining;
    double retry_after, reset_after; /* in slices */
    cms_mark mark;                   /* names the slice that an allowed hit counts in */
} cms_decision;

CMS_INLINE double cms_tolerance(double position) {
    return __builtin_fabs(position) * 0x1p-47 + 0x1p-36;
}

/* With a `key`, an allowed hit is counted. */
cms_decision cms_decide(const cms_block *block, const cms_location *location, const cms_key *key,
                        cms_hit hit);

#endif
