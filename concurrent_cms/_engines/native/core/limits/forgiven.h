/* What a limiter has forgiven each key in each slice. The caller holds the block's lock.
 *
 * Keys share counters, so a refund may not lower any. It goes into this exact table instead, and
 * the rule reads a key's estimate less what it finds here. The key's own hits still raise that in
 * full, and no other key is touched. The table is probed linearly from the key's digest, so one run
 * of entries holds all its slices.
 *
 * Nothing that changes the block knows of the table, least of all a worker of an earlier release.
 * So the table watches the block. If it has only rotated, the entries of expired slices are
 * dropped. After whatever lowers a count, or the repair after a kill, all are; which is also why no
 * store here needs an order.
 *
 * A backup may pair a table with an older block, which lacks the hits that the table forgives. So
 * whoever opens a shared table verifies it first.
 */
#ifndef CMS_FORGIVEN_H
#define CMS_FORGIVEN_H

#include "../slices/block.h"

/* False if the block has no generation to watch, or the size is not that of a table. */
bool cms_forgiven_fits(const cms_block *block, size_t size);

/* Empties the table unless the block holds all that it forgives. */
void cms_forgiven_verify(const cms_block *block, const cms_hasher *hasher);

void cms_forgiven_prefetch(const cms_block *block, uint64_t digest);

/* Takes from a key's estimate in each slice, oldest first, what it has been forgiven. */
void cms_forgiven_subtract(const cms_block *block, uint64_t digest, uint64_t *history);

/* `cms_history`, less that. */
void cms_spending(const cms_block *block, const cms_location *location, uint64_t *history);

/* Forgives up to `most`: in the slice that was newest at that mark, or if it is NULL, from the
 * newest back. False, with none forgiven, if it cannot. */
bool cms_forgive(const cms_block *block, const cms_location *location, uint64_t most,
                 const cms_mark *slice);

#endif
