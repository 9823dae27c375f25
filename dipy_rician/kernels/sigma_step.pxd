"""The collapsed step: a Metropolis update of σ given θ, with N summed out.

Given N, σ is known so well that the Gibbs step hardly moves it. This one crosses its posterior.
"""

from dipy_rician.kernels.lanes cimport (
    clip, copy, logarithm, reciprocal, square_root, vfloat, vmask,
)
from dipy_rician.kernels.prior cimport local_prior, log_posterior_ratio
from dipy_rician.kernels.rice cimport rice_likelihood
from dipy_rician.kernels.rng cimport Generator, accepts, normal
from dipy_rician.kernels.target cimport Point, Target, move_where


cdef inline vfloat sigma_centre(const Target* t, const Point* at, vfloat curvature) noexcept nogil:
    """A step towards the mode of log σ that would land on it if the noise were Gaussian."""
    cdef int p = t.p
    cdef vfloat step = 0.5 * logarithm(clip(1.0 + 2.0 * at.score[p] / curvature, 0.3, 1e6))
    cdef vfloat pull = curvature * step + t.precision[p] * (t.mean[p] - at.x[p])
    return at.x[p] + pull / (curvature + t.precision[p])


cdef inline vmask collapsed_sigma_step(
    Target* t, Generator* rng, vfloat information, vfloat reach, Point* point, Point* trial
) noexcept nogil:
    """`point` must be evaluated with its score, and `t.signal` be its signal.

    `information` is that on log σ; `reach` is as in laplace_step.pxd.
    """
    cdef int p = t.p
    # A proposal that is a little too wide does not get stuck in the long tail.
    cdef vfloat curvature = <float>0.85 * information
    cdef vfloat spread = square_root(reach * (2.0 - reach) / (curvature + t.precision[p]))
    cdef vfloat forward = normal(rng)
    copy(point.x, trial.x, p + 1)
    trial.x[p] += reach * (sigma_centre(t, point, curvature) - point.x[p]) + spread * forward
    rice_likelihood(t, trial, True)
    local_prior(t, trial, True)
    cdef vfloat back = trial.x[p] + reach * (sigma_centre(t, trial, curvature) - trial.x[p])
    back = (point.x[p] - back) * reciprocal(spread)
    cdef vfloat sigma_hastings = 0.5 * (forward * forward - back * back)
    cdef vmask taken = accepts(rng, log_posterior_ratio(t, trial, point) + sigma_hastings)
    move_where(taken, trial, point, p)
    return taken
