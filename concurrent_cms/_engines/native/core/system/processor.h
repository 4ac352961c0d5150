/* Small things that differ between processors and compilers. */
#ifndef CMS_PROCESSOR_H
#define CMS_PROCESSOR_H

#include "system.h"

/* AVX-512 means its F and DQ parts. A feature counts only if the system saves its registers. */
typedef enum { CMS_AVX2 = 1, CMS_AVX512 = 2, CMS_VBMI2 = 4 } cms_feature;

bool cms_processor_has(cms_feature feature);

/* Tells the processor that this is a spin loop. */
CMS_INLINE void cms_relax(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

#if defined(__has_feature) && !defined(__SANITIZE_THREAD__)
#if __has_feature(thread_sanitizer)
#define __SANITIZE_THREAD__ 1
#endif
#endif

/* ThreadSanitizer understands neither fences nor seqlock reads, whose result is discarded if they
 * race. So it is told to ignore those reads. */
#ifdef __SANITIZE_THREAD__
void AnnotateIgnoreReadsBegin(const char *file, int line);
void AnnotateIgnoreReadsEnd(const char *file, int line);
#define CMS_READS_MAY_RACE(edge) AnnotateIgnoreReads##edge(__FILE__, __LINE__)
#define CMS_FENCE(order) atomic_signal_fence(order)
#else
#define CMS_READS_MAY_RACE(edge) (void)0
#define CMS_FENCE(order) atomic_thread_fence(order)
#endif

#endif
