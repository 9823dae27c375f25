"""Random numbers, from an independent xoshiro128++ generator (Blackman and Vigna) in each lane.

A generator is keyed by the seed and by the voxel, group or block that it serves. So no result
depends on how the work is shared between threads or chunks.
"""

from libc.stdint cimport uint32_t, uint64_t

from dipy_rician.kernels.numerics.lanes cimport (
    LANES, absolute, any_lane, bits_of, choose, every_lane, from_bits, indicator, less, logarithm,
    maximum, minimum, splat, square_root, to_float, vbits, vfloat, vmask,
)


cdef struct Generator:
    vbits state[4]


cdef inline uint64_t scramble(uint64_t z) noexcept nogil:
    """Mix the bits of z, by the output function of SplitMix64."""
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL
    return z ^ (z >> 31)


cdef inline void seed_generator(Generator* rng, uint64_t seed, uint64_t key) noexcept nogil:
    """Fill the state of all lanes from a SplitMix64 sequence that the seed and the key select."""
    cdef uint64_t counter = scramble(scramble(seed) + key)
    cdef int i
    for i in range(4 * LANES):
        counter += 0x9e3779b97f4a7c15ULL
        (<uint32_t*>rng.state)[i] = <uint32_t>(scramble(counter) >> 32)


cdef inline vbits random_bits(Generator* rng) noexcept nogil:
    cdef vbits a = rng.state[0], b = rng.state[1]
    cdef vbits c = rng.state[2] ^ a, d = rng.state[3] ^ b
    cdef vbits total = a + rng.state[3]
    rng.state[0] = a ^ d
    rng.state[1] = b ^ c
    rng.state[2] = c ^ (b << 9)
    rng.state[3] = (d << 11) | (d >> 21)
    return ((total << 7) | (total >> 25)) + a


cdef inline vfloat uniform(Generator* rng) noexcept nogil:
    """Draw strictly between 0 and 1. Values are finest near 0, where a logarithm needs it."""
    cdef vfloat value = (to_float(random_bits(rng) >> 1) + 0.5) * <float>4.656612873077393e-10
    return minimum(value, splat(0.99999994))


cdef inline vfloat categorical(Generator* rng, const float* shares, int n) noexcept nogil:
    """Draw an index below `n` in each lane. The last takes what the others' shares leave of 1."""
    cdef vfloat left = uniform(rng) if n > 1 else splat(0), index = splat(0)
    cdef int k
    for k in range(n - 1):
        left -= shares[k]
        index += indicator(less(splat(0), left))
    return index


cdef inline vmask accepts(Generator* rng, vfloat log_ratio) noexcept nogil:
    """Return the lanes that pass the Metropolis-Hastings test. A NaN ratio is a rejection."""
    return less(logarithm(uniform(rng)), log_ratio)


cdef inline void normals(Generator* rng, vfloat* out, int n) noexcept nogil:
    """Draw `n` vectors of standard normal numbers, by the Box-Muller transform.

    The angle covers half the circle, and the radius gets a random sign.
    """
    cdef vfloat radius, angle, square, sine
    cdef vbits bits
    cdef int i
    for i in range(0, n, 2):
        bits = random_bits(rng)
        radius = square_root(<float>-2.0 * logarithm(uniform(rng)))
        radius = from_bits(bits_of(radius) | (bits << 31))
        # This is half of that angle. It lies within ±π/4, where a short series gives its sine, and
        # the double-angle formulas do the rest.
        angle = (to_float(bits >> 1) - 1073741824.0) * <float>7.314590396335798e-10
        square = angle * angle
        sine = square * <float>(1.0 / 362880) - <float>(1.0 / 5040)
        sine = (sine * square + <float>(1.0 / 120)) * square - <float>(1.0 / 6)
        sine = angle + angle * square * sine
        out[i] = radius * (1.0 - 2.0 * sine * sine)
        if i + 1 < n:
            out[i + 1] = radius * 2.0 * sine * square_root(1.0 - sine * sine)


cdef inline vfloat normal(Generator* rng) noexcept nogil:
    cdef vfloat value
    normals(rng, &value, 1)
    return value


cdef inline vfloat gamma_or_zero(Generator* rng, vfloat shape, vfloat deviate) noexcept nogil:
    """Try once for a Gamma(shape, 1) draw, by Marsaglia and Tsang's method. 0 means failure.

    `deviate` is a standard normal draw.
    """
    cdef vfloat d = minimum(maximum(shape, splat(1)), splat(1e30)) - <float>(1.0 / 3)
    cdef vfloat e = deviate / square_root(9.0 * d)
    cdef vfloat root = maximum(1.0 + e, splat(1e-10))
    # The log acceptance ratio is 3d times log(1 + e) less its Taylor series up to e³. Near e = 0
    # that difference would cancel, so the further terms of the series are used instead.
    cdef vfloat far = logarithm(root) - e * (1.0 - e * (0.5 - e * <float>(1.0 / 3)))
    cdef vfloat near = <float>0.2 - e * (<float>(1.0 / 6) - e * (<float>(1.0 / 7) - e * 0.125))
    near = e * e * e * e * (e * near - 0.25)
    cdef vmask taken = accepts(rng, 3.0 * d * choose(less(absolute(e), splat(0.1)), near, far))
    return choose(taken & less(splat(-1), e), d * root * root * root, splat(0))


cdef inline void gammas(Generator* rng, vfloat shape, vfloat* out, int n) noexcept nogil:
    """Draw `n` vectors from Gamma(shape, 1). A shape below 1 counts as 1.

    Few first tries fail, so each retry draws one vector, and each lane puts it in its first gap.
    """
    cdef vmask failed = every_lane(False), earlier, empty
    cdef vfloat retry
    cdef int i
    normals(rng, out, n)
    for i in range(n):
        out[i] = gamma_or_zero(rng, shape, out[i])
        failed |= ~less(splat(0), out[i])
    while any_lane(failed):
        retry = gamma_or_zero(rng, shape, normal(rng))
        failed = earlier = every_lane(False)
        for i in range(n):
            empty = ~less(splat(0), out[i])
            out[i] = choose(empty & ~earlier, retry, out[i])
            earlier |= empty
            failed |= ~less(splat(0), out[i])


cdef inline vfloat gamma(Generator* rng, vfloat shape) noexcept nogil:
    cdef vfloat value
    gammas(rng, shape, &value, 1)
    return value
