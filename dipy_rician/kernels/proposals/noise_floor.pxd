"""The proposal for a tensor whose diffusion-weighted signal is near the noise floor, at high b.

The data of such a voxel fix the total power of the weighted measurements. They hardly tell whether
that power is signal or noise, or which directions it lies along. So the posterior is a cone, in
which the mean diffusivity (MD) rises with the anisotropy. A short pilot run from the mode can miss
a fifth of the cone's mass, with no sign that it has.

The map from offsets to points is a shear that straightens the cone. The base density covers the
result with a row of Gaussians, each at its own *level* of attenuation b·MD. The darker the level,
the wider its Gaussian is in the anisotropy.
"""

from dipy_rician.kernels.density.design cimport log_signal
from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.mixture.variational cimport (
    Variational, all_finite, improve, new_variational,
)
from dipy_rician.kernels.numerics.gaussian cimport forget_draws
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, broadcast, clear, copy, every_lane, exponential, lane, lane_holds, logarithm, minimum,
    reciprocal, set_lane, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport cholesky, diagonal, entry, triangle
from dipy_rician.kernels.numerics.rng cimport Generator
from dipy_rician.kernels.proposals.base_density cimport (
    LATER_WIDE_SHARE, MAX_PARTS, BaseDensity, draw_offsets, set_tails,
)
from dipy_rician.kernels.proposals.contract cimport Proposal, Round, VoxelFit, new_proposal


cdef enum:
    # Variational steps in the fit of each level. Pilot runs refit the levels, so a few will do.
    LEVEL_STEPS = 3
    # Draws in the first pilot run. It is longer than usual, since it fits MAX_PARTS Gaussians.
    FLOOR_PILOT = 256

cdef extern from *:
    # The ESS per draw that counts as good. The levels are wide on purpose, and no refit gets much
    # further than this.
    const double GOOD_FLOOR_EFFICIENCY "0.3"
    # The next two select the voxels for this proposal. For others, laplace.pxd does as well and
    # costs less. First, the most by which the mode's log likelihood may exceed that of a voxel
    # with no weighted signal at all, in nats.
    const float NEAR_FLOOR "8.0f"
    # Second, the least mean of b times the diffusivity scale.
    const float HIGH_WEIGHTING "1.4f"
    # The distance of the first level from `origin_of_levels`, in b·MD.
    const float FIRST_LEVEL "0.1f"
    # The ratio of successive distances. It makes the levels span S/σ from about 3 to 0.6.
    const float LEVEL_FACTOR "1.38f"
    # A level's standard deviation as a share of its distance: enough for neighbours to overlap.
    const float LEVEL_WIDTH "0.4f"
    # The variance in b·MD that is allowed for the error of the measured power, times the number of
    # measurements. It is about twice the actual variance.
    const float POWER_VARIANCE "0.5f"


cdef struct FloorProposal:
    Variational levels      # fits the levels' Gaussians, one in each lane
    float weighting         # the voxel's `mean_weighting`
    vfloat log_sigma        # at the mode; every point takes it if σ is known


cdef inline bint has_weighted(const Target* t, int volume) noexcept nogil:
    """Return whether this volume is diffusion-weighted, and not missing from the voxel."""
    return t.weighted[volume] and lane(t.present[volume], 0) > 0


cdef inline float mean_weighting(const Target* t) noexcept nogil:
    """Return the mean of b times the diffusivity scale, over the voxel's weighted measurements."""
    cdef float total = 0
    cdef int i, count = 0
    for i in range(t.m):
        if has_weighted(t, i):
            total -= entry(&t.design, i, 1)
            count += 1
    return total / max(count, 1)


cdef inline bint has_a_cone(const Target* t, const VoxelFit* fit, float near_floor) noexcept nogil:
    """Return whether the voxel is a tensor at high b, within `near_floor` nats of the floor.

    A tensor has no fluid beside it, and its MD has no partner.
    """
    cdef bint is_tensor = not t.fluids.n and t.partners[1] == 1
    return is_tensor and fit.above_plateau < near_floor and mean_weighting(t) >= HIGH_WEIGHTING


