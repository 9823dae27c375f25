/* The SIMD types, and the few operations on them that cannot be written in Cython. They use the
   vector extensions of GCC and Clang. lanes.pxd declares them, and says what each does. */
#ifndef DIPY_RICIAN_LANES_H
#define DIPY_RICIAN_LANES_H

#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#define INTRINSIC(name) _mm512_##name##_ps
#elif defined(__AVX2__)
#define LANES 8
#define INTRINSIC(name) _mm256_##name##_ps
#elif defined(__SSE2__)
#define LANES 4
#define INTRINSIC(name) _mm_##name##_ps
#else
#define LANES 4
#endif

#if defined(__aarch64__) && defined(__AARCH64EL__)
#define NEON
#include <arm_neon.h>
#endif

/* Alignment 4, so that any float32 array can be read as lanes. */
typedef float vfloat __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t vmask __attribute__((vector_size(4 * LANES), aligned(4)));
typedef uint32_t vbits __attribute__((vector_size(4 * LANES), aligned(4)));

#define splat(x) ((float)(x) - (vfloat){0})
#define every_lane(truth) ((vmask){0} - !!(truth))
#define lane(v, i) ((v)[i])
#define set_lane(v, i, x) ((*(v))[i] = (x))
#define lane_holds(mask, i) ((mask)[i] != 0)
#define reciprocal(v) (1.0f / (v))
#define less(a, b) ((vmask)((a) < (b)))
#define bits_of(v) ((vbits)(v))
#define from_bits(v) ((vfloat)(v))
#define to_float(v) __builtin_convertvector((vmask)(v), vfloat)

static inline vfloat choose(vmask mask, vfloat yes, vfloat no) {
    return (vfloat)((mask & (vmask)yes) | (~mask & (vmask)no));
}

/* `maximum` and `minimum` return b where either argument is NaN. The x86 instructions do so.
   NEON's do not, so there we compare and select. */
#ifdef INTRINSIC
#include <immintrin.h>
#define maximum(a, b) ((vfloat)INTRINSIC(max)(a, b))
#define minimum(a, b) ((vfloat)INTRINSIC(min)(a, b))
#define square_root(v) ((vfloat)INTRINSIC(sqrt)(v))
#else
static inline vfloat maximum(vfloat a, vfloat b) { return choose(less(b, a), a, b); }
static inline vfloat minimum(vfloat a, vfloat b) { return choose(less(a, b), a, b); }
static inline vfloat square_root(vfloat v) {
#ifdef NEON
    return (vfloat)vsqrtq_f32((float32x4_t)v);
#else
    for (int i = 0; i < LANES; i++) v[i] = __builtin_sqrtf(v[i]);
    return v;
#endif
}
#endif

#ifdef NEON
/* NEON looks up bytes: index i stands for bytes 4i to 4i + 3. */
static inline uint8x16_t bytes_of_lanes(vmask indices) {
    return (uint8x16_t)((vbits)indices * 0x04040404u + 0x03020100u);
}
#endif

/* `pick` looks up each lane's index in a table of CHOICES numbers, which fill an AVX2 register. */
#define CHOICES 8
#define to_indices(v) __builtin_convertvector(v, vmask)

static inline vfloat pick(const float *numbers, vmask indices) {
#if defined(__AVX512F__)
    __m512 loaded = _mm512_castps256_ps512(_mm256_loadu_ps(numbers));
    return _mm512_permutexvar_ps((__m512i)indices, loaded);
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(_mm256_loadu_ps(numbers), (__m256i)indices);
#elif defined(NEON)
    uint8x16x2_t table = {{vld1q_u8((const uint8_t *)numbers),
                           vld1q_u8((const uint8_t *)(numbers + 4))}};
    return (vfloat)vqtbl2q_u8(table, bytes_of_lanes(indices));
#else
    return (vfloat){numbers[indices[0]], numbers[indices[1]],
                    numbers[indices[2]], numbers[indices[3]]};
#endif
}

static inline double lane_sum(vfloat v) {
#ifdef NEON
    float32x4_t all = (float32x4_t)v;
    return vaddvq_f64(vaddq_f64(vcvt_f64_f32(vget_low_f32(all)), vcvt_high_f64_f32(all)));
#else
    /* A plain loop would add one lane after another, as the compiler may not reorder the sum. */
    typedef double vdouble __attribute__((vector_size(8 * LANES)));
    typedef double four __attribute__((vector_size(32)));
    union { vdouble all; four parts[LANES / 4]; } wide = {__builtin_convertvector(v, vdouble)};
    four total = wide.parts[0];
    for (int i = 1; i < LANES / 4; i++) total += wide.parts[i];
    return (total[0] + total[2]) + (total[1] + total[3]);
#endif
}

static inline int any_lane(vmask mask) {
#if defined(__AVX512F__)
    return _mm512_movepi32_mask((__m512i)mask) != 0;
#elif defined(INTRINSIC)
    return INTRINSIC(movemask)((vfloat)mask) != 0;
#elif defined(NEON)
    return vmaxvq_u32((uint32x4_t)mask) != 0;
#else
    return (mask[0] | mask[1] | mask[2] | mask[3]) != 0;
#endif
}

#endif
