"""The marginal sampler's usual move: Metropolis-Hastings with an independent proposal.

The proposal does not depend on the state, so the lanes evaluate LANES of them at once, and one
chain then passes over them in order. It starts as the Laplace approximation, with a wider
second component for the tails, a skew for log σ, and a spread of θ that follows σ.
"""

from libc.math cimport INFINITY, log, sqrt

from dipy_rician.kernels.gaussian cimport (
    Gaussian, draw_gaussian, new_gaussian, observe, refit, set_gaussian,
)
from dipy_rician.kernels.lanes cimport (
    LANES, allocate, best_lane, choose, clear, every_lane, exponential, lane, lane_holds,
    lane_sum, less, logarithm, maximum, new_lanes, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.positivity cimport FILTER, REJECT, Cone, all_positive
from dipy_rician.kernels.prior cimport evaluate, log_posterior
from dipy_rician.kernels.rng cimport Generator, uniform
from dipy_rician.kernels.target cimport Point, Target, new_point
from dipy_rician.kernels.trace cimport Trace, row


cdef enum:
    FIRST_PILOT = 128  # draws; each further pilot run doubles
    LONGEST_PILOT = 2048


cdef struct Independence:
    Gaussian gaussian       # of the offsets from the mode, before the skew and the scaling
    const vfloat* mode
    Point trial
    vfloat* offsets         # of each round of a pilot run
    vfloat* log_weights
    float* held             # the chain's state, as a column of the trace
    float held_weight
    bint held_is_kept
    vmask keep


cdef inline Independence new_independence(list owner, const Target* t):
    cdef Independence s
    s.gaussian = new_gaussian(owner, t.size)
    s.mode = NULL
    s.trial = new_point(owner, t.p + 1)
    s.offsets = <vfloat*>allocate(owner, LONGEST_PILOT * t.size * sizeof(float))
    s.log_weights = new_lanes(owner, LONGEST_PILOT // LANES)
    s.held = <float*>new_lanes(owner, t.p + 2)
    s.held_weight = -INFINITY
    s.held_is_kept = False
    s.keep = every_lane(True)
    return s


cdef inline vfloat propose(
    const Target* t, Independence* s, Generator* rng, vfloat* offsets
) noexcept nogil:
    """Set `s.trial.x`. Returns the log density of the proposal there, up to a constant."""
    cdef float wide_share = 0.15, widening = 1 + 1.3 / sqrt(t.size)
    cdef vmask wide = less(uniform(rng), splat(wide_share))
    cdef vfloat squares = draw_gaussian(
        &s.gaussian, rng, choose(wide, splat(widening), splat(1)), offsets
    )
    cdef vfloat log_wide = <float>(-0.5 / (widening * widening)) * squares
    cdef float log_odds = log((1 - wide_share) / wide_share) + t.size * log(widening)
    cdef vfloat density = 1.0 + exponential(log_odds - 0.5 * squares - log_wide)

    cdef vfloat shift = splat(0), scale = splat(1), v, root
    cdef int j
    if t.size > t.p:
        # To second order, this bends a Gaussian into the log of an inverse chi variable.
        v = offsets[t.p]
        root = square_root(v * v + 1.0)
        shift = v + 0.625 * (root - 1.0)
        density /= 1.0 + 0.625 * v / root
        scale = exponential(shift)
    for j in range(t.p):
        s.trial.x[j] = s.mode[j] + scale * offsets[j]
    s.trial.x[t.p] = s.mode[t.p] + shift
    return log_wide + logarithm(density) - <float>t.p * shift


cdef inline vfloat weigh_proposals(
    Target* t, Independence* s, Cone* cone, int positivity, Generator* rng, vfloat* offsets
) noexcept nogil:
    """Log of posterior over proposal density for new proposals; −∞ for impossible ones."""
    cdef vfloat log_proposal = propose(t, s, rng, offsets)
    evaluate(t, &s.trial, False)
    cdef vfloat log_weight = log_posterior(t, &s.trial) - log_proposal
    cdef vmask possible = less(splat(-1e30), log_weight) & less(log_weight, splat(1e30))
    if positivity == REJECT:
        possible &= all_positive(cone, s.trial.x)
    s.keep = all_positive(cone, s.trial.x) if positivity == FILTER else every_lane(True)
    return choose(possible, log_weight, splat(-INFINITY))


cdef inline int independence_round(
    Target* t, Independence* s, Cone* cone, int positivity, Generator* rng, Trace* trace
) noexcept nogil:
    """LANES steps of the chain, recorded unless `trace` is NULL. Returns how many moved."""
    cdef vfloat log_weight = weigh_proposals(t, s, cone, positivity, rng, s.offsets)
    cdef vfloat level = log_weight - logarithm(uniform(rng))
    cdef int sources[LANES]
    cdef int i, j, source = LANES, moves = 0, n = 0
    cdef bint taken
    for i in range(LANES):
        taken = lane(level, i) > s.held_weight
        source = i if taken else source
        s.held_weight = lane(log_weight, i) if taken else s.held_weight
        s.held_is_kept = lane_holds(s.keep, i) if taken else s.held_is_kept
        moves += taken
        sources[n] = source
        n += s.held_is_kept

    cdef float choices[LANES + 1]
    cdef float* out
    s.trial.x[t.p + 1] = s.trial.log_likelihood
    for j in range(t.p + 2):
        (<vfloat*>choices)[0] = s.trial.x[j]
        choices[LANES] = s.held[j]
        s.held[j] = choices[source]
        if trace:
            out = row(trace, j) + trace.filled[0]
            for i in range(n):
                out[i] = choices[sources[i]]
    if trace:
        trace.filled[0] += n
    return moves


cdef inline float pilot_run(
    Target* t, Independence* s, Cone* cone, int positivity, Generator* rng, int draws
) noexcept nogil:
    """Refit the proposal by importance sampling. Returns the share of effective draws."""
    cdef vfloat highest = splat(-INFINITY), weight, squares = splat(0)
    cdef int i, rounds = draws // LANES
    for i in range(rounds):
        s.log_weights[i] = weigh_proposals(t, s, cone, positivity, rng, s.offsets + i * t.size)
        highest = maximum(highest, s.log_weights[i])
    cdef float top = lane(highest, best_lane(highest))
    if top == -INFINITY:
        return 0
    for i in range(rounds):
        weight = exponential(s.log_weights[i] - top)
        observe(&s.gaussian, s.offsets + i * t.size, weight)
        squares += weight * weight
    cdef float effective = lane_sum(s.gaussian.weight) ** 2 / lane_sum(squares)
    # Trust the draws as far as they outweigh their noise, and more if the fit is poor.
    cdef float doubt = effective / draws * t.size
    refit(
        &s.gaussian,
        effective / (effective + 2 + 6 * doubt),
        effective / (effective + t.size * (2 + 6 * doubt)),
    )
    return effective / draws


cdef inline bint warm_up_independence(
    Target* t, Independence* s, Cone* cone, int positivity, Generator* rng,
    const vfloat* mode, const vfloat* information,
) noexcept nogil:
    """Fit the proposal and start the chain. False if no good proposal was found."""
    cdef int draws = FIRST_PILOT, _round
    cdef float share, wanted = 0.55
    s.mode = mode
    clear(s.offsets, t.size)
    set_gaussian(&s.gaussian, s.offsets, information)
    while True:
        share = pilot_run(t, s, cone, positivity, rng, draws)
        if share >= wanted:
            break
        if draws == LONGEST_PILOT or share == 0:
            return False
        draws *= 2
        wanted *= 0.72
    s.held_weight = -INFINITY
    s.held_is_kept = False
    for _round in range(32 // LANES):
        independence_round(t, s, cone, positivity, rng, NULL)
    return s.held_weight > -INFINITY
