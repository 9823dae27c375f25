"""Arithmetic on SIMD vectors. One `vfloat` holds LANES float32 values, called its *lanes*.

A lane is a voxel, a Markov chain or a proposal, as the caller likes. Lanes cannot branch apart, so
a comparison gives a `vmask`, with all bits set in the lanes where it holds, and `choose` selects by
that mask.

Cython takes a `vfloat` for a number, so formulas read as usual. The C compiler enforces three
rules: a constant that float32 cannot hold exactly is cast (`<float>0.1`), a number becomes a vector
through `splat`, and a number is divided by a vector through `reciprocal`.

Throughout the kernels, a `new_…` function takes a list `owner`, and the memory that it allocates
lives as long as that list.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign


cdef extern from "numerics/lanes.h" nogil:
    enum:
        LANES                               # 4, 8 or 16, by the instruction set
        CHOICES                             # the length of a table for `pick`
    ctypedef double vfloat
    ctypedef int vmask
    ctypedef unsigned int vbits             # 32 raw bits in each lane

    vfloat splat(float x)                   # x in every lane
    vmask every_lane(bint truth)
    float lane(vfloat v, int i)             # the value in lane i
    void set_lane(vfloat* v, int i, float x)
    bint lane_holds(vmask mask, int i)      # whether the mask is true in lane i
    bint any_lane(vmask mask)
    double lane_sum(vfloat v)
    vmask less(vfloat a, vfloat b)
    vfloat choose(vmask mask, vfloat yes, vfloat no)
    vfloat maximum(vfloat a, vfloat b)      # b if either is NaN
    vfloat minimum(vfloat a, vfloat b)      # b if either is NaN
    vfloat reciprocal(vfloat v)
    vfloat square_root(vfloat v)
    vbits bits_of(vfloat v)                 # the same bits, as integers
    vfloat from_bits(vbits v)
    vfloat to_float(vbits v)                # the values of signed integers
    vmask to_indices(vfloat v)              # whole numbers as integers, for `pick`
    vfloat pick(const float* numbers, vmask indices)  # numbers[index] in each lane


cdef inline void release(object capsule) noexcept:
    free(PyCapsule_GetPointer(capsule, NULL))


cdef inline void* allocate(list owner, size_t size) except NULL:
    """Return uninitialised memory that starts on a cache line, and lives as long as `owner`."""
    cdef void* memory = NULL
    if posix_memalign(&memory, 64, max(size, <size_t>1)):
        raise MemoryError(f"A sampler could not get {size} bytes of working memory.")
    owner.append(PyCapsule_New(memory, NULL, release))
    return memory


cdef inline vfloat* new_lanes(list owner, size_t n) except NULL:
    """Return `n` zeroed vectors, padded because `multiply` writes eight at a time."""
    cdef size_t size = (n + 7) // 8 * 8 * sizeof(vfloat)
    return <vfloat*>memset(allocate(owner, size), 0, size)


cdef inline void copy(const vfloat* source, vfloat* out, int n) noexcept nogil:
    memcpy(out, source, n * sizeof(vfloat))


cdef inline void copy_where(vmask mask, const vfloat* source, vfloat* out, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = choose(mask, source[i], out[i])


cdef inline void broadcast(const vfloat* source, int which, vfloat* out, int n) noexcept nogil:
    """Fill every lane of `out` from lane `which` of `source`, for `n` vectors."""
    cdef int i
    for i in range(n):
        out[i] = splat(lane(source[i], which))


cdef inline void clear(vfloat* out, int n) noexcept nogil:
    memset(out, 0, n * sizeof(vfloat))


cdef inline int best_lane(vfloat v) noexcept nogil:
    """Return the index of the lane with the largest value."""
    cdef int i, best = 0
    for i in range(1, LANES):
        if lane(v, i) > lane(v, best):
            best = i
    return best


cdef inline vfloat indicator(vmask mask) noexcept nogil:
    """Return 1 where the mask holds, and else 0."""
    return choose(mask, splat(1), splat(0))


cdef inline vfloat absolute(vfloat v) noexcept nogil:
    return maximum(-v, v)


cdef inline vfloat clip(vfloat v, float low, float high) noexcept nogil:
    """Return v limited to [low, high]. NaN stays NaN."""
    return minimum(splat(high), maximum(splat(low), v))


cdef inline vfloat round_down(vfloat v) noexcept nogil:
    """Return floor(v).

    From 2²³ on, every float32 is whole. So adding 2²³ and taking it away rounds a smaller number.
    """
    cdef vfloat shift = choose(less(v, splat(0)), splat(-8388608), splat(8388608))
    cdef vfloat nearest = choose(less(absolute(v), splat(8388608)), (v + shift) - shift, v)
    return nearest - indicator(less(v, nearest))


cdef inline vfloat exponential(vfloat x) noexcept nogil:
    """Return exp(x), with x clipped to ±30 so that products of results stay normal numbers."""
    x = clip(x, -30, 30)
    # exp(x) = 2ᵏ exp(r). Adding 1.5·2²³ rounds x / log 2 to the integer k, and leaves it in the low
    # bits. For r, log 2 is split into an exact part and a remainder (Cody and Waite's reduction).
    cdef vfloat shifted = x * <float>1.44269504089 + 12582912.0
    cdef vfloat k = shifted - 12582912.0
    cdef vfloat r = x - k * 0.693359375 + k * <float>2.12194440e-4
    # The minimax polynomial of degree 5 for exp(r) on ±log(2)/2, with a relative error of 1e-7.
    cdef vfloat series = r * <float>0.00829032654 + <float>0.0418979629
    series = series * r + <float>0.166676363
    series = series * r + <float>0.499991493
    series = series * r + <float>0.999999707
    series = series * r + 1.0
    return from_bits(bits_of(series) + (bits_of(shifted) << 23))


cdef inline vfloat atanh_remainder(vfloat v) noexcept nogil:
    """Return atanh(v) − v by its Taylor series, for |v| up to 0.2."""
    cdef vfloat square = v * v
    cdef vfloat series = square * <float>(1.0 / 9) + <float>(1.0 / 7)
    return v * square * ((series * square + <float>0.2) * square + <float>(1.0 / 3))


cdef inline vfloat logarithm(vfloat x) noexcept nogil:
    """Return log(x), for an x that is positive and not subnormal."""
    # x = 2ᵏ m with m between √½ and √2, and log m = 2 atanh((m − 1) / (m + 1)).
    cdef vbits k = (bits_of(x) + 0x004afb0du) >> 23
    cdef vfloat m = from_bits(bits_of(x) - (k << 23) + 0x3f800000u)
    cdef vfloat v = (m - 1.0) / (m + 1.0)
    return (to_float(k) - 127.0) * <float>0.69314718056 + 2.0 * (v + atanh_remainder(v))


cdef inline vfloat poisson_deviance(vfloat n, vfloat mean, vfloat excess) noexcept nogil:
    """Return n log(n / mean) − n + mean, which is half the Poisson deviance.

    The caller gives `excess` = n − mean. Near n = mean the terms would cancel, so a series in that
    excess takes over.
    """
    cdef vfloat v = excess / (n + mean)
    cdef vfloat near = excess * v + 2.0 * n * atanh_remainder(v)
    cdef vfloat far = n * logarithm(maximum(n / mean, splat(1e-30))) - excess
    return choose(less(absolute(v), splat(0.2)), near, far)


cdef struct LogSum:
    # A sum of logarithms, kept as the product mantissa · 2^exponent, so that only one logarithm is
    # ever taken and the product cannot overflow.
    vfloat mantissa
    vbits exponent


cdef inline LogSum empty_log_sum() noexcept nogil:
    cdef LogSum total
    total.mantissa = splat(1)
    total.exponent = bits_of(splat(0))
    return total


cdef inline void add_log(LogSum* total, vfloat x) noexcept nogil:
    """Add log(x) to the sum, for a positive x."""
    cdef vbits product = bits_of(total.mantissa * x)
    total.exponent = total.exponent + (product >> 23) - 127u
    total.mantissa = from_bits((product & 0x007fffffu) | 0x3f800000u)


cdef inline vfloat log_sum(LogSum* total) noexcept nogil:
    """Return the value of the sum."""
    return to_float(total.exponent) * <float>0.69314718056 + logarithm(total.mantissa)
