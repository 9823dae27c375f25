"""The contract between the importance sampler and its proposals.

A proposal draws *offsets* from a mixture of Gaussians, the base density, and maps them to points x
= (θ, log σ). The sampler owns the base density, and refits it to the weighted offsets of its pilot
runs. The proposal owns the map, and anything else that it draws.

All lanes hold the same voxel. A *round* is one point in each lane.
"""

from libc.string cimport memset

from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.mixture.approximation cimport Approximations
from dipy_rician.kernels.numerics.lanes cimport allocate, vfloat
from dipy_rician.kernels.numerics.rng cimport Generator
from dipy_rician.kernels.proposals.base_density cimport BaseDensity, mean_offsets


cdef enum:
    # Draws in the first and in the longest pilot run. Each run is twice as long as the one before.
    # Longer runs fit the base density better, but their draws are discarded.
    FIRST_PILOT = 64
    LONGEST_PILOT = 2048


cdef struct VoxelFit:
    # What is known of a voxel's posterior before sampling. It stays in place while that goes on.
    const vfloat* mode          # x at the mode
    const vfloat* information   # the posterior's precision at the mode, packed
    float above_plateau         # `height_above_plateau` of mixture/plateau.pxd, at the mode
    Approximations* components  # a Gaussian for each component of a mixture prior, or else NULL


cdef struct Round:
    # Where a proposal writes one round of draws.
    int index               # of the round within its pilot run; 0 outside pilot runs
    vfloat* offsets         # the values of the base density that correspond to x
    vfloat* x               # the points, with log σ as the last entry even if it is known
    vfloat* controls        # for each unknown of x, an approximation of it whose mean is known


cdef struct Proposal:
    # Prepare for a voxel: set the map and the base density. Return False if this proposal does not
    # suit the voxel, which passes it on to `fallback`.
    bint (*start)(Proposal* self, Target* t, const VoxelFit* fit, BaseDensity* base) noexcept nogil
    # Fill `out`, and return the log density of its points, up to a constant.
    vfloat (*draw)(
        Proposal* self, Target* t, BaseDensity* base, Generator* rng, const Round* out
    ) noexcept nogil
    # Set `out` to the exact means of the controls, under the proposal as it is now.
    void (*control_means)(
        Proposal* self, const Target* t, const BaseDensity* base, vfloat* out
    ) noexcept nogil
    # After a pilot run of `rounds` rounds, whose `weights` give the effective sample size `ess`,
    # refit whatever the proposal draws besides the offsets. Reduce each weight to the part that
    # the base density is to explain, and return that part's share of the total.
    float (*adapt)(Proposal* self, vfloat* weights, int rounds, float ess) noexcept nogil

    int first_pilot         # draws in the first pilot run: FIRST_PILOT times a power of 2
    double good_efficiency  # the ESS per draw that counts as good; see `is_good_enough`
    bint refit_when_good    # whether to refit the base density even after a good pilot run
    # Whether the voxel's diffusion-weighted signal may be lost in the noise; `start` may set it.
    # The sampler then ignores the controls, since a short run would miss the far tail and they
    # would bias its means. It also puts up with a lower efficiency.
    bint at_floor

    void* state             # the proposal's own struct
    Proposal* fallback      # the next proposal to try, or NULL


cdef inline void means_of_offsets(
    Proposal* self, const Target* t, const BaseDensity* base, vfloat* out
) noexcept nogil:
    """Serve as `control_means` for a proposal whose controls are its offsets."""
    mean_offsets(base, out)


cdef inline float adapt_nothing(
    Proposal* self, vfloat* weights, int rounds, float ess
) noexcept nogil:
    """Serve as `adapt` for a proposal that draws nothing but offsets."""
    return 1


cdef inline Proposal* new_proposal(list owner, size_t state_size) except NULL:
    """Return a proposal with the defaults, and a zeroed `state` of this many bytes.

    The caller must set `start`, `draw` and `good_efficiency`.
    """
    cdef Proposal* proposal = <Proposal*>allocate(owner, sizeof(Proposal))
    proposal.control_means = means_of_offsets
    proposal.adapt = adapt_nothing
    proposal.first_pilot = FIRST_PILOT
    proposal.refit_when_good = True
    proposal.at_floor = False
    proposal.state = memset(allocate(owner, state_size), 0, state_size)
    proposal.fallback = NULL
    return proposal
