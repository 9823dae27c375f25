"""The density of a measurement if it is valid, if it is too dark, and if it is too bright.

All three depend on what the other measurements of its voxel predict. robust_fit.pxd makes those
predictions, and turns the ratios of the densities into probabilities.
"""

from dipy_rician.kernels.density.target cimport BESSEL_TERMS, Noise
from dipy_rician.kernels.numerics.lanes cimport (
    choose, exponential, less, logarithm, maximum, minimum, reciprocal, splat, square_root, vfloat,
    vmask,
)


cdef extern from *:
    # From this (S/σ)² on, the chi distribution is taken to have reached its Gaussian shape.
    const float GAUSSIAN_FROM "1e6f"
    # The least magnitude, in units of σ, at which the chi density is evaluated. That density
    # vanishes at 0, but rounding and interpolation put valid measurements there.
    const float LEAST_MAGNITUDE "0.5f"
    # The logistic function of this times z is close to the normal distribution function of z.
    const float LOGISTIC_SLOPE "1.7f"


cdef struct Prediction:
    # What the other measurements of a voxel predict for one.
    vfloat mean             # the expected magnitude
    vfloat sd               # the standard deviation of the measurement about that mean
    vfloat dof              # the degrees of freedom with which `sd` was estimated
    vfloat power            # (mean / σ)²


cdef struct BayesFactors:
    # A measurement's density as each kind of outlier, over its density if it is valid.
    vfloat dark
    vfloat bright


cdef inline vfloat chi_variance(const Noise* noise, vfloat power) noexcept nogil:
    """Return a magnitude's approximate variance over σ², given `power` = (its mean / σ)².

    It rises from about ½ at the noise floor to 1.
    """
    return 1.0 - noise.coils * reciprocal(maximum(power + 0.5, splat(2 * noise.coils)))


cdef inline vfloat chi_log_density(const Noise* noise, vfloat y, vfloat signal) noexcept nogil:
    """Return the log of the non-central chi density of y for σ = 1, up to a constant.

    This is the likelihood of density/rice.pxd, with the term in y alone put back.
    """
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


cdef inline BayesFactors bayes_factors(
    const Noise* noise, float log_constant, vfloat y, const Prediction* prediction
) noexcept nogil:
    """Return the Bayes factors of the measurement y. `log_constant` completes `chi_log_density`.

    A valid y has the shape of the chi distribution, at the predicted mean and sd, with the tails of
    Student's t. A dark outlier is 0, or uniform below the mean. A bright one lies above the mean,
    with a density that falls as y⁻².
    """
    cdef vfloat excess = y - prediction.mean, z = excess / prediction.sd
    # Student's t is as low at z as a Gaussian is at the square root of this.
    cdef vfloat squared = (prediction.dof + 1.0) * logarithm(1.0 + z * z / prediction.dof)
    # Find the chi distribution of the predicted SNR, and the magnitude that lies so far out in it.
    cdef vfloat power = minimum(prediction.power, splat(GAUSSIAN_FROM))
    cdef vfloat variance = chi_variance(noise, power), spread = square_root(variance)
    cdef vfloat signal_squared = maximum(power + variance - <float>2 * noise.coils, splat(0))
    cdef vfloat magnitude = maximum(
        square_root(signal_squared + <float>2 * noise.coils - variance)
        + choose(less(z, splat(0)), -spread, spread) * square_root(squared),
        splat(LEAST_MAGNITUDE),
    )
    cdef vfloat minus_log_density = -log_constant - chi_log_density(
        noise, magnitude, square_root(signal_squared)
    )
    # An exact 0 has a probability instead of a density: that of a negative value, which was
    # clipped.
    cdef vmask positive = less(splat(0), y)
    cdef vfloat inverse_density = exponential(choose(positive, minus_log_density, 0.5 * squared))
    cdef vfloat over_valid = inverse_density * prediction.sd / spread
    cdef vfloat below = reciprocal(1.0 + exponential(LOGISTIC_SLOPE * z))
    cdef vfloat width = prediction.mean + 3.0 * prediction.sd
    cdef vfloat denominator = width + maximum(excess, splat(0))
    cdef BayesFactors factors
    factors.dark = choose(positive, over_valid * below / prediction.mean, 2.0 * inverse_density)
    factors.bright = over_valid * (1.0 - below) * width / (denominator * denominator)
    return factors
