/* Detects AVX2 and AVX-512 for processor.pyx, by the CPUID instruction. __builtin_cpu_supports
   would need the compiler's run-time library, which not every toolchain on macOS links in. */
#ifndef DIPY_RICIAN_PROCESSOR_H
#define DIPY_RICIAN_PROCESSOR_H

#if defined(__x86_64__)
#include <cpuid.h>

#define HAS_ALL(bits, wanted) (((bits) & (wanted)) == (wanted))
/* The registers that the operating system must save when it switches threads, as bits of XCR0. */
#define AVX_REGISTERS 0x06u
#define AVX512_REGISTERS 0xe6u

/* Returns whether the processor has AVX, FMA and these `extensions` (bits of EBX in CPUID leaf 7),
   and the operating system saves these `registers`. */
static inline int runs(unsigned extensions, unsigned registers) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !HAS_ALL(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if (!HAS_ALL(a, registers)) return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && HAS_ALL(b, extensions);
}

#define runs_avx2() runs(bit_AVX2, AVX_REGISTERS)
#define runs_avx512() runs(bit_AVX2 | bit_AVX512F | bit_AVX512DQ | bit_AVX512VL, AVX512_REGISTERS)
#else
#define runs_avx2() 0
#define runs_avx512() 0
#endif

#endif
