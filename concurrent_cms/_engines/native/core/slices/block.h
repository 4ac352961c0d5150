/* The layout of a *block*, the memory that holds a sketch's counts. docs/format.md has a diagram.
 *
 * A block holds no pointers, so it can be a mapped file, and all zeros is an empty sketch. It is a
 * control area and a ring of *slices*, each with the counts of one interval of time. A plain sketch
 * has one slice, and a window has `slices + 1`. A slice's *position* is its index in the ring, and
 * its *age* is the number of rotations since it was the newest.
 *
 * Another process may write anything to a shared block. So every size comes from the `cms_block`
 * handle, which is private, and a stored number that selects memory is volatile: it is read once,
 * checked, and then used. A process may also be killed between any two stores, so
 * `cms_compiler_barrier` separates the stores whose order matters to a repair.
 */
#ifndef CMS_BLOCK_H
#define CMS_BLOCK_H

#include "../layouts/rows.h"
#include "../locks/rwlock.h"
#include "../locks/slots.h"
#include "../system/robust.h"

enum { CMS_MAX_SLICES = 1000, CMS_MAX_KEEP = 20000 };
enum { CMS_POSITION_BITS = 10, CMS_POSITION_MASK = (1 << CMS_POSITION_BITS) - 1 };

typedef struct {
    union {
        cms_robust mutex;        /* in format version 1 */
        cms_slot_lock slot_lock; /* in version 2 */
    };
    volatile uint64_t cursor; /* newest slice's tick and ring position, so one store moves both */
    uint64_t resume_tick;     /* what that tick would be had the clock not stepped back, or 0 */
    uint64_t clearing;        /* nonzero while a reset or a move is unfinished */
    uint32_t old_hints[5];    /* release 0.2.0's notes on a step of the clock; we write zeros */
    uint32_t ticks_since;     /* ticks that have passed since the clock stepped back */
    uint32_t has_own_clock;   /* 1 if the last reading came from a user's clock */
    uint32_t generation;      /* rises with each rotation, and any other change to a closed slice */
    uint64_t moves;           /* how often the counts have been moved out: see `cms_move` */
} cms_control;

/* The head of a slice. Its parts follow. */
typedef struct {
    _Alignas(CMS_CACHE_LINE) uint64_t total;
    uint32_t for_top_keys[3]; /* these and the rest of the cache line belong to top.c */
    uint32_t used;            /* 0 promises that the whole slice is empty */
} cms_slice;

typedef struct {
    uint32_t width, depth, counter_bits; /* 0 bits for "auto" counters */
    bool conservative, distinct;
    bool sparse;         /* a table may be exported as a list */
    bool digests_decide; /* the digest determines the columns, which is not so with FNV-1a */
    uint32_t keep;       /* the most candidates that survive a prune; 0 without top keys */
    uint32_t slices;     /* 0 without a window */
} cms_shape;

/* A *mark* records where the ring stood at some moment. A cache or table outside the block keeps
 * one, and learns from `cms_rotations_since` what has happened since. */
typedef struct {
    volatile uint32_t generation, position;
} cms_mark;

typedef struct {
    uint8_t *memory;
    cms_rwlock *lock; /* guards `memory`; NULL if no other thread can reach it */
    uint32_t ring_length, keep;
    bool conservative, sparse, caches_estimates;
    size_t registers; /* HyperLogLog registers in each slice, or 0 */
    size_t slice_size;
    cms_rows rows;
    size_t sum_offset, size, part_count;
    struct cms_synopsis *synopsis; /* or NULL */
    uint8_t *forgiven, *histories; /* a limiter's refunds and its cache of histories, or NULL */
    size_t forgiven_size, histories_size;
} cms_block;

/* Computes every size and offset. False if the shape is out of range or too large to address. */
bool cms_block_plan(cms_block *block, cms_shape shape);

/* Describes any bookkeeping that the engine could never have written, even if it was killed
 * halfway. Returns NULL if there is none. */
const char *cms_block_damage(const cms_block *block);

CMS_INLINE void cms_compiler_barrier(void) { atomic_signal_fence(memory_order_seq_cst); }

CMS_INLINE cms_control *cms_control_of(const cms_block *block) {
    return (cms_control *)block->memory;
}

CMS_INLINE bool cms_has_window(const cms_block *block) { return block->ring_length > 1; }

/* Conservative update and top keys depend on the order of adds. */
CMS_INLINE bool cms_order_matters(const cms_block *block) {
    return block->conservative || block->keep;
}

CMS_INLINE cms_slice *cms_slice_at(const cms_block *block, size_t position) {
    CMS_ASSERT_HELD(block->lock, CMS_READ); /* every access to the counts passes through here */
    return (cms_slice *)(block->memory + sizeof(cms_control) + position * block->slice_size);
}

CMS_INLINE size_t cms_newest_position(const cms_block *block) {
    size_t position = cms_control_of(block)->cursor & CMS_POSITION_MASK;
    return position < block->ring_length ? position : 0;
}

CMS_INLINE uint64_t cms_newest_tick(const cms_block *block) {
    return cms_control_of(block)->cursor >> CMS_POSITION_BITS;
}

CMS_INLINE cms_slice *cms_newest_slice(const cms_block *block) {
    return cms_slice_at(block, cms_has_window(block) ? cms_newest_position(block) : 0);
}

/* The slice `age` rotations older than the newest. */
CMS_INLINE cms_slice *cms_slice_aged(const cms_block *block, size_t age) {
    size_t newest = cms_newest_position(block);
    return cms_slice_at(block, newest - age + (age > newest ? block->ring_length : 0));
}

/* The rotations from one position to another. Both are clamped, since they may be corrupt. */
CMS_INLINE size_t cms_ring_distance(const cms_block *block, size_t from, size_t to) {
    from = cms_min(from, block->ring_length - 1);
    to = cms_min(to, block->ring_length - 1);
    return to - from + (to < from ? block->ring_length : 0);
}

CMS_INLINE cms_mark cms_mark_now(const cms_block *block) {
    return (cms_mark){cms_control_of(block)->generation, (uint32_t)cms_newest_position(block)};
}

/* How many rotations there have been since the mark, or `ring_length` if the mark is no longer
 * valid. A rotation advances the position and the generation by one each. Any other change to a
 * closed slice raises only the generation, so the two then disagree. */
CMS_INLINE size_t cms_rotations_since(const cms_block *block, cms_mark mark) {
    size_t moved = cms_ring_distance(block, mark.position, cms_newest_position(block));
    return cms_control_of(block)->generation - mark.generation == moved ? moved
                                                                        : block->ring_length;
}

CMS_INLINE uint8_t *cms_table_of(const cms_slice *slice) { return (uint8_t *)(slice + 1); }

/* Reads stored columns. They may be corrupt, so any that is out of range becomes 0. */
CMS_INLINE void cms_read_columns(const cms_block *block, const uint8_t *columns,
                                 cms_location *out) {
    for (size_t row = 0; row < block->rows.depth; row++) {
        uint32_t column = (uint32_t)cms_load(columns + row * sizeof column, sizeof column);
        __asm__("" : "+r"(column)); /* or the compiler might load it again after the check */
        out->columns[row] = column < block->rows.width ? column : 0;
    }
}

/* Call this before raising counters, so that a killed process leaves none above the total. */
CMS_INLINE void cms_raise_total(cms_slice *slice, uint64_t count) {
    slice->used = 1;
    cms_store_atomic(&slice->total, cms_saturating_sum(slice->total, count));
    cms_compiler_barrier();
}

#endif
