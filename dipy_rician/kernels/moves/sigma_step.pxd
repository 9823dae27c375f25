"""The collapsed step: a Metropolis update of σ given θ, with N summed out.

Given N, σ is known so well that the Gibbs step hardly moves it. This one crosses its posterior.
Near the noise floor more noise and less signal explain the data alike, so in a field θ goes
along with σ, on a fixed line.
"""

from dipy_rician.kernels.density.posterior cimport full_score, log_posterior_ratio
from dipy_rician.kernels.density.prior cimport local_prior
from dipy_rician.kernels.density.rice cimport predict, rice_likelihood
from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.numerics.lanes cimport (
    clip, copy, logarithm, reciprocal, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.rng cimport Generator, accepts, normal


cdef extern from *:
    # The proposal takes this share of the information. A little too wide, it is accepted less,
    # but does not get stuck in the long tail of σ.
    const float INFORMATION_SHARE "0.85f"
    # Bounds on the factor by which a step's centre changes σ². The lower keeps it positive.
    const float MIN_VARIANCE_RATIO "0.3f"
    const float MAX_VARIANCE_RATIO "1e6f"


cdef struct Line:
    vfloat information      # on log σ, along the line
    const vfloat* slope     # dθ / d log σ; NULL holds θ fixed


cdef inline vfloat sigma_centre(
    const Target* t, const Line* line, const Point* at, vfloat curvature
) noexcept nogil:
    """A step towards the mode of log σ that would land on it if the noise were Gaussian.

    That is σ² ← σ² (1 + 2 score / curvature), then averaged with the Gaussian prior's mean.
    """
    cdef int j, p = t.p
    cdef vfloat score = at.score[p]
    for j in range(p if line.slope else 0):
        score += line.slope[j] * full_score(t, at, j)
    cdef vfloat ratio = clip(1.0 + 2.0 * score / curvature, MIN_VARIANCE_RATIO, MAX_VARIANCE_RATIO)
    cdef vfloat step = 0.5 * logarithm(ratio)
    cdef vfloat pull = curvature * step + t.precision[p] * (t.mean[p] - at.x[p])
    return at.x[p] + pull / (curvature + t.precision[p])


cdef inline vmask collapsed_sigma_step(
    Target* t, const Line* line, Generator* rng, vfloat relaxation, const Point* point, Point* trial
) noexcept nogil:
    """Set `trial`, and return the lanes that accept it. `point` must be evaluated with its score.

    For the relaxation ω of laplace_step.pxd, the precision P and ε ~ N(0, 1),

        log σ′ = log σ + ω (centre − log σ) + √(ω (2 − ω) / P) ε.

    Reads: t.signal and t.expected, if θ is fixed; they are then left as they are. Clobbers: the
    rest.
    """
    cdef int j, p = t.p
    cdef vfloat curvature = INFORMATION_SHARE * line.information
    cdef vfloat spread = square_root(relaxation * (2.0 - relaxation) / (curvature + t.precision[p]))
    cdef vfloat forward = normal(rng)
    cdef vfloat move = relaxation * (sigma_centre(t, line, point, curvature) - point.x[p])
    move += spread * forward
    copy(point.x, trial.x, p + 1)
    trial.x[p] += move
    if line.slope:
        for j in range(p):
            trial.x[j] += move * line.slope[j]
        predict(t, trial.x)
    rice_likelihood(t, trial, True)
    local_prior(t, trial, True)
    cdef vfloat back = move + relaxation * (sigma_centre(t, line, trial, curvature) - trial.x[p])
    back *= reciprocal(spread)
    cdef vfloat sigma_hastings = 0.5 * (forward * forward - back * back)
    return accepts(rng, log_posterior_ratio(t, trial, point) + sigma_hastings)
