"""The proposal under a mixture prior: a component's label, and then x given that label.

mixture/approximation.pxd has fitted a Gaussian to the posterior under each component. Offsets are
in standard deviations of the label's Gaussian, so one base density serves all labels, and it starts
as N(0, I). Where the diffusion-weighted signal may be lost in the noise, some points come from the
plateau of mixture/plateau.pxd instead. Pilot runs refit how often each label and the plateau are
drawn.
"""

from libc.math cimport exp

from dipy_rician.kernels.density.target cimport Point, Target, new_point
from dipy_rician.kernels.mixture.approximation cimport (
    Approximations, draw_labels, label_entry, set_share,
)
from dipy_rician.kernels.mixture.plateau cimport (
    Plateau, draw_on_plateau, fit_plateau, log_plateau_density,
)
from dipy_rician.kernels.mixture.prior cimport select_components
from dipy_rician.kernels.numerics.lanes cimport (
    CHOICES, LANES, absolute, allocate, clear, copy_where, exponential, indicator, lane, lane_sum,
    less, logarithm, maximum, new_lanes, pick, splat, to_indices, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport diagonal, triangle
from dipy_rician.kernels.numerics.rng cimport Generator, uniform
from dipy_rician.kernels.proposals.base_density cimport (
    BaseDensity, draw_offsets, log_base_density, mean_offsets, set_one_gaussian,
)
from dipy_rician.kernels.proposals.contract cimport (
    LONGEST_PILOT, Proposal, Round, VoxelFit, new_proposal,
)
from dipy_rician.kernels.proposals.transform cimport skew_sigma, unskew_sigma


cdef extern from *:
    # The ESS per draw that counts as good. It is low, because this proposal is well fitted from the
    # start, and a refit to a short pilot run would only add noise.
    const double GOOD_MIXTURE_EFFICIENCY "0.55"
    # The plateau is proposed unless its log evidence is this many nats below the Gaussians', which
    # leaves it about a thousandth of the mass at most.
    const float NEGLIGIBLE_PLATEAU "7.0f"
    # If a component lies wholly on the plateau, its Gaussian does not get there from the mode, and
    # its evidence is underrated. So up to this share of the labels is drawn uniformly. A larger
    # share wastes more draws on components that do not fit.
    const double UNIFORM_SHARE "0.4"
    # That share is full while the plateau's log evidence is within this many nats of the
    # Gaussians'. Beyond, it falls in proportion to the plateau's evidence.
    const double UNIFORM_WITHIN "3.0"
    # The plateau's share of each label's draws, until a pilot run refits it.
    const float FIRST_PLATEAU_SHARE "0.25f"
    # Bounds on that share, so that one pilot run cannot switch off the plateau or the Gaussian.
    const double LEAST_PLATEAU_SHARE "0.1"
    const double MOST_PLATEAU_SHARE "0.9"
    # In a refit, the old shares count as this many effective draws. More is steadier, but slower.
    const double OLD_SHARE_DRAWS "30.0"
    # The least weight of the old shares in a refit, so that a label which a pilot run happened to
    # miss is still drawn.
    const double LEAST_OLD_WEIGHT "0.3"


cdef struct Origin:
    # Where the points of one round came from.
    vfloat labels
    vfloat off_plateau      # the probability, given the point, that the label's Gaussian drew it


cdef struct MixtureProposal:
    Approximations* components  # the voxel's Gaussians, and the probability of drawing each label
    Plateau plateau
    float plateau_shares[CHOICES]  # for each label, the probability of drawing on the plateau
    Origin* origins         # for each round of the last pilot run
    vfloat* identity        # the identity matrix, packed
    Point scratch


cdef inline bint start_in_mixture(
    Proposal* self, Target* t, const VoxelFit* fit, BaseDensity* base
) noexcept nogil:
    """Decide whether the plateau matters, and if so draw the labels more evenly."""
    cdef MixtureProposal* own = <MixtureProposal*>self.state
    cdef Approximations* a = fit.components
    cdef int k
    if not a:
        return False
    own.components = a
    own.scratch.x[t.p] = fit.mode[t.p]
    own.plateau = fit_plateau(t, &own.scratch)
    cdef double deficit = a.log_evidence - lane(own.plateau.log_evidence, 0)
    cdef double even = UNIFORM_SHARE * exp(min(UNIFORM_WITHIN - deficit, 0.0))
    self.at_floor = deficit < NEGLIGIBLE_PLATEAU
    for k in range(a.prior.n if self.at_floor else 0):
        set_share(a, k, (1 - even) * a.shares[k] + even / a.prior.n)
    for k in range(CHOICES):
        own.plateau_shares[k] = FIRST_PLATEAU_SHARE
    set_one_gaussian(base, own.identity, False)
    base.standard = True
    return True


cdef inline vfloat widen(
    const Target* t, const Approximations* a, vmask which, vfloat by, vfloat* v
) noexcept nogil:
    """Widen the deviations `v` of θ for a rise `by` in log σ, and return the log Jacobian.

    vⱼ ← exp(γⱼ by) vⱼ, where γⱼ is the share of θⱼ's precision that comes from the data: the
    prior's share does not depend on σ. `which` holds each lane's label.
    """
    cdef vfloat total = splat(0), power
    cdef int j
    for j in range(t.p):
        power = label_entry(a, a.at.data_shares + j, which) * by
        v[j] *= exponential(power)
        total += power
    return total


cdef inline vfloat to_point(
    const Target* t, const Approximations* a, vmask which, const vfloat* offsets, vfloat* x,
    vfloat* controls,
) noexcept nogil:
    """Map offsets u to a point x under the labels `which`, and return the log Jacobian.

    The label's Gaussian has the centre c and the Cholesky factor L. As in transform.pxd, the
    deviation L u is skewed in log σ and widened in θ, and then c is added. The controls are the
    linear part of this map, c + L u.
    """
    cdef vfloat log_jacobian = label_entry(a, a.at.log_determinant, which), shift = splat(0)
    cdef vfloat total, slope
    cdef const float* factor = a.voxel + a.at.factor * CHOICES
    cdef int i, j, p = t.p
    for i in range(t.size):
        total = splat(0)
        for j in range(i + 1):
            total += pick(factor, which) * offsets[j]
            factor += CHOICES
        x[i] = total
        controls[i] = total + label_entry(a, a.at.centre + i, which)
    if t.size > p:
        shift = skew_sigma(x[p], &slope)
        log_jacobian += logarithm(slope)
    x[p] = shift
    log_jacobian += widen(t, a, which, shift, x)
    for j in range(p + 1):
        x[j] += label_entry(a, a.at.centre + j, which)
    return log_jacobian


cdef inline vfloat to_offsets(
    const Target* t, const Approximations* a, vmask which, const vfloat* x, vfloat* offsets
) noexcept nogil:
    """Invert `to_point`, and return the log Jacobian of the inverse."""
    cdef vfloat log_jacobian = -label_entry(a, a.at.log_determinant, which), shift = splat(0), slope
    cdef int i, j
    for j in range(t.size):
        offsets[j] = x[j] - label_entry(a, a.at.centre + j, which)
    if t.size > t.p:
        shift = offsets[t.p]
        offsets[t.p] = unskew_sigma(shift)
        skew_sigma(offsets[t.p], &slope)
        log_jacobian -= logarithm(slope)
    log_jacobian += widen(t, a, which, -shift, offsets)
    for i in range(t.size):
        for j in range(i):
            offsets[i] -= label_entry(a, a.at.factor + triangle(i) + j, which) * offsets[j]
        offsets[i] /= label_entry(a, a.at.factor + diagonal(i), which)
    return log_jacobian


cdef inline vfloat draw_in_mixture(
    Proposal* self, Target* t, BaseDensity* base, Generator* rng, const Round* out
) noexcept nogil:
    """Draw labels k and points x, and give each lane of the target the prior of its label.

    With sₖ the probability of drawing label k, and ρₖ that of then drawing on the plateau,

        q(k, x) = sₖ ((1 − ρₖ) q_Gaussian(x | k) + ρₖ q_plateau(x | k)).

    Returns log q(k, x) less the component's log height (see mixture/prior.pxd), since the target's
    log posterior lacks that term too.
    """
    cdef MixtureProposal* own = <MixtureProposal*>self.state
    cdef const Approximations* a = own.components
    cdef Origin* origin = &own.origins[out.index]
    origin.labels, origin.off_plateau = draw_labels(a, rng), splat(1)
    cdef vmask which = to_indices(origin.labels)
    cdef vfloat log_height = select_components(t, &a.prior, origin.labels)
    cdef vfloat label_term = pick(a.log_shares, which) - log_height
    cdef vfloat gaussian = draw_offsets(base, rng, out.offsets)
    gaussian -= to_point(t, a, which, out.offsets, out.x, out.controls)
    if not self.at_floor:
        return label_term + gaussian

    cdef vfloat share = pick(own.plateau_shares, which)
    draw_on_plateau(t, &own.plateau, rng, own.scratch.x)
    copy_where(less(uniform(rng), share), own.scratch.x, out.x, t.size)
    # Whichever of the two drew a point, its density is the sum over both.
    gaussian = to_offsets(t, a, which, out.x, out.offsets)
    gaussian += log_base_density(base, out.offsets)
    cdef vfloat plateau = log_plateau_density(t, &own.plateau, out.x)
    cdef vfloat top = maximum(gaussian, plateau)
    gaussian = (1.0 - share) * exponential(gaussian - top)
    cdef vfloat both = gaussian + share * exponential(plateau - top)
    origin.off_plateau = gaussian / both
    return label_term + top + logarithm(both)


cdef inline vfloat drawn_labels(const Proposal* self, int index) noexcept nogil:
    """Return the labels of the last round that was drawn with this index."""
    return (<MixtureProposal*>self.state).origins[index].labels


cdef inline void skip_round(Proposal* self, const Target* t, const Round* out) noexcept nogil:
    """Zero this proposal's record of a round that another proposal draws.

    A refit multiplies that record by a weight of 0, which gives NaN if unset memory holds a NaN.
    """
    (<MixtureProposal*>self.state).origins[out.index] = Origin(splat(0), splat(0))
    clear(out.offsets, t.size)


cdef inline void control_means_in_mixture(
    Proposal* self, const Target* t, const BaseDensity* base, vfloat* out
) noexcept nogil:
    """Average the controls c + L u of `to_point` over the labels and the offsets."""
    cdef MixtureProposal* own = <MixtureProposal*>self.state
    cdef const Approximations* a = own.components
    cdef const float* factor = a.voxel + a.at.factor * CHOICES
    cdef float by_label[CHOICES]
    cdef double total
    cdef int i, j, k
    mean_offsets(base, own.scratch.x)
    for i in range(t.size):
        for k in range(CHOICES):
            by_label[k] = a.voxel[(a.at.centre + i) * CHOICES + k]
        for j in range(i + 1):
            for k in range(CHOICES):
                by_label[k] += factor[k] * lane(own.scratch.x[j], 0)
            factor += CHOICES
        # As in `categorical`, the last label takes what rounding has left of the shares.
        total = by_label[a.prior.n - 1]
        for k in range(a.prior.n - 1):
            total += a.shares[k] * (by_label[k] - by_label[a.prior.n - 1])
        out[i] = splat(total)


cdef inline float refit_shares(
    Proposal* self, vfloat* weights, int rounds, float ess
) noexcept nogil:
    """Move the shares of the labels and of the plateau towards those of a pilot run's weight.

    Leaves in `weights` the part that belongs to the Gaussians, and returns its share of the whole.
    """
    cdef MixtureProposal* own = <MixtureProposal*>self.state
    cdef Approximations* a = own.components
    cdef const Origin* origins = own.origins
    cdef vfloat label_weight, off_plateau, weight, total = splat(0)
    cdef double new = min(ess / (ess + OLD_SHARE_DRAWS), 1 - LEAST_OLD_WEIGHT)
    cdef double all_weight, found, share, on_plateau, gaussian_share = 0
    cdef int i, k
    for i in range(rounds):
        total += weights[i]
    all_weight = lane_sum(total)
    for k in range(a.prior.n):
        label_weight = off_plateau = splat(0)
        for i in range(rounds):
            weight = indicator(less(absolute(origins[i].labels - <float>k), splat(0.5)))
            weight *= weights[i]
            label_weight += weight
            off_plateau += weight * origins[i].off_plateau
        found = lane_sum(label_weight) / all_weight
        gaussian_share += lane_sum(off_plateau) / all_weight
        share = (1 - new) * a.shares[k] + new * found
        on_plateau = (1 - new) * a.shares[k] * own.plateau_shares[k]
        on_plateau += new * (found - lane_sum(off_plateau) / all_weight)
        own.plateau_shares[k] = min(
            max(on_plateau / share, LEAST_PLATEAU_SHARE), MOST_PLATEAU_SHARE
        )
        set_share(a, k, share)
    for i in range(rounds):
        weights[i] *= origins[i].off_plateau
    return gaussian_share


cdef inline Proposal* new_mixture_proposal(list owner, const Target* t) except NULL:
    cdef Proposal* proposal = new_proposal(owner, sizeof(MixtureProposal))
    cdef MixtureProposal* own = <MixtureProposal*>proposal.state
    cdef int j
    own.origins = <Origin*>allocate(owner, LONGEST_PILOT // LANES * sizeof(Origin))
    own.identity = new_lanes(owner, triangle(t.size))
    for j in range(t.size):
        own.identity[diagonal(j)] = splat(1)
    own.scratch = new_point(owner, t.p)
    proposal.start = start_in_mixture
    proposal.draw = draw_in_mixture
    proposal.control_means = control_means_in_mixture
    proposal.adapt = refit_shares
    proposal.good_efficiency = GOOD_MIXTURE_EFFICIENCY
    proposal.refit_when_good = False
    return proposal
