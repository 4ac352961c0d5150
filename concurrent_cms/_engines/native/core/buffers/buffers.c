/* The slow paths of the per-core buffers: finding a buffer, adding a full run, and flushing. */
#include "buffers.h"

#include "../locks/waiting.h"
#include "../slices/counts.h"

enum {
    BYPASS_BELOW = 16,      /* fewer keys do not repay the cost of locking and vector hashing */
    BYPASS_LENGTH = 256,    /* long enough that trying the buffers again costs under 1% */
    MOST_ROUNDS = 100,      /* the most yields; a running lock holder finishes far sooner */
    MOST_MEMORY = 32 << 20, /* caps own tables: a container may see more cores than it gets */
};

/* Two buffers for each core, so that a thread soon finds an idle buffer. */
static unsigned most_buffers(void) {
    static atomic_uint most;
    if (!most) { /* the first answer stands, since cores can come and go */
        size_t wanted = cms_min(2 * cms_core_count(), CMS_MOST_BUFFERS);
        atomic_compare_exchange_strong(&most, &(unsigned){0}, (unsigned)wanted);
    }
    return most;
}

/* Returns a buffer, which is allocated on first use, or NULL if out of memory. If two threads
 * allocate it at once, the first to publish it wins. */
static cms_buffer *buffer_at(cms_buffers *buffers, size_t number) {
    size_t labels_offset = sizeof(cms_buffer) + cms_run_size(buffers->hasher);
    size_t size = labels_offset + (buffers->block->keep ? CMS_BUFFER_LABELS : 0);
    cms_buffer *buffer = buffers->slots[number].buffer, *made;
    if (buffer || !(made = cms_allocate(size)))
        return buffer;
    *made = (cms_buffer){.bit = UINT64_C(1) << number};
    cms_run_init(cms_run_of(made), buffers->hasher, cms_path_for_bursts(),
                 (uint8_t *)made + labels_offset);
    if (!atomic_compare_exchange_strong(&buffers->slots[number].buffer, &buffer, made)) {
        cms_free(made);
        return buffer;
    }
    buffers->size += size;
    return made;
}

void cms_buffers_free(cms_buffers *buffers) {
    for (size_t number = 0; number < CMS_MOST_BUFFERS; number++) {
        cms_buffer *buffer = buffers->slots[number].buffer;
        if (buffer)
            cms_free(buffer->own_table);
        cms_free(buffer);
    }
    *buffers = (cms_buffers){.block = buffers->block, .hasher = buffers->hasher};
}

cms_buffer *cms_buffers_probe(cms_buffers *buffers) {
    for (unsigned tries = 0; tries < MOST_ROUNDS * most_buffers(); tries++) {
        if (tries && tries % most_buffers() == 0)
            cms_yield(); /* every buffer is locked, so most holders are waiting for a core */
        unsigned probe = buffers->probe, number = probe % most_buffers();
        cms_buffer *buffer = buffer_at(buffers, number);
        unsigned state = buffer ? cms_buffer_try(buffer) : CMS_BUFFER_FULL;
        if (state == CMS_BUFFER_FREE) {
            atomic_store_explicit(&buffers->slots[number].thread, cms_this_thread(),
                                  memory_order_release);
            return buffer;
        }
        if (state != CMS_BUFFER_FILLING)
            break;
        atomic_compare_exchange_strong(&buffers->probe, &probe, probe + 1);
    }
    return NULL;
}

/* Failure leaves the buffer FULL, and its thread's next increment must then flush every buffer. So
 * when several buffers are busy, it is cheaper to yield until the lock's holder has finished. */
static bool try_sketch_lock(cms_buffers *buffers, bool should_retry) {
    for (unsigned round = 0; !cms_rwlock_try(buffers->block->lock, CMS_WRITE); round++) {
        if (!should_retry || round == MOST_ROUNDS || buffers->bypass)
            return false;
        cms_yield();
    }
    return true;
}

