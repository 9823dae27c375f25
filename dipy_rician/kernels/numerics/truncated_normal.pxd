"""The moments of a Gaussian that is truncated to positive values, to within a few percent.

That is enough for the approximations of mixture/variational.pxd. φ and Φ are the standard normal
density and distribution function.
"""

from dipy_rician.kernels.numerics.lanes cimport (
    absolute, choose, exponential, less, logarithm, reciprocal, splat, square_root, vfloat, vmask,
)


cdef struct Truncation:
    # Describes the part of N(z, 1) that lies above 0.
    vfloat shift            # its mean less z, which is φ(z) / Φ(z)
    vfloat variance
    vfloat log_mass         # the log of its probability, log Φ(z)


cdef inline Truncation truncation(vfloat z) noexcept nogil:
    """Return the moments of N(z, 1) above 0.

    For a ≥ 0, Mills's ratio Φ(−a)/φ(a) is taken as π / ((π − 1) a + √(a² + 2π)).
    """
    cdef vfloat a = absolute(z), root = square_root(z * z + <float>6.2831853)
    cdef vfloat mills = <float>3.1415927 * reciprocal(<float>2.1415927 * a + root)
    cdef vfloat log_density = <float>-0.5 * z * z - <float>0.9189385
    cdef vfloat density = exponential(log_density), mass = 1.0 - density * mills
    cdef vmask outside = less(z, splat(0))
    cdef Truncation cut
    cut.shift = choose(outside, reciprocal(mills), density / mass)
    cut.log_mass = choose(outside, log_density + logarithm(mills), logarithm(mass))
    # For z < 0 the exact formula for the variance would cancel. So it is interpolated between that
    # of half a Gaussian, 0.57 times the squared mean, and that of an exponential distribution.
    cdef vfloat mean = 2.0 * reciprocal(root + a)
    cut.variance = choose(
        outside, mean * mean * (a + <float>1.14) / (a + 2.0), 1.0 - cut.shift * (cut.shift + z)
    )
    return cut
