"""Importance sampling of one voxel: the marginal sampler's first choice of move.

Points are drawn independently from a proposal density q, and each gets the weight w = π/q, where π
is the posterior. Pilot runs first adapt q until the weights are even enough, and their draws are
discarded. The *efficiency* of n draws is their effective sample size (ESS) over n, that is
(Σ w)² / (n Σ w²).

proposals/contract.pxd defines a proposal, and convergence/trace.pxd turns the weighted points into
posterior means and draws.
"""

from libc.math cimport INFINITY, cbrt, log

from dipy_rician.kernels.convergence.trace cimport Trace, record_weighted
from dipy_rician.kernels.density.positivity cimport FILTER, REJECT, Constraint, all_positive
from dipy_rician.kernels.density.posterior cimport evaluate, log_posterior
from dipy_rician.kernels.density.target cimport Point, Target, new_point
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, best_lane, choose, exponential, indicator, lane, lane_sum, less, maximum,
    minimum, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport triangle
from dipy_rician.kernels.numerics.rng cimport Generator
from dipy_rician.kernels.proposals.base_density cimport (
    EM_STEPS, LATER_WIDE_SHARE, SPLIT_INTO, BaseDensity, new_base_density, refit_base_density,
    set_tails, split, weight_without_copies,
)
from dipy_rician.kernels.proposals.contract cimport (
    FIRST_PILOT, LONGEST_PILOT, Proposal, Round, VoxelFit,
)
from dipy_rician.kernels.proposals.registry cimport new_proposals, start_proposal


cdef enum:
    # Draws after which a first pilot run may end early: one round at the widest vectors.
    EARLY_CHECK = 16
    # A single Gaussian is split before a pilot run of more than this many draws. Splitting sooner
    # would fit three Gaussians, at three times the cost, where a refit of one may do.
    SPLIT_AFTER = 256

cdef extern from *:
    # The efficiency at EARLY_CHECK above which the proposal is used as it is, with no refit.
    const double EARLY_EFFICIENCY "0.8"
    # If the longest pilot run has no more than this efficiency, Hamiltonian moves take over. A
    # voxel at the noise floor is exempt, because they are slower still there.
    const double LEAST_EFFICIENCY "0.05"
    # In a refit, the old base density counts as at least this many draws.
    const double OLD_FIT_DRAWS "2.0"
    # It counts as this many more for each unknown, at an efficiency of about ½. With fewer, a refit
    # of many parameters follows the noise of the pilot run.
    const double OLD_FIT_DRAWS_EACH "2.5"
    # The efficiency at which the old fit would count infinitely. It is above 1, so that a refit
    # always counts a little.
    const double EFFICIENCY_CEILING "1.05"
    # The largest weight, relative to the mean. It keeps sums of squared weights within float32.
    const float MAX_WEIGHT "1e9f"
    # A point whose log weight, relative to the mean weight, is below this gets the weight 0. It
    # would never be resampled, and its values may be wild.
    const float LEAST_LOG_WEIGHT "(-25.0f)"


cdef struct Independence:
    Proposal* candidates    # the head of the registry's list
    Proposal* proposal      # the proposal that was chosen for this voxel
    BaseDensity base
    int pilot               # draws in the next pilot run
    float log_mean_weight   # the last pilot run's log mean weight; later weights are relative to it
    Point trial             # the points of the last round
    vfloat* controls        # the last round's control variates; see convergence/weighted_mean.pxd
    vfloat* control_means   # the exact means of the controls, under the proposal
    vfloat* offsets         # for each round of a pilot run, its offsets
    vfloat* weights         # for each round of a pilot run, its log weights and then its weights
    # Always `draw_and_weigh`. The main run calls it through this pointer so that it is not inlined
    # there too, which a .pxd file has no other way to ask. With that copy, GCC 12 ran out of its
    # budget for inlining smaller functions, and sampling took about 5% longer.
    vfloat (*weigh)(Target*, Independence*, Constraint*, int, Generator*, int) noexcept nogil