static void add_run(cms_buffers *buffers, cms_buffer *buffer, cms_slice *slice) {
    cms_run *run = cms_run_of(buffer);
    cms_run_add(run, buffers->block, slice);
    buffer->added += run->length;
    run->length = run->labels.size = 0;
    run->has_counts = false;
}

unsigned cms_buffers_end_run(cms_buffers *buffers, cms_buffer *buffer) {
    const cms_block *block = buffers->block;
    bool is_uncontended = atomic_load_explicit(&buffers->probe, memory_order_relaxed) == 0;
    bool wants_own_table = !is_uncontended && cms_is_worth_own_table(block, buffer->added);
    if (wants_own_table && !buffer->own_table && buffers->size < MOST_MEMORY &&
        (buffer->own_table = cms_own_table(block)))
        buffers->size += block->slice_size;
    cms_run_locate(cms_run_of(buffer), block);
    if (wants_own_table && buffer->own_table) {
        add_run(buffers, buffer, buffer->own_table);
    } else if (try_sketch_lock(buffers, !is_uncontended)) {
        add_run(buffers, buffer, cms_newest_slice(block));
        cms_rwlock_release(buffers->block->lock, CMS_WRITE);
    } else {
        return CMS_BUFFER_FULL;
    }
    return CMS_BUFFER_FREE;
}

/* The thread that is filling a buffer never blocks, but it may have been preempted, or may keep
 * locking the buffer again. So before each nap the bypass is turned on, which sends increments to
 * the sketch's lock, and that lock is fair. */
static void lock_for_flush(cms_buffers *buffers, cms_buffer *buffer) {
    cms_wait wait = {.nap = CMS_FIRST_NAP_NS};
    for (unsigned spins = 0;; spins++) {
        unsigned state = atomic_load_explicit(&buffer->state, memory_order_relaxed);
        if (state != CMS_BUFFER_FILLING &&
            atomic_compare_exchange_strong(&buffer->state, &state, CMS_BUFFER_FLUSHING))
            return;
        if (spins < CMS_SPINS_BEFORE_NAP) {
            cms_relax();
        } else {
            atomic_store_explicit(&buffers->bypass, 1, memory_order_relaxed);
            cms_nap(&wait);
        }
    }
}

/* Empties and unlocks a buffer. Returns how many keys it had received since the last flush. */
static uint64_t flush_buffer(cms_buffers *buffers, cms_buffer *buffer) {
    const cms_block *block = buffers->block;
    cms_run_locate(cms_run_of(buffer), block);
    add_run(buffers, buffer, cms_newest_slice(block));
    uint64_t keys = buffer->added;
    if (buffer->own_table) {
        cms_slice_merge(block, cms_newest_slice(block), buffer->own_table);
        cms_slice_clear(block, buffer->own_table);
    }
    buffer->added = 0;
    buffer->is_pending = false;
    atomic_store_explicit(&buffer->state, CMS_BUFFER_FREE, memory_order_release);
    return keys;
}

#define FOR_EACH_BIT(bits) for (uint64_t left = (bits); left; left &= left - 1)

void cms_buffers_flush(cms_buffers *buffers) {
    CMS_ASSERT_HELD(buffers->block->lock, CMS_WRITE);
    uint64_t held = 0, keys = 0;
    for (uint64_t more; (more = buffers->pending & ~held); held |= more)
        FOR_EACH_BIT (more)
            lock_for_flush(buffers, buffers->slots[__builtin_ctzll(left)].buffer);
    if (!held)
        return;
    buffers->pending &= ~held;
    FOR_EACH_BIT (held)
        keys += flush_buffer(buffers, buffers->slots[__builtin_ctzll(left)].buffer);
    if (keys < BYPASS_BELOW)
        atomic_store_explicit(&buffers->bypass, BYPASS_LENGTH, memory_order_relaxed);
}
