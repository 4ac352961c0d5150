/* How `increment` counts from many cores without their meeting: per-core buffers, in the manner of
 * Java's LongAdder and Caffeine's read buffers.
 *
 * An add must answer, so it must visit the one table, and the table's cache lines follow the adds
 * from core to core. An increment owes no answer. It only appends its key to a buffer with a small
 * lock of its own, on cache lines that no other running thread is using.
 *
 *     thread ─ buffer ─ own table ─┐
 *     thread ─ buffer ─ own table ─┼─ the sketch's table ─ any other call
 *     thread ─ buffer ─────────────┘
 *
 * A buffer with a whole run of keys adds them to the sketch's table, if that is free. If order does
 * not matter and several buffers are busy, each adds to a table of its own instead.
 *
 * No increment is ever missed, because whoever takes the sketch's lock first flushes every buffer
 * that is marked as pending. It locks them all before it empties any, so what it sees is one
 * moment. A window flushes before it rotates, so a buffer needs no clock. The sketch's lock is
 * always taken before a buffer's; the holder of a buffer only ever tries it.
 *
 *     From        To        By
 *     FREE        FILLING   an increment, to append
 *     FILLING     FREE      the same increment
 *     FILLING     FULL      the same, if no room is left and the sketch's lock is busy
 *     FREE, FULL  FLUSHING  the sketch's writer
 *     FLUSHING    FREE      the same writer, once it has emptied the buffer
 *
 * A thread has no state. Each buffer's thread slot names its last user. A thread with no buffer
 * tries the shared probe index, which advances on contention. So under the GIL there is one buffer,
 * and without it at most two for each core. Order is kept within a buffer, and not between them.
 *
 * Buffers cost more than they save if somebody reads after every few increments. A flush that finds
 * so few starts the bypass countdown, during which increments go straight to the table.
 */
#ifndef CMS_BUFFERS_H
#define CMS_BUFFERS_H

#include "../runs/run.h"

enum { CMS_MOST_BUFFERS = 64 }; /* a bit for each in `pending` */

enum { CMS_BUFFER_FREE, CMS_BUFFER_FILLING, CMS_BUFFER_FULL, CMS_BUFFER_FLUSHING };

typedef struct {
    _Alignas(CMS_CACHE_LINE) atomic_uint state;
    bool is_pending;
    uint64_t bit;
    uint64_t added; /* keys, since the last flush */
    cms_slice *own_table;
} cms_buffer; /* a run follows it, and then the run's labels */

enum { CMS_BUFFER_LABELS = 64 << 10 }; /* a thousand routes or tuples; more would end the run */

CMS_INLINE cms_run *cms_run_of(cms_buffer *buffer) { return (cms_run *)(buffer + 1); }

typedef struct {
    _Atomic uintptr_t thread;
    cms_buffer *_Atomic buffer;
} cms_thread_slot;

typedef struct {
    cms_thread_slot slots[CMS_MOST_BUFFERS + 1]; /* an empty one ends them */
    _Atomic uint64_t pending;
    atomic_uint bypass; /* how many more increments should simply add */
    atomic_uint probe;  /* the buffer to try next, before wrapping */
    atomic_size_t size; /* of all that has been allocated */
    const cms_block *block;
    const cms_hasher *hasher;
} cms_buffers;

/* Throws away whatever has not been flushed. No other thread may be using them. */
void cms_buffers_free(cms_buffers *buffers);

/* The caller holds the sketch's lock as a writer. */
void cms_buffers_flush(cms_buffers *buffers);

CMS_INLINE bool cms_buffers_are_pending(cms_buffers *buffers) {
    return atomic_load_explicit(&buffers->pending, memory_order_acquire) != 0;
}

/* Finds this thread another buffer, and locks it. NULL if the caller should add for itself. */
cms_buffer *cms_buffers_probe(cms_buffers *buffers);

/* Adds the run if it can. Returns the state in which to leave the buffer. */
unsigned cms_buffers_end_run(cms_buffers *buffers, cms_buffer *buffer);

/* Gives the state that it found, so CMS_BUFFER_FREE means success. */
CMS_INLINE unsigned cms_buffer_try(cms_buffer *buffer) {
    unsigned state = CMS_BUFFER_FREE;
    atomic_compare_exchange_strong_explicit(&buffer->state, &state, CMS_BUFFER_FILLING,
                                            memory_order_acquire, memory_order_relaxed);
    return state;
}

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

/* `count` is above 0. False if the caller should add for itself, and then report that it has. */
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

/* These surround an add that bypasses the buffers. It flushes them, which must not restart the
 * countdown, or two threads could keep each other in it for ever. A lost update does no harm. */
CMS_INLINE unsigned cms_buffers_begin_bypass(cms_buffers *buffers) {
    return atomic_load_explicit(&buffers->bypass, memory_order_relaxed);
}

CMS_INLINE void cms_buffers_end_bypass(cms_buffers *buffers, unsigned before) {
    size_t left = cms_min(cms_buffers_begin_bypass(buffers), before - (before > 0));
    atomic_store_explicit(&buffers->bypass, (unsigned)left, memory_order_relaxed);
}

#endif
