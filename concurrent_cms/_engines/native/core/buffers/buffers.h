/* Per-core buffers, which let `increment` count from many cores without contention, in the manner
 * of Java's LongAdder and Caffeine's read buffers.
 *
 * `add` returns an estimate, so it must visit the sketch's one table, whose cache lines then follow
 * the adds from core to core. `increment` returns nothing. It only appends its key to a buffer,
 * which has a small lock of its own and lies on cache lines that no other running thread is using.
 *
 *     thread ─ buffer ─ own table ─┐
 *     thread ─ buffer ─ own table ─┼─ the sketch's table ─ any other call
 *     thread ─ buffer ─────────────┘
 *
 * A buffer holds one run of keys (runs/run.h). When the run is full, it is added to the sketch's
 * table, if the sketch's lock is free. If the order of adds does not matter and several buffers are
 * busy, each buffer adds its runs to its *own table* instead, a private one that a flush merges.
 *
 * No increment is ever missed, because whoever enters the sketch (sketch.h) first flushes every
 * buffer that is marked as pending, and a seqlock read is refused while any is. A flush locks all
 * those buffers before it empties any, so it captures a single moment. A window flushes before it
 * rotates, so a buffer needs no clock. A flush waits for buffers while it holds the sketch's lock;
 * to avoid deadlock, the holder of a buffer only ever tries the sketch's lock.
 *
 * A buffer's state is also its lock:
 *
 *     State     Means                          Becomes   When
 *     FREE      unlocked, and has room         FILLING   an increment takes it, to append a key
 *                                              FLUSHING  a flush takes it
 *     FILLING   locked by an increment         FREE      the key has been appended
 *                                              FULL      the key used the last room, and the
 *                                                        sketch's lock was busy
 *     FULL      unlocked, but has no room      FLUSHING  a flush takes it
 *     FLUSHING  locked by the sketch's writer  FREE      the flush has emptied it
 *
 * An increment that finds its buffer FILLING tries another. One that finds it FULL or FLUSHING
 * takes the sketch's lock and adds its key directly.
 *
 * No buffer is tied to a core or a thread: there are about as many as threads that run at once.
 * Each buffer has a thread slot, which names its last user. A thread with no buffer tries the one
 * at the shared probe index, which advances on contention. So under the GIL there is one buffer,
 * and without the GIL at most two for each core. Keys keep their order within a buffer, but not
 * between buffers.
 *
 * Buffers cost more than they save if the sketch is read after every few increments. So a flush
 * that finds very few keys starts the bypass countdown, during which increments are not buffered.
 */
#ifndef CMS_BUFFERS_H
#define CMS_BUFFERS_H

#include "../runs/run.h"

enum { CMS_MOST_BUFFERS = 64 }; /* a bit for each in `pending` */

enum { CMS_BUFFER_FREE, CMS_BUFFER_FILLING, CMS_BUFFER_FULL, CMS_BUFFER_FLUSHING };

typedef struct {
    _Alignas(CMS_CACHE_LINE) atomic_uint state;
    /* Whether this buffer's `bit` is set in `pending`. */
    bool is_pending;
    uint64_t bit;
    uint64_t added; /* keys added to a table since the last flush */
    cms_slice *own_table;
} cms_buffer; /* followed in memory by its run, and then by the run's labels */

/* The bytes for a run's labels: enough for a thousand routes or tuples. A run that fills them ends
 * early. */
enum { CMS_BUFFER_LABELS = 64 << 10 };

CMS_INLINE cms_run *cms_run_of(cms_buffer *buffer) { return (cms_run *)(buffer + 1); }

typedef struct {
    _Atomic uintptr_t thread;
    cms_buffer *_Atomic buffer;
} cms_thread_slot;

typedef struct {
    cms_thread_slot slots[CMS_MOST_BUFFERS + 1]; /* a slot with no thread ends the list */
    /* A bit for each buffer that has been used since the last flush. */
    _Atomic uint64_t pending;
    atomic_uint bypass; /* the bypass countdown, in increments */
    atomic_uint probe;  /* the probe index, modulo the number of buffers */
    atomic_size_t size; /* bytes allocated for buffers and their own tables */
    const cms_block *block;
    const cms_hasher *hasher;
} cms_buffers;

