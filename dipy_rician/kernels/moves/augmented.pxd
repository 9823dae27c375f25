"""The updates of Gasbarra, Liu and Railavo, given the counts N.

With Nᵢ ~ Poisson(μᵢ), μᵢ = Sᵢ²/2σ², and Yᵢ² ~ Gamma(Nᵢ + L, 1/2σ²), Yᵢ has the Rice law
(non-central chi for L coils), and θ given N is a Poisson regression. Its sums are written in
terms of N − μ, so that float32 is enough at any SNR.
"""

from dipy_rician.kernels.density.positivity cimport Constraint, allowed
from dipy_rician.kernels.density.posterior cimport log_posterior_ratio
from dipy_rician.kernels.density.prior cimport gaussian_log_ratio, local_prior
from dipy_rician.kernels.density.rice cimport predict
from dipy_rician.kernels.density.target cimport Point, Target, inverse_sigma, move_where, new_point
from dipy_rician.kernels.moves.laplace_step cimport (
    Laplace, factor_precision, log_reverse_density, new_laplace, propose_theta,
)
from dipy_rician.kernels.numerics.lanes cimport (
    choose, copy, less, logarithm, maximum, new_lanes, poisson_deviance, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport multiply, new_factor
from dipy_rician.kernels.numerics.reinforced_poisson cimport Count, reinforced_poisson
from dipy_rician.kernels.numerics.rng cimport Generator, accepts, gamma


cdef struct Augmented:
    vfloat* counts
    vfloat total_count
    vfloat* information     # of θ given N, at the last `poisson_posterior`
    Laplace laplace
    Point trial


cdef inline Augmented new_augmented(list owner, const Target* t):
    cdef Augmented a
    a.counts = new_lanes(owner, t.m)
    a.total_count = splat(0)
    a.information = new_factor(owner, t.p + 1)
    a.laplace = new_laplace(owner, t.p)
    a.trial = new_point(owner, t.p)
    return a


cdef inline void draw_counts(
    Target* t, Augmented* a, Generator* rng, const Point* point
) noexcept nogil:
    """Gibbs step for N, with τ = yS/2σ² from `t.signal`."""
    cdef vfloat inverse = inverse_sigma(t, point)
    cdef Count count
    cdef int i
    a.total_count = splat(0)
    for i in range(t.m):
        count = reinforced_poisson(
            rng, 0.5 * (t.y[i] * inverse) * (t.signal[i] * inverse), t.noise.coils
        )
        a.counts[i] = count.base + count.offset
        a.total_count += a.counts[i]


cdef inline vmask accept_by_prior(
    Target* t, Generator* rng, Point* point, Point* trial, vmask possible
) noexcept nogil:
    """Correct a draw that is exact under the flat prior. `t.signal` must be the trial's."""
    local_prior(t, trial, False)
    cdef vfloat prior_ratio = (
        (trial.log_prior - point.log_prior) + gaussian_log_ratio(t, trial.x, point.x)
    )
    cdef vmask taken = possible & accepts(rng, prior_ratio)
    move_where(taken, trial, point, t.p)
    return taken


cdef inline void gibbs_sigma_step(
    Target* t, Augmented* a, Generator* rng, Point* point
) noexcept nogil:
    """σ² given N and θ is inverse Gamma. `t.signal` must be the point's."""
    cdef vfloat rate = splat(0), shape = 2.0 * a.total_count + t.noise.coils * t.count
    cdef int i
    for i in range(t.m):
        rate += 0.5 * (t.y[i] * t.y[i] + t.signal[i] * t.signal[i])
    copy(point.x, a.trial.x, t.p)
    a.trial.x[t.p] = 0.5 * logarithm(rate / gamma(rng, shape))
    accept_by_prior(t, rng, point, &a.trial, less(splat(0), rate))


cdef inline void gamma_s0_step(
    Target* t, Augmented* a, Generator* rng, Point* point
) noexcept nogil:
    """S0² given N, σ and the tensor is Gamma."""
    cdef vfloat inverse = inverse_sigma(t, point), expected = splat(1e-24)
    cdef int i
    predict(t, point.x)
    for i in range(t.m):
        expected += 0.5 * (t.signal[i] * inverse) * (t.signal[i] * inverse)
    copy(point.x, a.trial.x, t.p + 1)
    a.trial.x[0] += 0.5 * logarithm(gamma(rng, a.total_count) / expected)
    predict(t, a.trial.x)
    # With no counts at all the Gamma law is improper, and S0 stays.
    accept_by_prior(t, rng, point, &a.trial, less(splat(0), a.total_count))


cdef inline void poisson_posterior(Target* t, Augmented* a, Point* point) noexcept nogil:
    """Fill in a point given N, at `t.signal`, and set `a.information`."""
    cdef vfloat inverse = inverse_sigma(t, point), total = splat(0), mean
    cdef int i
    for i in range(t.m):
        mean = maximum(0.5 * (t.signal[i] * inverse) * (t.signal[i] * inverse), splat(1e-20))
        total += poisson_deviance(a.counts[i], mean, a.counts[i] - mean)
        t.slopes[i] = 2.0 * (a.counts[i] - mean)
        t.work[i] = 4.0 * mean
    point.log_likelihood = -total
    multiply(&t.products, t.work, a.information)
    point.score[t.p] = splat(0)
    local_prior(t, point, True)
    t.passes += 1


cdef inline vmask poisson_laplace_step(
    Target* t, Augmented* a, Constraint* constraint, vmask constrained, Generator* rng, vfloat relaxation,
    Point* point,
) noexcept nogil:
    """Update θ given N and σ. `t.signal` must be the point's, and is stale afterwards."""
    poisson_posterior(t, a, point)
    factor_precision(t, &a.laplace, a.information)
    cdef vfloat forward = propose_theta(t, &a.laplace, rng, relaxation, point, &a.trial)
    predict(t, a.trial.x)
    poisson_posterior(t, a, &a.trial)
    factor_precision(t, &a.laplace, a.information)
    cdef vfloat theta_hastings = log_reverse_density(t, &a.laplace, relaxation, point, &a.trial)
    theta_hastings -= forward
    cdef vmask taken = accepts(rng, log_posterior_ratio(t, &a.trial, point) + theta_hastings)
    taken = allowed(constraint, a.trial.x, taken, constrained)
    move_where(taken, &a.trial, point, t.p)
    if a.laplace.first:
        gamma_s0_step(t, a, rng, point)
    return taken


cdef inline vfloat tune_relaxation(vfloat relaxation, vmask taken) noexcept nogil:
    """In warm-up, shorten the moves of a lane that accepts under about 55% of them."""
    relaxation *= choose(taken, splat(1.08), splat(0.91))
    return maximum(choose(less(relaxation, splat(1)), relaxation, splat(1)), splat(1e-4))
