"""The rule for when an independent voxel has enough draws.

It stops once every parameter has the target effective sample size (ESS) and a small enough R-hat.
Computing those takes a pass over all draws, so each *review* predicts when the target will be met,
and the next takes place only then. A *sweep* is one proposal, or one update of one chain. Fields
have their own rule, in sampling/field/schedule.py.
"""

from libc.math cimport NAN

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing
from dipy_rician.kernels.convergence.pareto cimport pareto_k
from dipy_rician.kernels.convergence.trace cimport (
    Trace, resampling_efficiency, usable_draws, worst_mixing,
)
from dipy_rician.kernels.numerics.lanes cimport LANES


cdef enum:
    # Filtering by the positivity constraint is given up if it keeps under one draw in this many.
    MAX_SWEEPS_PER_KEPT = 10
    # The shortest run, in rounds of LANES sweeps.
    MIN_ROUNDS = 8
    # The fewest rounds of kept draws from which an ESS and an R-hat are computed.
    MIN_KEPT_ROUNDS = 4

cdef extern from *:
    # The first review comes after this many times the sweeps that the best proposals should need.
    # Too small a margin costs another review, and too large a one wastes sweeps.
    const double FIRST_MARGIN "1.11"
    # The margin for later reviews, which only has to allow for the error of the estimated ESS.
    const double LATER_MARGIN "1.03"
    # The least factor by which a run grows between reviews, so that there are not too many.
    const double MIN_GROWTH "1.05"
    # The largest such factor, so that a poor estimate of the ESS cannot waste much.
    const double MAX_GROWTH "3.0"
    # The factor if only the resampling efficiency falls short, which predicts no length.
    const double CAUTIOUS_GROWTH "1.25"
    # The ESS per draw that a good proposal is expected to reach with control variates.
    const double BEST_CONTROL_GAIN "3.5"
    # The least `resampling_efficiency` of a voxel that reaches its target ESS only through control
    # variates. Those improve the means, but not the kept draws, from which intervals come.
    const double LEAST_RESAMPLING_EFFICIENCY "0.95"

cdef enum Outcome:
    UNFINISHED
    FINISHED                # converged, out of sweeps, or interrupted
    TOO_SLOW                # the ESS grows so slowly that the sampler should be changed
    TOO_FEW_POSITIVE        # the draws that meet the constraint have too little total weight


cdef struct StoppingRule:
    double target_ess
    double max_rhat
    double max_pareto_k
    int min_draws           # the number of draws that the fit keeps
    int max_sweeps


cdef struct Review:
    Outcome outcome
    double ess              # the least ESS of any parameter
    double rhat             # the largest R-hat of any parameter
    double pareto_k         # k̂ of a finished run of importance sampling, or else NaN
    double next_at          # the sweeps after which an unfinished run is reviewed again


cdef inline StoppingRule read_stopping_rule(object settings):
    return StoppingRule(
        target_ess=settings.target_ess,
        max_rhat=settings.max_rhat,
        max_pareto_k=settings.max_pareto_k,
        min_draws=settings.n_samples,
        max_sweeps=max(settings.max_sweeps, MIN_ROUNDS * LANES),
    )


cdef inline Review before_sampling(const StoppingRule* rule, bint has_controls) noexcept nogil:
    """Return the review that a run starts with, which only says when to make the first real one."""
    # A review needs `min_draws` usable draws, and may find fewer than there were sweeps. Markov
    # chains lose up to two rounds when they are split into equal halves. Importance sampling, the
    # only move with controls, counts the sum of its weights, which can be about a round short.
    cdef int spare_rounds = 1 if has_controls else 2
    cdef double least = max(MIN_ROUNDS * LANES, rule.min_draws + spare_rounds * LANES)
    cdef double expected = (
        FIRST_MARGIN * rule.target_ess / (BEST_CONTROL_GAIN if has_controls else 1)
    )
    return Review(UNFINISHED, NAN, NAN, NAN, max(expected, least))


cdef inline double tail_shape(const Trace* trace) noexcept nogil:
    """Return the Pareto k̂ of the importance weights, or NaN for Markov chains."""
    if trace.chains > 1:
        return NAN
    return pareto_k(trace.weights, trace.filled[0], <float*>trace.scratch)


cdef inline Review review_draws(
    const StoppingRule* rule, Trace* trace, int parameters, int sweeps, double max_draws_per_ess
) noexcept nogil:
    """Decide whether a run of so many `sweeps` is finished, too slow, or should go on.

    It is too slow if it takes `max_draws_per_ess` draws or more for each effective one; 0 sets no
    limit. Importance sampling also goes on while its weights have a heavy tail, or while it owes
    its ESS to control variates and resampling would repeat too many draws.
    """
    cdef double draws = usable_draws(trace), k
    if draws < max(MIN_KEPT_ROUNDS * LANES, sweeps // MAX_SWEEPS_PER_KEPT):
        return Review(TOO_FEW_POSITIVE, NAN, NAN, NAN, 0)
    cdef Mixing worst = worst_mixing(trace, parameters)
    cdef double growth = LATER_MARGIN * rule.target_ess / worst.ess if worst.ess > 0 else MAX_GROWTH
    cdef bint is_last = sweeps >= rule.max_sweeps
    cdef bint needs_controls = trace.plain_ess < rule.target_ess
    cdef bint converged = worst.ess >= rule.target_ess and worst.rhat < rule.max_rhat
    converged &= draws >= rule.min_draws
    if converged and needs_controls and (
        resampling_efficiency(trace, rule.min_draws) < LEAST_RESAMPLING_EFFICIENCY
    ):
        converged, growth = False, CAUTIOUS_GROWTH
    if converged or is_last:
        k = tail_shape(trace)
        if is_last or not k > rule.max_pareto_k:
            return Review(FINISHED, worst.ess, worst.rhat, k, 0)
        growth = MAX_GROWTH
    if max_draws_per_ess and not worst.ess * max_draws_per_ess > draws:
        return Review(TOO_SLOW, worst.ess, worst.rhat, NAN, 0)
    growth = min(max(growth, MIN_GROWTH), MAX_GROWTH)
    return Review(UNFINISHED, worst.ess, worst.rhat, NAN, sweeps * growth)
