"""The marginal sampler's usual move: Metropolis-Hastings with an independent proposal.

The proposal does not depend on the state, so the lanes evaluate LANES of them at once, and one
chain then passes over them in order.
"""

from libc.math cimport INFINITY, cbrt

from dipy_rician.kernels.convergence.trace cimport Trace, row
from dipy_rician.kernels.density.positivity cimport FILTER, REJECT, Constraint, all_positive
from dipy_rician.kernels.density.posterior cimport evaluate, log_posterior
from dipy_rician.kernels.density.target cimport Point, Target, new_point
from dipy_rician.kernels.moves.bend cimport Bend, apply_bend, new_bend, set_bend
from dipy_rician.kernels.moves.mixture_proposal cimport (
    MixtureProposal, Origin, new_mixture_proposal, propose_in_mixture, refit_shares,
    reset_mixture_proposal,
)
from dipy_rician.kernels.moves.proposal cimport (
    LATER_WIDE_SHARE, Proposal, draw_offsets, new_proposal, refit_proposal, set_laplace, set_tails,
    split,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, best_lane, choose, every_lane, exponential, lane, lane_holds, lane_sum, less,
    logarithm, maximum, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.rng cimport Generator, uniform


cdef enum:
    # Lengths of pilot runs, in draws. Each is twice as long as the one before.
    FIRST_PILOT = 64
    SPLIT_AFTER = 256
    LONGEST_PILOT = 2048
    # Of each refit of a split proposal. A single Gaussian needs one.
    EM_STEPS = 3
    # The chain discards one draw for this many of the next pilot run, and at least this many
    # draws: the poorer the proposal, the longer it remembers its start.
    PILOT_DRAWS_PER_DISCARDED = 16
    MIN_DISCARDED = 16

cdef extern from *:
    # The share of effective draws that ends the pilot runs is this times ∛(FIRST_PILOT / the
    # next run's length): a longer run is worth its cost only for a poorer proposal.
    const double GOOD_SHARE "0.9"
    # After the longest run, a proposal with less than this is given up for Hamiltonian moves.
    const double LEAST_SHARE "0.05"
    # Above 1, so that a refit still counts for a little when the share is 1.
    const double SHARE_CEILING "1.05"


cdef struct Independence:
    Proposal proposal
    # Offsets become points through the bend, or under a mixture prior through its components.
    Bend bend
    MixtureProposal mixture
    int pilot               # the length of the next pilot run
    Point trial
    vfloat* offsets         # of each round of a pilot run
    Origin* origins
    vfloat* weights
    vmask keep              # the trials that filtering would keep
    # The chain's state.
    float* held_x
    float held_log_likelihood
    float held_weight
    bint held_is_kept


cdef struct Path:
    # Where the chain stood in one round: at the trial of a lane, or at LANES if it had not moved.
    int kept[LANES]
    int n_kept
    int last


cdef inline Independence new_independence(list owner, const Target* t):
    cdef Independence s
    s.proposal = new_proposal(owner, t.size)
    s.bend = new_bend(owner, t.p)
    s.mixture = new_mixture_proposal(owner, t)
    s.trial = new_point(owner, t.p)
    s.offsets = <vfloat*>allocate(owner, LONGEST_PILOT * t.size * sizeof(float))
    s.origins = <Origin*>allocate(owner, LONGEST_PILOT // LANES * sizeof(Origin))
    s.weights = new_lanes(owner, LONGEST_PILOT // LANES)
    s.held_x = <float*>new_lanes(owner, t.p + 1)
    s.held_log_likelihood = 0
    return s


cdef inline void reset_independence(
    Target* t, Independence* s, const vfloat* mode, const vfloat* information
) noexcept nogil:
    """Start from the Laplace approximation. Under a mixture, `information` is the identity.

    Clobbers: all.
    """
    if s.mixture.components:
        reset_mixture_proposal(t, &s.mixture, mode, &s.trial)
    else:
        set_bend(t, &s.bend, mode, information)
    s.pilot = FIRST_PILOT
    set_laplace(&s.proposal, information)


cdef inline vfloat weigh_proposals(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng,
    int round_number,
) noexcept nogil:
    """Log of posterior over proposal density for new proposals; −∞ for impossible ones.

    Clobbers: all.
    """
    cdef vfloat* offsets = s.offsets + round_number * t.size
    cdef vfloat log_proposal
    if s.mixture.components:
        log_proposal = propose_in_mixture(
            t, &s.mixture, &s.proposal, rng, offsets, s.trial.x, &s.origins[round_number]
        )
    else:
        log_proposal = draw_offsets(&s.proposal, rng, offsets)
        log_proposal -= apply_bend(t, &s.bend, offsets, s.trial.x)
    evaluate(t, &s.trial, False)
    cdef vfloat log_weight = log_posterior(t, &s.trial) - log_proposal
    cdef vmask possible = less(splat(-1e30), log_weight) & less(log_weight, splat(1e30))
    if positivity == REJECT:
        possible &= all_positive(constraint, s.trial.x)
    s.keep = all_positive(constraint, s.trial.x) if positivity == FILTER else every_lane(True)
    return choose(possible, log_weight, splat(-INFINITY))


cdef inline void follow(const Path* path, vfloat trials, float* held, float* out) noexcept nogil:
    """Take one quantity along the path, and write its kept values unless `out` is NULL."""
    cdef float choices[LANES + 1]
    cdef int i
    (<vfloat*>choices)[0] = trials
    choices[LANES] = held[0]
    held[0] = choices[path.last]
    if out:
        for i in range(path.n_kept):
            out[i] = choices[path.kept[i]]


cdef inline int independence_round(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng, Trace* trace
) noexcept nogil:
    """LANES steps of the chain, recorded unless `trace` is NULL. Returns how many moved.

    With the weight w = π/q, a proposal is accepted with probability w′/w (Tierney, 1994).

    Clobbers: all.
    """
    cdef vfloat log_weight = weigh_proposals(t, s, constraint, positivity, rng, 0)
    cdef vfloat level = log_weight - logarithm(uniform(rng))
    cdef Path path
    cdef int i, j, source = LANES, moves = 0, n = 0
    cdef bint taken
    for i in range(LANES):
        taken = lane(level, i) > s.held_weight
        source = i if taken else source
        s.held_weight = lane(log_weight, i) if taken else s.held_weight
        s.held_is_kept = lane_holds(s.keep, i) if taken else s.held_is_kept
        moves += taken
        path.kept[n] = source
        n += s.held_is_kept
    path.n_kept, path.last = n, source

    cdef int at = trace.filled[0] if trace else 0
    for j in range(t.p + 1):
        follow(&path, s.trial.x[j], &s.held_x[j], row(trace, j) + at if trace else NULL)
    follow(
        &path, s.trial.log_likelihood, &s.held_log_likelihood,
        trace.log_likelihood + at if trace else NULL,
    )
    if trace:
        trace.filled[0] += n
    return moves


cdef inline float pilot_run(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Refit the proposal by importance sampling. Returns the share of effective draws.

    Of n draws with weights w, that share is (Σ w)² / (n Σ w²).

    Clobbers: all.
    """
    cdef vfloat highest = splat(-INFINITY), total = splat(0), squares = splat(0)
    cdef int i, _step, rounds = s.pilot // LANES
    for i in range(rounds):
        s.weights[i] = weigh_proposals(t, s, constraint, positivity, rng, i)
        highest = maximum(highest, s.weights[i])
    cdef float top = lane(highest, best_lane(highest))
    if top == -INFINITY:
        return 0
    for i in range(rounds):
        s.weights[i] = exponential(s.weights[i] - top)
        total += s.weights[i]
        squares += s.weights[i] * s.weights[i]
    cdef float effective = lane_sum(total) ** 2 / lane_sum(squares), share = effective / s.pilot
    if s.mixture.components:
        effective *= refit_shares(&s.mixture, s.origins, s.weights, rounds, effective)
    # The better the proposal is, the more a refit's own noise would spoil it.
    cdef float old_fit_draws = 1 + t.size * share / (SHARE_CEILING - share)
    for _step in range(1 if s.proposal.used == 1 else EM_STEPS):
        refit_proposal(&s.proposal, s.offsets, s.weights, rounds, effective, old_fit_draws)
    return share


cdef inline bint warm_up_independence(
    Target* t, Independence* s, Constraint* constraint, int positivity, Generator* rng
) noexcept nogil:
    """Improve the proposal, and start the chain. False if no good proposal was found.

    Clobbers: all.
    """
    cdef float share = 0
    cdef int _round
    while share < GOOD_SHARE * cbrt(<double>FIRST_PILOT / s.pilot):
        if s.pilot > LONGEST_PILOT:
            return False
        if s.pilot > FIRST_PILOT:
            set_tails(&s.proposal, LATER_WIDE_SHARE)
        if s.pilot > SPLIT_AFTER and s.proposal.used == 1:
            split(&s.proposal)
        share = pilot_run(t, s, constraint, positivity, rng)
        s.pilot *= 2
        if s.pilot > LONGEST_PILOT and share > LEAST_SHARE:
            break
        if share == 0:
            return False
    s.held_weight = -INFINITY
    s.held_is_kept = False
    for _round in range(max(<int>MIN_DISCARDED, s.pilot // PILOT_DRAWS_PER_DISCARDED) // LANES):
        independence_round(t, s, constraint, positivity, rng, NULL)
    return s.held_weight > -INFINITY
