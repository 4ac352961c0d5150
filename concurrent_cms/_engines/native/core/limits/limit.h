/* Decides whether a rate limiter allows a hit, by a sliding-window counter. _model/decision.py is
 * the definition. The caller holds the lock. */
#ifndef CMS_LIMIT_H
#define CMS_LIMIT_H

#include "../slices/counts.h"

typedef struct {
    uint64_t limit, cost;
    double slice_time; /* the time, in slices, with `lead` already added */
    /* How far `slice_time` was set ahead: see `cms_tolerance`. */
    double lead;
    /* Whether the oldest slice counts in full, though part of it has left the window. */
    bool strict;
} cms_hit;

typedef struct {
    bool allowed;
    uint64_t remaining;
    double retry_after, reset_after; /* in slices */
    cms_mark mark;                   /* identifies the slice in which an allowed hit was counted */
} cms_decision;

/* How far a limiter sets its clock ahead, in slices, so that floating-point rounding never refuses
 * a client that comes exactly on time. */
CMS_INLINE double cms_tolerance(double slice_time) {
    return __builtin_fabs(slice_time) * 0x1p-47 + 0x1p-36;
}

/* If `key` is given, an allowed hit is also counted. If it is NULL, nothing changes. */
cms_decision cms_decide(const cms_block *block, const cms_location *location, const cms_key *key,
                        cms_hit hit);

#endif