/* Discards any keys that have not been flushed. No other thread may be using the buffers. */
void cms_buffers_free(cms_buffers *buffers);

/* The caller holds the sketch's lock as a writer. */
void cms_buffers_flush(cms_buffers *buffers);

CMS_INLINE bool cms_buffers_are_pending(cms_buffers *buffers) {
    return atomic_load_explicit(&buffers->pending, memory_order_acquire) != 0;
}

/* Finds this thread a buffer by the probe index, and locks it. NULL means to add directly. */
cms_buffer *cms_buffers_probe(cms_buffers *buffers);

/* Adds a buffer's full run to a table, if one is available. Returns the buffer's next state. */
unsigned cms_buffers_end_run(cms_buffers *buffers, cms_buffer *buffer);

/* Tries to lock a buffer. Returns its previous state, so CMS_BUFFER_FREE means success. */
CMS_INLINE unsigned cms_buffer_try(cms_buffer *buffer) {
    unsigned state = CMS_BUFFER_FREE;
    atomic_compare_exchange_strong_explicit(&buffer->state, &state, CMS_BUFFER_FILLING,
                                            memory_order_acquire, memory_order_relaxed);
    return state;
}

/* Locks the buffer that this thread last used, or else another. NULL means to add directly. */
CMS_INLINE cms_buffer *cms_buffers_take(cms_buffers *buffers) {
    const cms_thread_slot *slot = buffers->slots;
    uintptr_t me = cms_this_thread(), thread;
    for (; (thread = atomic_load_explicit(&slot->thread, memory_order_acquire)); slot++) {
        if (thread == me) {
            cms_buffer *buffer = atomic_load_explicit(&slot->buffer, memory_order_relaxed);
            unsigned state = cms_buffer_try(buffer);
            if (state != CMS_BUFFER_FILLING)
                return state == CMS_BUFFER_FREE ? buffer : NULL;
        }
    }
    return cms_buffers_probe(buffers);
}

/* Buffers an increment, whose `count` is above 0. If this returns false, the caller must add the
 * key directly, between `cms_buffers_begin_bypass` and `cms_buffers_end_bypass`. */
CMS_INLINE bool cms_buffers_add(cms_buffers *buffers, const cms_key *key, uint64_t count) {
    if (atomic_load_explicit(&buffers->bypass, memory_order_relaxed))
        return false;
    bool has_label = cms_needs_label(buffers->block, buffers->hasher, key);
    cms_key_words words =
        has_label ? (cms_key_words){0} : cms_words_of(buffers->hasher, key->bytes, key->size);
    cms_buffer *buffer = cms_buffers_take(buffers);
    if (!buffer)
        return false;
    if (!buffer->is_pending) {
        buffer->is_pending = true;
        atomic_fetch_or(&buffers->pending, buffer->bit);
    }
    cms_run *run = cms_run_of(buffer);
    size_t at = run->length++;
    run->own_words[at] = has_label ? cms_keep_label(&run->labels, buffers->hasher, key) : words;
    run->counts[at] = count;
    if (count != 1)
        run->has_counts = true;
    bool is_full = at == CMS_RUN - 1 ||
                   (has_label && run->labels.size > CMS_BUFFER_LABELS - CMS_LARGEST_LABEL);
    unsigned state = is_full ? cms_buffers_end_run(buffers, buffer) : CMS_BUFFER_FREE;
    atomic_store_explicit(&buffer->state, state, memory_order_release);
    return true;
}

/* These two surround an unbuffered add, and lower the bypass countdown by one. That add also
 * flushes the buffers. Its flush must not restart the countdown, or two threads could keep each
 * other unbuffered for ever. The update is not atomic, since losing one does no harm. */
CMS_INLINE unsigned cms_buffers_begin_bypass(cms_buffers *buffers) {
    return atomic_load_explicit(&buffers->bypass, memory_order_relaxed);
}

CMS_INLINE void cms_buffers_end_bypass(cms_buffers *buffers, unsigned before) {
    size_t left = cms_min(cms_buffers_begin_bypass(buffers), before - (before > 0));
    atomic_store_explicit(&buffers->bypass, (unsigned)left, memory_order_relaxed);
}

#endif
