/* Running a batch against a sketch. Keys are hashed a chunk at a time with no lock held, and each
 * chunk then takes one short turn at the lock, so that single calls get in between. */
#ifndef CMS_SWEEP_H
#define CMS_SWEEP_H

#include "batch.h"

/* `counts` has one entry for each key, or has no data for all ones. */
cms_status cms_add_batch(cms_sketch *sketch, const cms_batch *batch, cms_integers counts,
                         cms_waiter waiter);
cms_status cms_count_batch(cms_sketch *sketch, const cms_batch *batch, uint64_t *estimates,
                           cms_waiter waiter);

#endif
