"""Rough moments of a Gaussian that is cut off below 0, good to a few percent. For proposals."""

from dipy_rician.kernels.numerics.lanes cimport (
    absolute, choose, exponential, less, logarithm, reciprocal, splat, square_root, vfloat, vmask,
)


cdef struct Truncation:
    # Of N(z, 1) on x > 0.
    vfloat shift            # of the mean: φ(z) / Φ(z)
    vfloat variance
    vfloat log_mass         # log Φ(z)


cdef inline Truncation truncation(vfloat z) noexcept nogil:
    """Mills's ratio Φ(−a)/φ(a) is about  π / ((π − 1) a + √(a² + 2π)),  for a ≥ 0."""
    cdef vfloat a = absolute(z), root = square_root(z * z + <float>6.2831853)
    cdef vfloat mills = <float>3.1415927 * reciprocal(<float>2.1415927 * a + root)
    cdef vfloat log_density = <float>-0.5 * z * z - <float>0.9189385
    cdef vfloat density = exponential(log_density), mass = 1.0 - density * mills
    cdef vmask outside = less(z, splat(0))
    cdef Truncation cut
    cut.shift = choose(outside, reciprocal(mills), density / mass)
    cut.log_mass = choose(outside, log_density + logarithm(mills), logarithm(mass))
    # Outside, the exact formula would cancel. There the law goes from half a Gaussian, whose
    # variance is 0.57 of its squared mean, to an exponential one.
    cdef vfloat mean = 2.0 * reciprocal(root + a)
    cut.variance = choose(
        outside, mean * mean * (a + <float>1.14) / (a + 2.0), 1.0 - cut.shift * (cut.shift + z)
    )
    return cut
