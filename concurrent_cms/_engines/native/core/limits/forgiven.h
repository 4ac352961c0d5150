/* A limiter's refunds: an exact table of how much each key has been *forgiven* in each slice. The
 * caller holds the block's lock.
 *
 * Keys share counters, so a refund may not lower any counter. It is recorded here instead, and the
 * limiter uses a key's *spending*: its estimate less what it has been forgiven. The key's later
 * hits still raise its spending in full, and no other key is affected. The table is probed linearly
 * from the key's digest, so one cluster of entries holds all of a key's slices.
 *
 * The code that changes the block knows nothing of this table, and may even be an earlier release
 * in another process. So the table keeps a mark (block.h), from which it detects changes. If the
 * ring has only rotated, the entries of expired slices are dropped. After anything that lowers a
 * count, or the repair that follows a killed process, every entry is dropped. That is also why the
 * stores here need no particular order.
 *
 * A backup may pair a table with an older block, which lacks the hits that the table forgives. So
 * whoever opens a shared table verifies it first.
 */
#ifndef CMS_FORGIVEN_H
#define CMS_FORGIVEN_H

#include "../slices/block.h"

/* Whether the block can have a table of `size` bytes. It must maintain a generation, for the
 * mark. */
bool cms_forgiven_fits(const cms_block *block, size_t size);

/* Empties the table, unless the block contains every hit that the table forgives. */
void cms_forgiven_verify(const cms_block *block, const cms_hasher *hasher);

void cms_forgiven_prefetch(const cms_block *block, uint64_t digest);

/* Subtracts a key's refunds from `history`, which has its estimate in each slice, oldest first. */
void cms_forgiven_subtract(const cms_block *block, uint64_t digest, uint64_t *history);

/* A key's spending in each slice, oldest first. */
void cms_spending(const cms_block *block, const cms_location *location, uint64_t *history);

/* Forgives up to `most` of a key's spending. If `slice` is given, only the slice that was newest at
 * that mark is refunded; otherwise slices are refunded from the newest back. Returns false, having
 * forgiven nothing, if the table is full or the key's counters have saturated. */
bool cms_forgive(const cms_block *block, const cms_location *location, uint64_t most,
                 const cms_mark *slice);

#endif
