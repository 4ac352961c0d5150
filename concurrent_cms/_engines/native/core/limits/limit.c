/* The arithmetic of a limiter's decision, which must agree with _model/decision.py. */
#include "limit.h"

#include "../slices/window.h"
#include "forgiven.h"

#include <math.h>

typedef struct {
    /* The key's spending in each slice, oldest first: its estimate less its refunds. */
    const uint64_t *history;
    size_t length;
    uint64_t newer; /* the sum of all slices but the oldest */
    /* `progress` is the fraction of the newest slice's time that has passed. */
    double progress, lead, slice_time;
    const cms_block *block;
    bool strict;
} Usage;

/* How much of its quota the key has used. Unless the limiter is strict, the oldest slice counts
 * only for the share of it that is still in the window, less one hit's cost, so that a client that
 * keeps to the rate is not refused. */
CMS_INLINE uint64_t spent(const Usage *usage, uint64_t cost) {
    if (usage->history[0] == 0 || usage->strict)
        return cms_saturating_sum(usage->newer, usage->history[0]);
    double progress = usage->progress < 0 ? 0 : usage->progress > 1 ? 1 : usage->progress;
    double share = (double)usage->history[0] * (1 - progress);
    uint64_t whole = share < 0x1p64 ? (uint64_t)share : UINT64_MAX;
    uint64_t oldest = whole + ((double)whole < share), spared = cost ? cost : 1;
    return cms_saturating_sum(usage->newer, oldest > spared ? oldest - spared : 0);
}

/* The time, in slices, until `spent` falls to `most_spent` if the key makes no more hits. */
CMS_INLINE double slices_until(const Usage *usage, uint64_t most_spent, uint64_t cost) {
    if (spent(usage, cost) <= most_spent)
        return 0;
    /* Subtracting slices from the allowance, newest first, avoids a sum that could overflow. */
    size_t rotations = usage->length - 1;
    uint64_t room = most_spent;
    for (; rotations > 0 && usage->history[rotations] <= room; rotations--)
        room -= usage->history[rotations];
    uint64_t oldest = usage->history[rotations], fits = cms_saturating_sum(room, cost ? cost : 1);
    double inside = usage->strict ? 0 : fits < oldest ? (double)fits / (double)oldest : 1;
    double wait = (double)rotations + (1 - inside) - usage->progress + usage->lead;
    wait = wait > 0 ? wait : 0;
    return wait + (double)cms_window_delay(usage->block, usage->slice_time + wait);
}

cms_decision cms_decide(const cms_block *block, const cms_location *location, const cms_key *key,
                        cms_hit hit) {
    uint64_t history[CMS_MAX_SLICES + 1];
    cms_forgiven_prefetch(block, location->digest);
    (key ? cms_cached_history : cms_history)(block, location, history);
    uint64_t closed = cms_sum_of(history, block->ring_length - 1);
    cms_forgiven_subtract(block, location->digest, history);
    double newest = (double)((int64_t)cms_newest_tick(block) - CMS_TICK_OF_EPOCH);
    uint64_t newer = cms_sum_of(history + 1, block->ring_length - 1);
    Usage usage = {history,  block->ring_length, newer, hit.slice_time - newest,
                   hit.lead, hit.slice_time,     block, hit.strict};

    cms_decision decision = {.allowed = hit.cost <= hit.limit &&
                                        spent(&usage, hit.cost) <= hit.limit - hit.cost};
    if (decision.allowed) {
        history[usage.length - 1] += hit.cost;
        usage.newer += hit.cost;
        uint64_t in_slice = key && hit.cost ? cms_raise_counts(block, location, hit.cost) : 0;
        if (in_slice && block->keep)
            cms_top_offer(block, location, key, in_slice,
                          cms_has_sum(block) ? CMS_NOT_KNOWN
                                             : cms_saturating_sum(closed, in_slice));
    } else {
        decision.retry_after =
            hit.cost > hit.limit ? INFINITY : slices_until(&usage, hit.limit - hit.cost, hit.cost);
    }
    uint64_t used = spent(&usage, 1);
    decision.remaining = used < hit.limit ? hit.limit - used : 0;
    decision.reset_after = slices_until(&usage, 0, 1);
    decision.mark = cms_mark_now(block);
    return decision;
}