cdef inline Independence new_independence(list owner, const Target* t, object problem):
    cdef Independence s
    s.proposal = s.candidates = new_proposals(owner, t, problem)
    s.base = new_base_density(owner, t.size)
    s.log_mean_weight = 0
    s.trial = new_point(owner, t.p)
    s.controls = new_lanes(owner, t.p + 1)
    s.control_means = new_lanes(owner, t.p + 1)
    s.offsets = <vfloat*>allocate(owner, LONGEST_PILOT * t.size * sizeof(float))
    s.weights = new_lanes(owner, LONGEST_PILOT // LANES)
    s.weigh = draw_and_weigh
    return s


cdef inline void reset_independence(Target* t, Independence* s, const VoxelFit* fit) noexcept nogil:
    """Choose and start the proposal for a new voxel."""
    s.proposal = start_proposal(s.candidates, t, fit, &s.base)
    s.pilot = s.proposal.first_pilot


cdef inline vfloat draw_and_weigh(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng, int index
) noexcept nogil:
    """Draw a round into `s.trial`, and return its log weights: −∞ where π is 0 or not finite.

    `index` is the round's place in a pilot run, or else 0.
    """
    cdef Round drawn = Round(index, s.offsets + index * t.size, s.trial.x, s.controls)
    cdef vfloat log_proposal = s.proposal.draw(s.proposal, t, &s.base, rng, &drawn)
    evaluate(t, &s.trial, False)
    cdef vfloat log_weight = log_posterior(t, &s.trial) - log_proposal
    cdef vmask possible = less(splat(-1e30), log_weight) & less(log_weight, splat(1e30))
    if positivity == REJECT:
        possible &= all_positive(constraint, s.trial.x)
    return choose(possible, log_weight, splat(-INFINITY))


cdef inline double independence_round(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng, Trace* trace
) noexcept nogil:
    """Draw a round, and record it in the trace.

    Returns the sum of its relative weights, each cut off at 1. That stands in for the number of
    accepted proposals of a Markov chain.
    """
    cdef vfloat log_weight = s.weigh(t, s, constraint, positivity, rng, 0)
    log_weight -= s.log_mean_weight
    cdef vfloat weights = minimum(exponential(log_weight), splat(MAX_WEIGHT))
    weights *= indicator(less(splat(LEAST_LOG_WEIGHT), log_weight))
    cdef double accepted = lane_sum(minimum(weights, splat(1)))
    if positivity == FILTER:
        weights *= indicator(all_positive(constraint, s.trial.x))
    # A control removes most error if it follows weight × x, so it is multiplied by this stand-in
    # for the weight. Its mean stays 0, as the proposal has the same mean without its wide copies.
    cdef vfloat factor = weight_without_copies(&s.base)
    cdef int j
    for j in range(t.size):
        s.controls[j] = (
            splat(0) if s.proposal.at_floor else factor * (s.controls[j] - s.control_means[j])
        )
    record_weighted(trace, &s.trial, s.controls, weights)
    return accepted


cdef inline bint is_good_enough(const Independence* s, float efficiency) noexcept nogil:
    """Return whether this efficiency is high enough to skip the next pilot run.

    The bar falls with the cube root of that run's length, since a longer run is worth its cost only
    for a poorer proposal.
    """
    return efficiency >= s.proposal.good_efficiency * cbrt(<double>FIRST_PILOT / s.pilot)


cdef inline float measure_pilot(Independence* s, int rounds) noexcept nogil:
    """Return the efficiency of the first `rounds` rounds, and set `s.log_mean_weight`.

    `s.weights` must hold their log weights. If every weight is 0, it only returns 0.
    """
    cdef vfloat highest = splat(-INFINITY), total = splat(0), squares = splat(0), weight
    cdef int i
    for i in range(rounds):
        highest = maximum(highest, s.weights[i])
    cdef float top = lane(highest, best_lane(highest))
    if top == -INFINITY:
        return 0
    for i in range(rounds):
        weight = exponential(s.weights[i] - top)
        total += weight
        squares += weight * weight
    cdef double mean = lane_sum(total) / (rounds * LANES)
    s.log_mean_weight = top + log(mean)
    return mean * lane_sum(total) / lane_sum(squares)


cdef inline float pilot_run(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Make the next pilot run, and refit the proposal to it. Return the efficiency before that."""
    cdef int i, _step, rounds = s.pilot // LANES
    cdef bint may_end_early = s.pilot == FIRST_PILOT
    cdef float efficiency
    s.pilot *= 2
    for i in range(rounds):
        s.weights[i] = draw_and_weigh(t, s, constraint, positivity, rng, i)
        if may_end_early and (i + 1) * LANES == EARLY_CHECK:
            efficiency = measure_pilot(s, i + 1)
            if efficiency > EARLY_EFFICIENCY:
                return efficiency
    efficiency = measure_pilot(s, rounds)
    if efficiency == 0:
        return 0
    for i in range(rounds):
        s.weights[i] = exponential(s.weights[i] - s.log_mean_weight)
    cdef float ess = efficiency * rounds * LANES
    ess *= s.proposal.adapt(s.proposal, s.weights, rounds, ess)
    if not s.proposal.refit_when_good and is_good_enough(s, efficiency):
        return efficiency
    # The better the proposal is, the more it can lose by the noise of a refit.
    cdef float odds = efficiency / (EFFICIENCY_CEILING - efficiency)
    cdef float old_fit_draws = OLD_FIT_DRAWS + OLD_FIT_DRAWS_EACH * t.size * odds
    for _step in range(1 if s.base.n_parts == 1 else EM_STEPS):
        refit_base_density(&s.base, s.offsets, s.weights, rounds, ess, old_fit_draws)
    return efficiency


cdef inline bint warm_up_independence(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Make pilot runs until the proposal is ready for use. Return False if it never is.

    A further call for the same voxel goes on with longer runs.
    """
    cdef float efficiency = 0
    while not is_good_enough(s, efficiency):
        if s.pilot > LONGEST_PILOT:
            return False
        if s.pilot > FIRST_PILOT:
            set_tails(&s.base, LATER_WIDE_SHARE)
        # A pilot run needs a draw for each entry of the covariances that it is to fit.
        if s.pilot > max(<int>SPLIT_AFTER, SPLIT_INTO * triangle(t.size)) and s.base.n_parts == 1:
            split(&s.base)
        efficiency = pilot_run(t, s, constraint, positivity, rng)
        if s.pilot > LONGEST_PILOT and efficiency > (
            0 if s.proposal.at_floor else LEAST_EFFICIENCY
        ):
            break
        if efficiency == 0:
            return False
    s.proposal.control_means(s.proposal, t, &s.base, s.control_means)
    return True
