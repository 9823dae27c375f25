"""The proposal for a *dim* voxel, whose weighted signal is at the noise floor.

Its posterior is mostly the mixture prior, less the tensors whose signal would be above the floor.
Under the mixture's last component, the broad one, it is a cone in which MD rises with the
anisotropy. One Gaussian fits that poorly, so noise_floor.pxd covers it with several, its *levels*.
Under the narrow components the proposal of mixture_prior.pxd does well. So this proposal takes
turns between those two parts, and each adapts to its own draws. They never keep draws of the same
component, so neither needs the other's density.

A round, which is one draw in each lane, comes wholly from one part. The turns are evenly spaced,
which makes the two parts' shares of the draws steadier than chance would.
"""

from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.mixture.approximation cimport Approximations, set_share
from dipy_rician.kernels.mixture.prior cimport select_components
from dipy_rician.kernels.numerics.gaussian cimport BATCH
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, choose, clear, lane, lane_sum, less, logarithm, new_lanes, splat, vfloat,
)
from dipy_rician.kernels.numerics.rng cimport Generator, uniform
from dipy_rician.kernels.proposals.base_density cimport (
    EM_STEPS, BaseDensity, new_base_density, refit_base_density,
)
from dipy_rician.kernels.proposals.contract cimport (
    LONGEST_PILOT, Proposal, Round, VoxelFit, new_proposal,
)
from dipy_rician.kernels.proposals.mixture_prior cimport (
    drawn_labels, new_mixture_proposal, skip_round,
)
from dipy_rician.kernels.proposals.noise_floor cimport (
    FLOOR_PILOT, has_a_cone, new_floor_proposal, start_cone,
)


cdef extern from *:
    # The ESS per draw that counts as good. It lies between those of the two parts.
    const double GOOD_DIM_EFFICIENCY "0.35"
    # Neither part gets a smaller share of the rounds, so that each pilot run has draws of both.
    const double LEAST_TURNS "0.125"
    # The cone's share of the first pilot run. The components' Gaussians underrate its mass.
    const double FIRST_CONE_SHARE "0.5"
    # After a pilot run, the cone's odds of a turn are those of its mass times this, since it needs
    # more draws for each effective one.
    const double CONE_FAVOUR "1.5"
    # This replaces LEVEL_FACTOR of noise_floor.pxd, which spaces the levels in b·MD. It is larger
    # because a mixture prior has no volume term, so the cone reaches as far as the prior does.
    const float BROAD_LEVEL_FACTOR "1.7f"
    # This replaces NEAR_FLOOR of noise_floor.pxd, which selects the voxels, in nats. On two real
    # scans, halving it made sampling take a third more draws, and doubling it saved none.
    const float NEAR_FLOOR_IF_BROAD "16.0f"
    # In a refit of the cone, the old levels count as this many draws.
    const float OLD_CONE_DRAWS "6.0f"
    # The narrow part's probability of drawing the broad label. Such draws are discarded, but the
    # Markov chains, if they have to take over, need it to be above 0.
    const double BROAD_LABEL_SHARE "0.01"


cdef struct DimProposal:
    Proposal* narrow        # draws the narrow components, from the sampler's base density
    Proposal* cone          # draws the broad component, from `levels`
    BaseDensity levels
    Approximations* components
    double cone_share       # the cone's share of the rounds
    double credit           # grows by that share in each round; the cone's turn takes 1 from it
    # The cone's rounds in the last pilot run.
    int n_rounds
    int* indices            # their places in that run
    vfloat* offsets
    vfloat* weights


cdef inline bint start_dim(
    Proposal* self, Target* t, const VoxelFit* fit, BaseDensity* base
) noexcept nogil:
    cdef DimProposal* own = <DimProposal*>self.state
    cdef Approximations* a = fit.components
    cdef int k
    if not a or a.prior.n < 2 or not has_a_cone(t, fit, NEAR_FLOOR_IF_BROAD):
        return False
    cdef int broad = a.prior.n - 1
    select_components(t, &a.prior, splat(broad))
    if not start_cone(own.cone, t, fit.mode, &own.levels, BROAD_LEVEL_FACTOR):
        return False
    own.narrow.start(own.narrow, t, fit, base)
    cdef double rest = (1 - BROAD_LABEL_SHARE) / (1 - a.shares[broad])
    for k in range(broad):
        set_share(a, k, rest * a.shares[k])
    set_share(a, broad, BROAD_LABEL_SHARE)
    own.components, own.cone_share, own.credit = a, FIRST_CONE_SHARE, -1
    return True


