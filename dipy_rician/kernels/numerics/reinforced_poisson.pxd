"""Draws from the reinforced Poisson distribution: that of a latent count given its measurement.

For L coils, P(n) ∝ τ²ⁿ / (n! Γ(n + L)). The distribution is centred near the μ that solves μ(μ + L
− 1) = τ². A small μ is sampled by inverting the distribution function. A large μ is sampled by
rejection from a logistic envelope, at a cost that does not depend on τ.
"""

from dipy_rician.kernels.numerics.lanes cimport (
    any_lane, choose, indicator, less, logarithm, maximum, minimum, poisson_deviance, reciprocal,
    round_down, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.rng cimport Generator, uniform


cdef enum:
    # The μ below which inversion is used. Its cost grows with μ, whereas rejection needs a μ that
    # is large enough for Stirling's series.
    INVERT_BELOW = 8
    # Terms of the distribution function. With μ < 8, under 1e-14 of the mass lies beyond them.
    MAX_TERMS = 40


cdef struct Count:
    # A draw is base + offset. It comes in two parts, because float32 cannot count to 10⁸.
    vfloat base             # floor(μ), or 0 if μ is small
    vfloat offset


cdef inline vfloat by_inversion(Generator* rng, vfloat tau, float excess_coils) noexcept nogil:
    """Draw a count by inverting the distribution function. `excess_coils` is L − 1."""
    cdef vfloat cumulative[MAX_TERMS]
    cdef vfloat term = splat(1), count = splat(0), square = tau * tau
    cdef int n = 1, k
    cumulative[0] = term
    while n < MAX_TERMS and any_lane(less(splat(0), term)):
        term *= square * (<float>1 / (n * (n + excess_coils)))
        term = choose(less(cumulative[n - 1] * <float>1e-8, term), term, splat(0))
        cumulative[n] = cumulative[n - 1] + term
        n += 1
    cdef vfloat level = uniform(rng) * cumulative[n - 1]
    for k in range(n - 1):
        count += indicator(less(cumulative[k], level))
    return count


cdef inline vfloat log_poisson_factor(vfloat a, vfloat mean, vfloat excess) noexcept nogil:
    """Return log(meanᵃ e⁻ᵐᵉᵃⁿ √(2π) / Γ(a + ½)) by Stirling's series. `excess` is a − mean."""
    cdef vfloat inverse = reciprocal(a)
    cdef vfloat series = inverse * (<float>(1.0 / 24) - inverse * inverse * <float>(7.0 / 2880))
    return series - poisson_deviance(a, mean, excess)


cdef inline vfloat by_rejection(
    Generator* rng, vfloat centre, vfloat base, float excess_coils, vmask waiting
) noexcept nogil:
    """Draw a count in the `waiting` lanes, and return its offset from `base`. `centre` is μ.

    With s the distribution's standard deviation, the envelope is a logistic density of scale 0.7 s,
    raised by the factor exp(0.6 / s). tests/kernels checks that it lies above the distribution.
    """
    cdef vfloat other = centre + excess_coils, fraction = centre - base
    cdef vfloat deviation = square_root(centre * other / (centre + other))
    cdef vfloat headroom = <float>0.6 * reciprocal(deviation)
    cdef vfloat result = splat(0), u, offset, excess, a, log_density
    cdef vmask taken
    while any_lane(waiting):
        u = uniform(rng)
        offset = round_down(fraction + <float>0.7 * deviation * logarithm(u / (1.0 - u)))
        excess = (offset - fraction) + 0.5
        a = maximum(centre + excess, splat(0.5))
        log_density = log_poisson_factor(a, centre, excess)
        if excess_coils:
            log_density += log_poisson_factor(a + excess_coils, other, excess)
        else:
            log_density *= 2.0
        taken = less(logarithm(4.0 * u * (1.0 - u) * uniform(rng)) + headroom, log_density)
        taken &= waiting & less(splat(-0.5), base + offset)
        result = choose(taken, offset, result)
        waiting &= ~taken
    return result


cdef inline Count reinforced_poisson(Generator* rng, vfloat tau, float coils) noexcept nogil:
    """Draw a count for each lane's τ."""
    cdef float excess = coils - 1
    # This also replaces NaN, with which the rejection loop would never end.
    tau = minimum(maximum(tau, splat(1e-10)), splat(1e15))
    cdef vfloat centre = tau
    if excess:
        centre = 2.0 * tau * tau / (square_root(excess * excess + 4.0 * tau * tau) + excess)
    cdef vmask small = less(centre, splat(INVERT_BELOW))
    cdef Count count
    count.base = choose(small, splat(0), round_down(centre))
    count.offset = splat(0)
    if any_lane(~small):
        centre = maximum(centre, splat(INVERT_BELOW))
        count.offset = by_rejection(rng, centre, round_down(centre), excess, ~small)
    if any_lane(small):
        count.offset += by_inversion(rng, choose(small, tau, splat(1e-10)), excess)
    return count
