"""The plateau: the part of a posterior in which all diffusion-weighted signal is lost in noise.

There the likelihood no longer depends on the diffusion coefficients, so their posterior is their
prior. The plateau can hold much of the mass, and lies far outside a Gaussian that is fitted at its
edge. So the importance sampler has a separate proposal for it, which is the density in this file.
"""

from dipy_rician.kernels.density.rice cimport rice_likelihood
from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.numerics.lanes cimport (
    exponential, logarithm, maximum, reciprocal, splat, square_root, vfloat,
)
from dipy_rician.kernels.numerics.linalg cimport entry
from dipy_rician.kernels.numerics.rng cimport Generator, normals


cdef extern from *:
    # The estimated precisions of log S0 and log σ are multiplied by this. The wider density reaches
    # the plateau's edge too, at the cost of more draws of low weight.
    const float PRECISION_SHARE "0.6f"


cdef struct Plateau:
    # Independent Gaussians for log S0 and log σ.
    vfloat log_s0           # the log signal of the unweighted measurements
    vfloat unweighted_b     # their mean b; log S0 is above `log_s0` by this times MD
    vfloat s0_precision     # the precision of log S0, given MD
    vfloat log_sigma
    vfloat sigma_precision  # the precision of log σ; 1 if σ is known
    vfloat log_evidence     # an upper bound, which takes the whole prior to lie on the plateau


cdef inline Plateau fit_plateau(Target* t, Point* point) noexcept nogil:
    """Estimate S0 from the unweighted measurements, and σ taking the weighted ones as noise.

    A known log σ must be in `point.x`. Afterwards the point holds the plateau's log σ and log
    likelihood.
    """
    cdef vfloat unweighted = splat(1e-10), unweighted_squares = splat(0)
    cdef vfloat weighted_squares = t.min_squares
    cdef vfloat total = splat(0), weighting = splat(0)
    cdef float channels = 2 * t.noise.coils
    cdef int i
    for i in range(t.m):
        if t.weighted[i]:
            weighted_squares += t.y[i] * t.y[i]
        else:
            unweighted += t.present[i]
            total += t.y[i]
            weighting -= entry(&t.design, i, 1) * t.present[i]
            unweighted_squares += t.y[i] * t.y[i]
    cdef vfloat mean = total / unweighted
    cdef vfloat dof = channels * (t.count - unweighted) + maximum(unweighted - 1.0, splat(0))
    if t.size > t.p:
        point.x[t.p] = 0.5 * logarithm(
            (weighted_squares + maximum(unweighted_squares - total * mean, splat(0))) / dof
        )
    cdef vfloat variance = exponential(2.0 * point.x[t.p])
    cdef vfloat s0_squared = maximum(
        mean * mean - channels * variance + variance, 0.5 * variance
    )
    cdef Plateau plateau
    plateau.unweighted_b = weighting / unweighted
    plateau.log_s0, plateau.log_sigma = 0.5 * logarithm(s0_squared), point.x[t.p]
    plateau.s0_precision = PRECISION_SHARE * maximum(unweighted * s0_squared / variance, splat(1))
    plateau.sigma_precision = PRECISION_SHARE * (2.0 * dof) if t.size > t.p else splat(1)
    for i in range(t.m):
        t.signal[i] = splat(0) if t.weighted[i] else t.present[i] * square_root(s0_squared)
    rice_likelihood(t, point, False)
    plateau.log_evidence = point.log_likelihood - 0.5 * logarithm(
        plateau.s0_precision * plateau.sigma_precision
    )
    return plateau


cdef inline vfloat height_above_plateau(
    Target* t, const Point* point, Point* scratch
) noexcept nogil:
    """Return by how much the log likelihood of an evaluated point exceeds that on the plateau."""
    scratch.x[t.p] = point.x[t.p]
    fit_plateau(t, scratch)
    return point.log_likelihood - scratch.log_likelihood


cdef inline vfloat conditional(
    const Target* t, const Plateau* plateau, const vfloat* x, int j, vfloat* mean
) noexcept nogil:
    """Return the precision of xⱼ on the plateau given the entries before it, and set its `mean`.

    The prior correlates each coefficient with at most one other, whose index is `t.partners[j]`.
    """
    cdef int other = t.partners[j]
    if j == 0 or j == t.p:
        mean[0] = plateau.log_sigma if j else plateau.log_s0
        return plateau.sigma_precision if j else plateau.s0_precision
    mean[0] = t.mean[j]
    if other > j:
        return t.precision[j] - t.coupling[j] * t.coupling[j] / t.precision[other]
    if other < j:
        mean[0] -= t.coupling[j] / t.precision[j] * (x[other] - t.mean[other])
    return t.precision[j]


cdef inline void draw_on_plateau(
    const Target* t, const Plateau* plateau, Generator* rng, vfloat* x
) noexcept nogil:
    """Draw x on the plateau. The diffusion coefficients come from the target's Gaussian prior."""
    cdef vfloat mean, precision
    cdef int j
    normals(rng, x, t.size)
    for j in range(t.size):
        precision = conditional(t, plateau, x, j, &mean)
        x[j] = mean + x[j] * reciprocal(square_root(precision))
    x[0] += plateau.unweighted_b * x[1]


cdef inline vfloat log_plateau_density(
    const Target* t, const Plateau* plateau, const vfloat* x
) noexcept nogil:
    """Return the log density of `draw_on_plateau` at x, without the Gaussians' factors of 2π."""
    cdef vfloat total = splat(0), mean, precision
    cdef int j
    for j in range(t.size):
        precision = conditional(t, plateau, x, j, &mean)
        if j == 0:
            mean += plateau.unweighted_b * x[1]
        total += logarithm(precision) - precision * (x[j] - mean) * (x[j] - mean)
    return 0.5 * total