cdef inline vfloat draw_dim(
    Proposal* self, Target* t, BaseDensity* base, Generator* rng, const Round* out
) noexcept nogil:
    """Draw a round from the part whose turn it is. Its density is multiplied by its share."""
    cdef DimProposal* own = <DimProposal*>self.state
    cdef const Approximations* a = own.components
    cdef vfloat broad = splat(a.prior.n - 1), log_density
    if own.credit < 0:  # After a random start, each round is the cone's with a chance of its share.
        own.credit = lane(uniform(rng), 0)
    if out.index == 0:
        own.n_rounds = 0
    own.credit += own.cone_share
    if own.credit < 1:
        log_density = own.narrow.draw(own.narrow, t, base, rng, out)
        log_density += logarithm(splat(1 - own.cone_share))
        # An infinite density gives a weight of 0.
        return choose(less(drawn_labels(own.narrow, out.index), broad), log_density, splat(1e31))
    own.credit -= 1
    cdef Round of_cone = Round(0, own.offsets + own.n_rounds * t.size, out.x, out.controls)
    own.indices[own.n_rounds] = out.index
    own.n_rounds += 1
    skip_round(own.narrow, t, out)
    log_density = own.cone.draw(own.cone, t, &own.levels, rng, &of_cone)
    return log_density + logarithm(splat(own.cone_share)) - select_components(t, &a.prior, broad)


cdef inline float adapt_dim(Proposal* self, vfloat* weights, int rounds, float ess) noexcept nogil:
    """Refit the cone and its share of the rounds, and leave the other rounds to the narrow part."""
    cdef DimProposal* own = <DimProposal*>self.state
    cdef vfloat of_cone = splat(0), squares = splat(0), of_narrow = splat(0)
    cdef int size = own.levels.size
    cdef int i, _step, padded = (own.n_rounds + BATCH - 1) // BATCH * BATCH
    clear(own.weights, padded)
    clear(own.offsets + own.n_rounds * size, (padded - own.n_rounds) * size)
    for i in range(own.n_rounds):
        own.weights[i], weights[own.indices[i]] = weights[own.indices[i]], splat(0)
        of_cone += own.weights[i]
        squares += own.weights[i] * own.weights[i]
    for i in range(rounds):
        of_narrow += weights[i]
    cdef double cone = lane_sum(of_cone), narrow = lane_sum(of_narrow)
    for _step in range(EM_STEPS):
        refit_base_density(
            &own.levels, own.offsets, own.weights, padded, cone * cone / lane_sum(squares),
            OLD_CONE_DRAWS,
        )
    cdef double share = CONE_FAVOUR * cone / (CONE_FAVOUR * cone + narrow)
    own.cone_share = min(max(share, LEAST_TURNS), 1 - LEAST_TURNS)
    share = narrow / (cone + narrow)
    return share * own.narrow.adapt(own.narrow, weights, rounds, share * ess)


cdef inline Proposal* new_dim_proposal(list owner, const Target* t, object problem) except NULL:
    cdef Proposal* proposal = new_proposal(owner, sizeof(DimProposal))
    cdef DimProposal* own = <DimProposal*>proposal.state
    cdef int most_rounds = LONGEST_PILOT // LANES
    own.narrow, own.cone = new_mixture_proposal(owner, t), new_floor_proposal(owner, t, problem)
    own.levels = new_base_density(owner, t.size)
    own.indices = <int*>allocate(owner, most_rounds * sizeof(int))
    own.offsets = new_lanes(owner, most_rounds * t.size)
    own.weights = new_lanes(owner, most_rounds)
    proposal.start = start_dim
    proposal.draw = draw_dim
    proposal.adapt = adapt_dim
    proposal.first_pilot = FLOOR_PILOT
    proposal.good_efficiency = GOOD_DIM_EFFICIENCY
    proposal.refit_when_good = False
    proposal.at_floor = True
    return proposal
