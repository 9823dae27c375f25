"""The marginal sampler's usual move: importance sampling.

Proposals are independent draws from a density q, and each gets the weight w = π/q. Means are
weighted means with a control variate (weighted_mean.pxd), and the kept draws are a systematic
resample: lay the proposals end to end, each as long as its weight, and step along that line in
equal strides. Both tend to the posterior's as the proposals grow in number.
"""

from libc.math cimport INFINITY, cbrt, log

from dipy_rician.kernels.convergence.trace cimport Trace, record_weighted
from dipy_rician.kernels.density.positivity cimport FILTER, REJECT, Constraint, all_positive
from dipy_rician.kernels.density.posterior cimport evaluate, log_posterior
from dipy_rician.kernels.density.target cimport Point, Target, new_point
from dipy_rician.kernels.mixture.variational cimport Variational, new_variational
from dipy_rician.kernels.moves.floor_proposal cimport (
    is_near_floor, mean_weighting, set_floor_proposal, shear,
)
from dipy_rician.kernels.moves.mixture_proposal cimport (
    MixtureProposal, Origin, mean_in_mixture, new_mixture_proposal, propose_in_mixture,
    refit_shares, reset_mixture_proposal,
)
from dipy_rician.kernels.moves.proposal cimport (
    LATER_WIDE_SHARE, SPLIT_INTO, Proposal, draw_offsets, mean_offsets, new_proposal,
    refit_proposal, set_laplace, set_tails, split,
)
from dipy_rician.kernels.moves.transform cimport (
    Transform, apply_transform, new_transform, set_transform,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, best_lane, choose, copy, exponential, indicator, lane, lane_sum, less,
    maximum, minimum, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport triangle
from dipy_rician.kernels.numerics.rng cimport Generator


cdef enum:
    # Lengths of pilot runs, in draws. Each is twice as long as the one before.
    FIRST_PILOT = 64
    FLOOR_PILOT = 256
    SPLIT_AFTER = 256
    LONGEST_PILOT = 2048
    # The first one ends after this many draws, without a refit, if they are nearly all effective.
    GLANCE = 16
    # Of each refit of a split proposal. A single Gaussian needs one.
    EM_STEPS = 2

cdef extern from *:
    # The share of effective draws that ends the pilot runs is this times ∛(FIRST_PILOT / the
    # next run's length): a longer run is worth its cost only for a poorer proposal.
    const double GOOD_SHARE "0.9"
    const double SHARE_AT_A_GLANCE "0.8"
    # Under a mixture the first proposal is fitted already, and a short run's refit spoils it.
    const double GOOD_MIXTURE_SHARE "0.55"
    # The proposal at the floor is wide on purpose, and no refit gets much further.
    const double GOOD_FLOOR_SHARE "0.3"
    # After the longest run, a proposal with less than this is given up for Hamiltonian moves.
    const double LEAST_SHARE "0.05"
    # In a refit the present fit counts as this many draws, and this many more for each parameter
    # at a share of about one half. With fewer, a refit of many parameters follows noise.
    const double OLD_FIT_DRAWS "2.0"
    const double OLD_FIT_DRAWS_EACH "2.5"
    # Above 1, so that a refit still counts for a little when the share is 1.
    const double SHARE_CEILING "1.05"
    # Over the mean weight. A heavier proposal is beyond repair anyway, and a lighter one counts as
    # 0: it would never be kept, and its values may be wild.
    const float HEAVIEST "1e9f"
    const float LEAST_LOG_WEIGHT "(-25.0f)"


cdef struct Independence:
    Proposal proposal
    # Offsets become points through the transform, a mixture prior's components, or the shear.
    Transform transform
    MixtureProposal mixture
    bint at_floor
    Variational levels
    float weighting
    int pilot               # the length of the next pilot run
    Point trial
    # A control is the proposal as it would be without any curved map, less the mean of that. There
    # is none at the floor, where a short run would miss the far tail and be biased.
    vfloat* controls
    vfloat* control_means
    vfloat* offsets         # of each round of a pilot run
    Origin* origins
    vfloat* weights
    float log_unit          # the last pilot run's mean weight


cdef inline Independence new_independence(list owner, const Target* t, object problem):
    cdef Independence s
    s.proposal = new_proposal(owner, t.size)
    s.transform = new_transform(owner, t.p)
    s.mixture = new_mixture_proposal(owner, t)
    s.levels = new_variational(owner, t, problem, False)
    s.trial = new_point(owner, t.p)
    s.controls = new_lanes(owner, t.p + 1)
    s.control_means = new_lanes(owner, t.p + 1)
    s.offsets = <vfloat*>allocate(owner, LONGEST_PILOT * t.size * sizeof(float))
    s.origins = <Origin*>allocate(owner, LONGEST_PILOT // LANES * sizeof(Origin))
    s.weights = new_lanes(owner, LONGEST_PILOT // LANES)
    s.log_unit = 0
    return s


cdef inline void reset_independence(
    Target* t, Independence* s, const vfloat* mode, const vfloat* information
) noexcept nogil:
    """Start from the Laplace approximation. Under a mixture, `information` is the identity."""
    s.pilot, s.at_floor = FIRST_PILOT, False
    if s.mixture.components:
        reset_mixture_proposal(t, &s.mixture, mode, &s.trial)
    else:
        set_transform(t, &s.transform, mode, information)
        if is_near_floor(t, mode, &s.trial):
            s.at_floor = set_floor_proposal(t, &s.levels, mode, &s.proposal)
    if s.at_floor:
        s.pilot, s.weighting = FLOOR_PILOT, mean_weighting(t)
    else:
        set_laplace(&s.proposal, information)
        s.proposal.standard = s.mixture.components != NULL


cdef inline vfloat weigh_proposals(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng,
    int round_number,
) noexcept nogil:
    """Log of posterior over proposal density for new proposals; −∞ for impossible ones."""
    cdef vfloat* offsets = s.offsets + round_number * t.size
    cdef vfloat log_proposal
    if s.mixture.components:
        log_proposal = propose_in_mixture(
            t, &s.mixture, &s.proposal, rng, offsets, s.trial.x, s.controls,
            &s.origins[round_number],
        )
    elif s.at_floor:
        log_proposal = draw_offsets(&s.proposal, rng, offsets)
        s.trial.x[t.p] = s.transform.mode[t.p]
        copy(offsets, s.trial.x, t.size)
        s.trial.x[1] += shear(t, s.weighting, s.trial.x)
    else:
        log_proposal = draw_offsets(&s.proposal, rng, offsets)
        log_proposal -= apply_transform(t, &s.transform, offsets, s.trial.x)
    evaluate(t, &s.trial, False)
    cdef vfloat log_weight = log_posterior(t, &s.trial) - log_proposal
    cdef vmask possible = less(splat(-1e30), log_weight) & less(log_weight, splat(1e30))
    if positivity == REJECT:
        possible &= all_positive(constraint, s.trial.x)
    return choose(possible, log_weight, splat(-INFINITY))


cdef inline bint is_at_floor(const Independence* s) noexcept nogil:
    return s.mixture.has_plateau if s.mixture.components else s.at_floor


cdef inline void centre_controls(const Target* t, Independence* s) noexcept nogil:
    """For the proposal as it is now."""
    if s.mixture.components:
        mean_offsets(&s.proposal, s.controls)
        mean_in_mixture(t, s.mixture.components, s.controls, s.control_means)
    else:
        mean_offsets(&s.proposal, s.control_means)


cdef inline double independence_round(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng, Trace* trace
) noexcept nogil:
    """Record LANES more proposals. Returns the sum of their weights, each cut off at 1."""
    cdef vfloat log_weight = weigh_proposals(t, s, constraint, positivity, rng, 0) - s.log_unit
    cdef vfloat weights = minimum(exponential(log_weight), splat(HEAVIEST))
    weights *= indicator(less(splat(LEAST_LOG_WEIGHT), log_weight))
    cdef double hit = lane_sum(minimum(weights, splat(1)))
    if positivity == FILTER:
        weights *= indicator(all_positive(constraint, s.trial.x))
    cdef const vfloat* straight = s.controls if s.mixture.components else s.offsets
    cdef int j
    for j in range(t.size):
        s.controls[j] = splat(0) if is_at_floor(s) else straight[j] - s.control_means[j]
    record_weighted(trace, &s.trial, s.controls, weights)
    return hit


cdef inline bint is_good(const Independence* s, float share) noexcept nogil:
    """Is this share of effective draws enough to spare the next pilot run?"""
    cdef double good = GOOD_MIXTURE_SHARE if s.mixture.components else GOOD_SHARE
    good = GOOD_FLOOR_SHARE if s.at_floor else good
    return share >= good * cbrt(<double>FIRST_PILOT / s.pilot)


cdef inline float measure_pilot(Independence* s, int rounds) noexcept nogil:
    """Set the unit from the log weights of so many rounds. Returns the share of effective draws.

    Of n draws with weights w, that share is (Σ w)² / (n Σ w²).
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
    s.log_unit = top + log(mean)
    return mean * lane_sum(total) / lane_sum(squares)


cdef inline float pilot_run(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Set the unit, and refit the proposal if that is worth it. Returns as `measure_pilot`."""
    cdef int i, _step, rounds = s.pilot // LANES
    cdef bint is_first = s.pilot == FIRST_PILOT
    cdef float share
    s.pilot *= 2
    for i in range(rounds):
        s.weights[i] = weigh_proposals(t, s, constraint, positivity, rng, i)
        if is_first and (i + 1) * LANES == GLANCE:
            share = measure_pilot(s, i + 1)
            if share > SHARE_AT_A_GLANCE:
                return share
    share = measure_pilot(s, rounds)
    if share == 0:
        return 0
    for i in range(rounds):
        s.weights[i] = exponential(s.weights[i] - s.log_unit)
    cdef float effective = share * rounds * LANES
    if s.mixture.components:
        effective *= refit_shares(&s.mixture, s.origins, s.weights, rounds, effective)
        if is_good(s, share):
            return share
    # The better the proposal is, the more a refit's own noise would spoil it.
    cdef float odds = share / (SHARE_CEILING - share)
    cdef float old_fit_draws = OLD_FIT_DRAWS + OLD_FIT_DRAWS_EACH * t.size * odds
    for _step in range(1 if s.proposal.used == 1 else EM_STEPS):
        refit_proposal(&s.proposal, s.offsets, s.weights, rounds, effective, old_fit_draws)
    return share


cdef inline bint warm_up_independence(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Improve the proposal, and set the unit of weight. False if no good proposal was found."""
    cdef float share = 0
    while not is_good(s, share):
        if s.pilot > LONGEST_PILOT:
            return False
        if s.pilot > FIRST_PILOT:
            set_tails(&s.proposal, LATER_WIDE_SHARE)
        # A pilot run needs a draw for each entry of the covariances that it is to fit.
        if s.pilot > max(<int>SPLIT_AFTER, SPLIT_INTO * triangle(t.size)) and s.proposal.used == 1:
            split(&s.proposal)
        share = pilot_run(t, s, constraint, positivity, rng)
        if s.pilot > LONGEST_PILOT and share > (0 if is_at_floor(s) else LEAST_SHARE):
            break
        if share == 0:
            return False
    return True
