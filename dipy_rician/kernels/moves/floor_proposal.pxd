"""The proposal for a voxel whose weighted signal is near the noise floor, at a high b-value.

Its data fix the signals' total power, but hardly tell whether that is signal or noise, or which
directions it lies along. So the posterior is a cone, in which the mean diffusivity rises with the
anisotropy. A short pilot run from the mode can miss a fifth of it, and not know.

`shear` straightens the cone. What is left is covered by Gaussians at several levels of signal,
with more anisotropy at each lower one.
"""

from dipy_rician.kernels.density.design cimport log_signal
from dipy_rician.kernels.density.rice cimport predict, rice_likelihood
from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.mixture.plateau cimport fit_plateau
from dipy_rician.kernels.mixture.variational cimport Variational, improve, is_moderate
from dipy_rician.kernels.moves.proposal cimport COMPONENTS, LATER_WIDE_SHARE, Proposal, set_tails
from dipy_rician.kernels.numerics.gaussian cimport forget_draws
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, broadcast, clear, copy, every_lane, exponential, lane, lane_holds, logarithm, minimum,
    reciprocal, set_lane, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport cholesky, diagonal, entry, triangle


cdef enum:
    LEVEL_STEPS = 3

cdef extern from *:
    # The mode's lead in log likelihood over a voxel with no weighted signal at all. Where it is
    # larger, or the mean b·(diffusivity scale) is smaller, transform.pxd does as well for less.
    const float NEAR_FLOOR "8.0f"
    const float HIGH_WEIGHTING "1.4f"
    # Levels lie this far in b·MD beyond a signal that explains all the measured power, and then
    # further by a factor each: from S/σ of about 3 to 0.6.
    const float FIRST_LEVEL "0.1f"
    const float LEVEL_FACTOR "1.38f"
    # Their standard deviation over that distance, so that they overlap.
    const float LEVEL_WIDTH "0.4f"
    # The measured power is uncertain too. This over the number of measurements is about twice the
    # variance that it gives to b·MD.
    const float POWER_VARIANCE "0.5f"


cdef inline bint has_weighted(const Target* t, int volume) noexcept nogil:
    """Does the voxel, which is the same in every lane, have a weighted measurement there?"""
    return t.weighted[volume] and lane(t.present[volume], 0) > 0


cdef inline float mean_weighting(const Target* t) noexcept nogil:
    """Of b times the diffusivity scale, over the voxel's weighted measurements."""
    cdef float total = 0
    cdef int i, count = 0
    for i in range(t.m):
        if has_weighted(t, i):
            total -= entry(&t.design, i, 1)
            count += 1
    return total / max(count, 1)


cdef inline bint is_near_floor(Target* t, const vfloat* mode, Point* scratch) noexcept nogil:
    """Only for tensors under the weak prior. Under the flat one the cone has no end."""
    if not t.volume_size or t.partners[1] != 1 or mean_weighting(t) < HIGH_WEIGHTING:
        return False
    copy(mode, scratch.x, t.p + 1)
    predict(t, mode)
    rice_likelihood(t, scratch, False)
    cdef vfloat at_mode = scratch.log_likelihood
    fit_plateau(t, scratch)
    return lane(at_mode - scratch.log_likelihood, 0) < NEAR_FLOOR


cdef inline vfloat shear(Target* t, float weighting, const vfloat* x) noexcept nogil:
    """The rise in mean diffusivity with which the anisotropy adds no power.

    It does not depend on the mean diffusivity, so adding it has the Jacobian 1.

    Clobbers: t.column, t.work.
    """
    cdef vfloat power = splat(0)
    cdef int i, count = 0
    copy(x, t.column, t.p)
    t.column[0] = t.column[1] = splat(0)
    log_signal(t, t.column, t.work)
    for i in range(t.m):
        if has_weighted(t, i):
            power += exponential(2.0 * t.work[i])
            count += 1
    return logarithm(power / splat(count)) / splat(2 * weighting)


cdef inline vfloat origin_of_levels(const Target* t, const vfloat* mode) noexcept nogil:
    """The b·MD from which levels are counted."""
    cdef vfloat power = t.min_squares, count = splat(0)
    cdef int i
    for i in range(t.m):
        if t.weighted[i]:
            power += t.y[i] * t.y[i]
            count += t.present[i]
    cdef float weighting = mean_weighting(t)
    return minimum(mode[0] - 0.5 * logarithm(power / count), weighting * mode[1] - FIRST_LEVEL)


cdef inline void fit_levels(
    Target* t, Variational* q, const vfloat* mode, int first
) noexcept nogil:
    """Fit `q` with the mean diffusivity held near a level in each lane, from the `first` on."""
    cdef vfloat distance = splat(0), mean = t.mean[1], precision = t.precision[1]
    cdef float weighting = mean_weighting(t)
    cdef int i, _step
    for i in range(LANES):
        set_lane(&distance, i, FIRST_LEVEL * LEVEL_FACTOR ** min(first + i, COMPONENTS - 1))
    distance /= splat(weighting)
    copy(mode, q.centre.x, t.p + 1)
    q.centre.x[1] = t.mean[1] = origin_of_levels(t, mode) / splat(weighting) + distance
    # The origin is uncertain through the power, and through S0.
    cdef vfloat doubt = splat(POWER_VARIANCE) / t.count + exponential(2.0 * (mode[t.p] - mode[0]))
    t.precision[1] = reciprocal(
        LEVEL_WIDTH * LEVEL_WIDTH * distance * distance + doubt / splat(weighting * weighting)
    )
    clear(q.spreads, t.m)
    for _step in range(LEVEL_STEPS):
        improve(t, q)
    t.mean[1], t.precision[1] = mean, precision
    q.centre.x[1] -= shear(t, weighting, q.centre.x)
    # The fit finds one direction for the signal, and any other would do. Once sheared, the
    # anisotropy has little to do with the rest.
    for i in range(2, t.p):
        q.covariance[diagonal(i)] += reciprocal(reciprocal(distance * distance) + t.precision[i])
        clear(q.covariance + triangle(i), 2)
        q.covariance[triangle(t.p) + i] = splat(0)


cdef inline bint set_floor_proposal(
    Target* t, Variational* q, const vfloat* mode, Proposal* proposal
) noexcept nogil:
    """Make a component of each level. Its draws are points, once sheared. False if one failed."""
    cdef vmask fine = every_lane(False)
    cdef int k, which
    for k in range(COMPONENTS):
        which = k % LANES
        if which == 0:
            fit_levels(t, q, mode, k)
            fine = cholesky(q.covariance, t.size)
            fine &= is_moderate(q.covariance, triangle(t.size)) & is_moderate(q.centre.x, t.size)
        if not lane_holds(fine, which):
            return False
        broadcast(q.centre.x, which, proposal.parts[k].mean, t.size)
        broadcast(q.covariance, which, proposal.parts[k].factor, triangle(t.size) + t.size)
        forget_draws(&proposal.parts[k])
        proposal.shares[k] = 1.0 / <int>COMPONENTS
    proposal.used, proposal.standard = COMPONENTS, False
    set_tails(proposal, LATER_WIDE_SHARE)
    return True
