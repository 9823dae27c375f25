"""Arithmetic on lanes: one `vfloat` holds LANES float32 values, worked on at once.

A lane is a voxel, a chain or a proposal, as the caller likes. To Cython a `vfloat` is a
number, so formulas read as usual, with three rules that the C compiler enforces: a
constant that float32 cannot hold exactly is cast (`<float>0.1`), a number becomes lanes
through `splat`, and a number is divided by lanes through `reciprocal`.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign


cdef extern from "numerics/lanes.h" nogil:
    enum:
        LANES
        CHOICES
    ctypedef double vfloat
    ctypedef int vmask
    ctypedef unsigned int vbits

    vfloat splat(float x)
    vmask every_lane(bint truth)
    float lane(vfloat v, int i)
    void set_lane(vfloat* v, int i, float x)
    bint lane_holds(vmask mask, int i)
    bint any_lane(vmask mask)
    double lane_sum(vfloat v)
    vmask less(vfloat a, vfloat b)
    vfloat choose(vmask mask, vfloat yes, vfloat no)
    vfloat maximum(vfloat a, vfloat b)
    vfloat minimum(vfloat a, vfloat b)
    vfloat reciprocal(vfloat v)
    vfloat square_root(vfloat v)
    vbits bits_of(vfloat v)
    vfloat from_bits(vbits v)
    vfloat to_float(vbits v)
    vmask to_indices(vfloat v)
    vfloat pick(const float* numbers, vmask indices)


cdef inline void release(object capsule) noexcept:
    free(PyCapsule_GetPointer(capsule, NULL))


cdef inline void* allocate(list owner, size_t size) except NULL:
    """Aligned, uninitialised memory that lives as long as `owner`."""
    cdef void* memory = NULL
    if posix_memalign(&memory, 64, max(size, <size_t>1)):
        raise MemoryError(f"A sampler could not get {size} bytes of working memory.")
    owner.append(PyCapsule_New(memory, NULL, release))
    return memory


cdef inline vfloat* new_lanes(list owner, size_t n) except NULL:
    """`n` zeroed vectors, and padding for the eight rows that `multiply` writes at a time."""
    cdef size_t size = (n + 7) // 8 * 8 * sizeof(vfloat)
    return <vfloat*>memset(allocate(owner, size), 0, size)


cdef inline void copy(const vfloat* source, vfloat* out, int n) noexcept nogil:
    memcpy(out, source, n * sizeof(vfloat))


cdef inline void copy_where(vmask mask, const vfloat* source, vfloat* out, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = choose(mask, source[i], out[i])


cdef inline void broadcast(const vfloat* source, int which, vfloat* out, int n) noexcept nogil:
    """Fill every lane of `out` from one lane of `source`."""
    cdef int i
    for i in range(n):
        out[i] = splat(lane(source[i], which))


cdef inline void clear(vfloat* out, int n) noexcept nogil:
    memset(out, 0, n * sizeof(vfloat))


cdef inline int best_lane(vfloat v) noexcept nogil:
    cdef int i, best = 0
    for i in range(1, LANES):
        if lane(v, i) > lane(v, best):
            best = i
    return best


cdef inline vfloat indicator(vmask mask) noexcept nogil:
    return choose(mask, splat(1), splat(0))


cdef inline vfloat absolute(vfloat v) noexcept nogil:
    return maximum(-v, v)


cdef inline vfloat clip(vfloat v, float low, float high) noexcept nogil:
    """NaN stays NaN."""
    return minimum(splat(high), maximum(splat(low), v))


cdef inline vfloat round_down(vfloat v) noexcept nogil:
    """floor(v). From 2²³ on, every float32 is whole already."""
    cdef vfloat shift = choose(less(v, splat(0)), splat(-8388608), splat(8388608))
    cdef vfloat nearest = choose(less(absolute(v), splat(8388608)), (v + shift) - shift, v)
    return nearest - indicator(less(v, nearest))


cdef inline vfloat exponential(vfloat x) noexcept nogil:
    """exp(x), with x clipped to ±30 so that products of results stay normal numbers."""
    x = clip(x, -30, 30)
    # Adding 1.5·2²³ rounds to an integer k and leaves it in the low bits.
    cdef vfloat shifted = x * <float>1.44269504089 + 12582912.0
    cdef vfloat k = shifted - 12582912.0
    cdef vfloat r = x - k * 0.693359375 + k * <float>2.12194440e-4
    # The best polynomial of degree 5 on ±log(2)/2, with a relative error of 1e-7.
    cdef vfloat series = r * <float>0.00829032654 + <float>0.0418979629
    series = series * r + <float>0.166676363
    series = series * r + <float>0.499991493
    series = series * r + <float>0.999999707
    series = series * r + 1.0
    return from_bits(bits_of(series) + (bits_of(shifted) << 23))


cdef inline vfloat atanh_remainder(vfloat v) noexcept nogil:
    """atanh(v) − v, for |v| up to 0.2."""
    cdef vfloat square = v * v
    cdef vfloat series = square * <float>(1.0 / 9) + <float>(1.0 / 7)
    return v * square * ((series * square + <float>0.2) * square + <float>(1.0 / 3))


cdef inline vfloat logarithm(vfloat x) noexcept nogil:
    """log(x) for positive, normal x."""
    # x = 2ᵏ m with m between √½ and √2, and log m = 2 atanh((m − 1) / (m + 1)).
    cdef vbits k = (bits_of(x) + 0x004afb0du) >> 23
    cdef vfloat m = from_bits(bits_of(x) - (k << 23) + 0x3f800000u)
    cdef vfloat v = (m - 1.0) / (m + 1.0)
    return (to_float(k) - 127.0) * <float>0.69314718056 + 2.0 * (v + atanh_remainder(v))


cdef inline vfloat poisson_deviance(vfloat n, vfloat mean, vfloat excess) noexcept nogil:
    """n log(n / mean) − n + mean without cancellation, given `excess` = n − mean."""
    cdef vfloat v = excess / (n + mean)
    cdef vfloat near = excess * v + 2.0 * n * atanh_remainder(v)
    cdef vfloat far = n * logarithm(maximum(n / mean, splat(1e-30))) - excess
    return choose(less(absolute(v), splat(0.2)), near, far)


cdef struct LogSum:
    # A sum of logarithms, kept as a product so that only one logarithm is taken.
    vfloat mantissa
    vbits exponent


cdef inline LogSum empty_log_sum() noexcept nogil:
    cdef LogSum total
    total.mantissa = splat(1)
    total.exponent = bits_of(splat(0))
    return total


cdef inline void add_log(LogSum* total, vfloat x) noexcept nogil:
    cdef vbits product = bits_of(total.mantissa * x)
    total.exponent = total.exponent + (product >> 23) - 127u
    total.mantissa = from_bits((product & 0x007fffffu) | 0x3f800000u)


cdef inline vfloat log_sum(LogSum* total) noexcept nogil:
    return to_float(total.exponent) * <float>0.69314718056 + logarithm(total.mantissa)
