"""When a voxel stops: once its worst parameter has the target ESS, and R-hat is below its limit.

Computing them takes a pass over all draws, so they are reviewed only when the last review
predicts that the target is met. Fields have their own rule, in sampling/field/schedule.py.
"""

from libc.math cimport NAN

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing
from dipy_rician.kernels.convergence.pareto cimport pareto_k
from dipy_rician.kernels.convergence.trace cimport Trace, usable_draws, worst_mixing, worth_of_kept
from dipy_rician.kernels.numerics.lanes cimport LANES


cdef enum:
    # Filtering has failed if it keeps fewer than one draw in this many.
    MAX_SWEEPS_PER_KEPT = 10
    # In rounds of LANES draws: the shortest run, and the least that has an ESS and an R-hat.
    MIN_ROUNDS = 8
    MIN_KEPT_ROUNDS = 4

cdef extern from *:
    # Margins on the sweeps that the target should take: too few cost another review, and too
    # many are wasted. The first is what the best proposals need. Later ones allow for the error
    # of the ESS.
    const double FIRST_MARGIN "1.11"
    const double LATER_MARGIN "1.03"
    # Bounds on a run's growth between reviews, so that they are neither many nor misled far.
    const double MIN_GROWTH "1.05"
    const double MAX_GROWTH "3.0"
    const double CAUTIOUS_GROWTH "1.25"  # when only the kept draws fall short
    # The controls make a good proposal worth about this many draws.
    const double BEST_CONTROL "3.1"
    const double LEAST_WORTH "0.95"

cdef enum Outcome:
    UNFINISHED
    FINISHED                # converged, out of sweeps, or interrupted
    TOO_SLOW
    TOO_FEW_POSITIVE


cdef struct StoppingRule:
    double target_ess
    double max_rhat
    double max_pareto_k
    int min_draws
    int max_sweeps


cdef struct Review:
    Outcome outcome
    double ess
    double rhat
    double pareto_k         # of a finished run of weighted proposals
    double next_at          # sweeps, if unfinished


cdef inline StoppingRule read_stopping_rule(object settings):
    return StoppingRule(
        target_ess=settings.target_ess,
        max_rhat=settings.max_rhat,
        max_pareto_k=settings.max_pareto_k,
        min_draws=settings.n_samples,
        max_sweeps=max(settings.max_sweeps, MIN_ROUNDS * LANES),
    )


cdef inline Review before_sampling(const StoppingRule* rule, bint has_controls) noexcept nogil:
    # Up to two rounds of draws are left over when the trace is halved.
    cdef double least = max(MIN_ROUNDS * LANES, rule.min_draws + 2.0 * LANES)
    cdef double expected = FIRST_MARGIN * rule.target_ess / (BEST_CONTROL if has_controls else 1)
    return Review(UNFINISHED, NAN, NAN, NAN, max(expected, least))


cdef inline double tail_of(const Trace* trace) noexcept nogil:
    if trace.chains > 1:
        return NAN
    return pareto_k(trace.weights, trace.filled[0], <float*>trace.scratch)


cdef inline Review review_draws(
    const StoppingRule* rule, Trace* trace, int parameters, int sweeps, double max_draws_per_ess
) noexcept nogil:
    """Decide on a run of `sweeps`. With `max_draws_per_ess` at 0, no run is too slow.

    Weighted proposals may owe their ESS to the controls only if the kept draws are nearly all
    different. They go on while their weights have a heavy tail.
    """
    cdef double draws = usable_draws(trace), k
    if draws < max(MIN_KEPT_ROUNDS * LANES, sweeps // MAX_SWEEPS_PER_KEPT):
        return Review(TOO_FEW_POSITIVE, NAN, NAN, NAN, 0)
    cdef Mixing worst = worst_mixing(trace, parameters)
    cdef double growth = LATER_MARGIN * rule.target_ess / worst.ess if worst.ess > 0 else MAX_GROWTH
    cdef bint is_last = sweeps >= rule.max_sweeps, is_short = trace.plain_ess < rule.target_ess
    cdef bint converged = worst.ess >= rule.target_ess and worst.rhat < rule.max_rhat
    converged &= draws >= rule.min_draws
    if converged and is_short and worth_of_kept(trace, rule.min_draws) < LEAST_WORTH:
        converged, growth = False, CAUTIOUS_GROWTH
    if converged or is_last:
        k = tail_of(trace)
        if is_last or not k > rule.max_pareto_k:
            return Review(FINISHED, worst.ess, worst.rhat, k, 0)
        growth = MAX_GROWTH
    if max_draws_per_ess and not worst.ess * max_draws_per_ess > draws:
        return Review(TOO_SLOW, worst.ess, worst.rhat, NAN, 0)
    growth = min(max(growth, MIN_GROWTH), MAX_GROWTH)
    return Review(UNFINISHED, worst.ess, worst.rhat, NAN, sweeps * growth)
