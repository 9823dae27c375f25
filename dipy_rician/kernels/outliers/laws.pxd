"""The density of a measurement if it is sound, and if it is too dark or too bright."""

from dipy_rician.kernels.density.target cimport BESSEL_TERMS, Noise
from dipy_rician.kernels.numerics.lanes cimport (
    choose, exponential, less, logarithm, maximum, minimum, reciprocal, splat, square_root, vfloat,
    vmask,
)


cdef extern from *:
    # From this (S/σ)² on, the chi law has a Gaussian's shape.
    const float GAUSSIAN_FROM "1e6f"
    # The chi density vanishes at 0, but rounding and interpolation put sound values there. In σ.
    const float LEAST_MAGNITUDE "0.5f"
    # The logistic function of this times z is near the Gaussian's distribution function.
    const float LOGISTIC_SLOPE "1.7f"


cdef struct Forecast:
    # Of one measurement, from the others of its voxel.
    vfloat mean
    vfloat sd
    vfloat dof      # behind `sd`
    vfloat power    # (mean / σ)²


cdef struct BayesFactors:
    # Against the measurement being sound.
    vfloat dark
    vfloat bright


cdef inline vfloat chi_variance(const Noise* noise, vfloat power) noexcept nogil:
    """In units of σ², where the mean magnitude is √power. It rises from about ½ to 1."""
    return 1.0 - noise.coils * reciprocal(maximum(power + 0.5, splat(2 * noise.coils)))


cdef inline vfloat chi_log_density(const Noise* noise, vfloat y, vfloat signal) noexcept nogil:
    """For σ = 1, and without the constant. rice.pxd has the formula."""
    cdef vfloat inverse = reciprocal(1.0 + y * signal * noise.inverse_bessel_scale)
    cdef vfloat w = 2.0 * inverse - 1.0, square = w * w
    cdef vfloat even = splat(0), odd = splat(0)
    cdef int k
    for k in range((BESSEL_TERMS - 1) // 2, -1, -1):
        even = even * square + noise.bessel[2 * k]
    for k in range(BESSEL_TERMS // 2 - 1, -1, -1):
        odd = odd * square + noise.bessel[2 * k + 1]
    return (
        even + w * odd - 0.5 * (y - signal) * (y - signal)
        + (noise.coils - <float>0.5) * logarithm(y * y * inverse)
    )


cdef inline BayesFactors weigh(
    const Noise* noise, float log_constant, vfloat y, const Forecast* forecast
) noexcept nogil:
    """A sound y has the chi law's shape, at the forecast's mean and sd, with Student's tails.

    A dark one is 0 or uniform below the mean, and a bright one falls off as y⁻² above it.
    """
    cdef vfloat excess = y - forecast.mean, z = excess / forecast.sd
    cdef vfloat squared = (forecast.dof + 1.0) * logarithm(1.0 + z * z / forecast.dof)
    cdef vfloat power = minimum(forecast.power, splat(GAUSSIAN_FROM))
    cdef vfloat variance = chi_variance(noise, power), spread = square_root(variance)
    cdef vfloat signal_squared = maximum(power + variance - <float>2 * noise.coils, splat(0))
    cdef vfloat magnitude = maximum(
        square_root(signal_squared + <float>2 * noise.coils - variance)
        + choose(less(z, splat(0)), -spread, spread) * square_root(squared),
        splat(LEAST_MAGNITUDE),
    )
    cdef vfloat surprise = -log_constant - chi_log_density(
        noise, magnitude, square_root(signal_squared)
    )
    # A 0 has a chance and no density: that of a value below 0, which was clipped.
    cdef vmask positive = less(splat(0), y)
    cdef vfloat rarity = exponential(choose(positive, surprise, 0.5 * squared))
    cdef vfloat per_density = rarity * forecast.sd / spread
    cdef vfloat below = reciprocal(1.0 + exponential(LOGISTIC_SLOPE * z))
    cdef vfloat width = forecast.mean + 3.0 * forecast.sd
    cdef vfloat reach = width + maximum(excess, splat(0))
    cdef BayesFactors factors
    factors.dark = choose(positive, per_density * below / forecast.mean, 2.0 * rarity)
    factors.bright = per_density * (1.0 - below) * width / (reach * reach)
    return factors