cdef inline vfloat shear(Target* t, float weighting, const vfloat* x) noexcept nogil:
    """Return the rise in MD that cancels the power which the anisotropy of x adds to the signal.

    `weighting` is the voxel's `mean_weighting`. The rise does not depend on MD itself, so adding it
    to MD has the Jacobian 1.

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
    """Return the b·MD at which an isotropic signal would explain all of the measured power.

    It is lowered if need be, so that the first level is no darker than the mode.
    """
    cdef vfloat power = t.min_squares, count = splat(0)
    cdef int i
    for i in range(t.m):
        if t.weighted[i]:
            power += t.y[i] * t.y[i]
            count += t.present[i]
    cdef float weighting = mean_weighting(t)
    return minimum(mode[0] - 0.5 * logarithm(power / count), weighting * mode[1] - FIRST_LEVEL)


cdef inline void fit_levels(
    Target* t, Variational* q, const vfloat* mode, int first, float factor
) noexcept nogil:
    """Fit the Gaussians of the levels from number `first` on, one in each lane of `q`.

    Each level lies `factor` times as far out as the one before. A temporary Gaussian prior holds MD
    near the lane's level. The results are in offsets: the shear is taken out.
    """
    cdef vfloat distance = splat(0), mean = t.mean[1], precision = t.precision[1]
    cdef float weighting = mean_weighting(t)
    cdef int i, _step
    for i in range(LANES):
        set_lane(&distance, i, FIRST_LEVEL * factor ** min(first + i, MAX_PARTS - 1))
    distance /= splat(weighting)
    copy(mode, q.centre.x, t.p + 1)
    q.centre.x[1] = t.mean[1] = origin_of_levels(t, mode) / splat(weighting) + distance
    # The origin is uncertain through the measured power, and through S0.
    cdef vfloat origin_variance = (
        splat(POWER_VARIANCE) / t.count + exponential(2.0 * (mode[t.p] - mode[0]))
    )
    t.precision[1] = reciprocal(
        LEVEL_WIDTH * LEVEL_WIDTH * distance * distance
        + origin_variance / splat(weighting * weighting)
    )
    clear(q.spreads, t.m)
    for _step in range(LEVEL_STEPS):
        improve(t, q)
    t.mean[1], t.precision[1] = mean, precision
    q.centre.x[1] -= shear(t, weighting, q.centre.x)
    # The fit settles on one direction for the signal, though any other would do, so widen the
    # anisotropy. Once sheared it is nearly independent of S0, MD and σ, so drop those covariances.
    for i in range(2, t.p):
        q.covariance[diagonal(i)] += reciprocal(reciprocal(distance * distance) + t.precision[i])
        clear(q.covariance + triangle(i), 2)
        q.covariance[triangle(t.p) + i] = splat(0)


cdef inline bint start_cone(
    Proposal* self, Target* t, const vfloat* mode, BaseDensity* base, float factor
) noexcept nogil:
    """Make the base density an equal mixture of the levels. Return False if a level's fit fails."""
    cdef FloorProposal* own = <FloorProposal*>self.state
    cdef Variational* q = &own.levels
    own.weighting, own.log_sigma = mean_weighting(t), mode[t.p]
    cdef vmask fine = every_lane(False)
    cdef int k, which
    for k in range(MAX_PARTS):
        which = k % LANES
        if which == 0:
            fit_levels(t, q, mode, k, factor)
            fine = cholesky(q.covariance, t.size)
            fine &= all_finite(q.covariance, triangle(t.size)) & all_finite(q.centre.x, t.size)
        if not lane_holds(fine, which):
            return False
        broadcast(q.centre.x, which, base.parts[k].mean, t.size)
        broadcast(q.covariance, which, base.parts[k].factor, triangle(t.size) + t.size)
        forget_draws(&base.parts[k])
        base.shares[k] = 1.0 / <int>MAX_PARTS
    base.n_parts, base.standard = MAX_PARTS, False
    set_tails(base, LATER_WIDE_SHARE)
    return True


cdef inline bint start_at_floor(
    Proposal* self, Target* t, const VoxelFit* fit, BaseDensity* base
) noexcept nogil:
    """Accept only the weak prior, which has a volume term. Under the flat one a cone has no end."""
    if not t.volume_size or not has_a_cone(t, fit, NEAR_FLOOR):
        return False
    return start_cone(self, t, fit.mode, base, LEVEL_FACTOR)


cdef inline vfloat draw_at_floor(
    Proposal* self, Target* t, BaseDensity* base, Generator* rng, const Round* out
) noexcept nogil:
    """Draw offsets and shear them. There are no controls, since `at_floor` is always set."""
    cdef const FloorProposal* own = <FloorProposal*>self.state
    cdef vfloat log_density = draw_offsets(base, rng, out.offsets)
    out.x[t.p] = own.log_sigma
    copy(out.offsets, out.x, t.size)
    out.x[1] += shear(t, own.weighting, out.x)
    return log_density


cdef inline Proposal* new_floor_proposal(list owner, const Target* t, object problem) except NULL:
    cdef Proposal* proposal = new_proposal(owner, sizeof(FloorProposal))
    cdef FloorProposal* own = <FloorProposal*>proposal.state
    own.levels = new_variational(owner, t, problem, False)
    proposal.start = start_at_floor
    proposal.draw = draw_at_floor
    proposal.first_pilot = FLOOR_PILOT
    proposal.good_efficiency = GOOD_FLOOR_EFFICIENCY
    proposal.at_floor = True
    return proposal
