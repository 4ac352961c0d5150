/* Small things that differ between processors and compilers, for code that threads share. */
#ifndef CMS_THREADS_H
#define CMS_THREADS_H

#include "../basics/key.h"

#include <pthread.h>

/* Never 0, and different for each live thread. */
CMS_INLINE uintptr_t cms_this_thread(void) {
#if defined(__linux__) && defined(__x86_64__) && defined(__LP64__)
    uintptr_t thread; /* what `pthread_self` returns, less the call */
    __asm__("movq %%fs:0, %0" : "=r"(thread));
    return thread;
#else
    return (uintptr_t)pthread_self();
#endif
}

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

/* ThreadSanitizer knows nothing of fences, or of reads whose result is thrown away if they race. */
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
