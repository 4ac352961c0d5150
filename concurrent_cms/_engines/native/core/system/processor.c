/* Detects the processor's vector instruction sets at run time. */
#include "processor.h"

#ifdef __x86_64__
#include <cpuid.h>

/* The registers that the system saves when it switches threads, as `xgetbv` gives them. */
enum { SAVES_256_BITS = 0x06, SAVES_512_BITS = 0xE6 };

/* `__builtin_cpu_supports` is avoided, since it needs a runtime library that some compilers
 * lack. */
static unsigned ask_for_features(void) {
    unsigned eax, ebx, ecx, edx, saved;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !(ecx & bit_OSXSAVE) || !(ecx & bit_AVX))
        return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if ((saved & SAVES_256_BITS) != SAVES_256_BITS ||
        !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !(ebx & bit_AVX2))
        return 0;
    if ((saved & SAVES_512_BITS) != SAVES_512_BITS || !(ebx & bit_AVX512F) || !(ebx & bit_AVX512DQ))
        return CMS_AVX2;
    return CMS_AVX2 | CMS_AVX512 | (ecx & bit_AVX512VBMI2 ? CMS_VBMI2 : 0);
}
#else
static unsigned ask_for_features(void) { return 0; }
#endif

/* In a virtual machine `cpuid` takes microseconds, so the answer is cached. */
bool cms_processor_has(cms_feature feature) {
    enum { ASKED = 1 << 8 };
    static atomic_uint kept;
    unsigned features = atomic_load_explicit(&kept, memory_order_relaxed);
    if (!features)
        atomic_store_explicit(&kept, features = ask_for_features() | ASKED, memory_order_relaxed);
    return features & feature;
}
