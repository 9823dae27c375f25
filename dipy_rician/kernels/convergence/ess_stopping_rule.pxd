"""When a voxel stops: once its worst parameter has the target ESS, and R-hat is below its limit.

Computing them takes a pass over all draws, so they are reviewed only when the last review
predicts that the target is met. Fields have their own rule, in sampling/field/schedule.py.
"""

from libc.math cimport NAN

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing
from dipy_rician.kernels.convergence.trace cimport Trace, usable_draws, worst_mixing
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

cdef enum Outcome:
    UNFINISHED
    FINISHED                # converged, out of sweeps, or interrupted
    TOO_SLOW
    TOO_FEW_POSITIVE


cdef struct StoppingRule:
    double target_ess
    double max_rhat
    int min_draws
    int max_sweeps


cdef struct Review:
    Outcome outcome
    double ess
    double rhat
    double next_at          # sweeps, if unfinished


cdef inline StoppingRule read_stopping_rule(object settings):
    return StoppingRule(
        target_ess=settings.target_ess,
        max_rhat=settings.max_rhat,
        min_draws=settings.n_samples,
        max_sweeps=max(settings.max_sweeps, MIN_ROUNDS * LANES),
    )


cdef inline Review before_sampling(const StoppingRule* rule) noexcept nogil:
    # Up to two rounds of draws are left over when the trace is halved.
    cdef double least = max(MIN_ROUNDS * LANES, rule.min_draws + 2.0 * LANES)
    return Review(UNFINISHED, NAN, NAN, max(FIRST_MARGIN * rule.target_ess, least))


cdef inline Review review_draws(
    const StoppingRule* rule, Trace* trace, int parameters, int sweeps, double max_draws_per_ess
) noexcept nogil:
    """Decide on a run of `sweeps`. With `max_draws_per_ess` at 0, no run is too slow."""
    cdef double draws = usable_draws(trace)
    if draws < max(MIN_KEPT_ROUNDS * LANES, sweeps // MAX_SWEEPS_PER_KEPT):
        return Review(TOO_FEW_POSITIVE, NAN, NAN, 0)
    cdef Mixing worst = worst_mixing(trace, parameters)
    cdef bint converged = worst.ess >= rule.target_ess and worst.rhat < rule.max_rhat
    if (converged and draws >= rule.min_draws) or sweeps >= rule.max_sweeps:
        return Review(FINISHED, worst.ess, worst.rhat, 0)
    if max_draws_per_ess and not worst.ess * max_draws_per_ess > draws:
        return Review(TOO_SLOW, worst.ess, worst.rhat, 0)
    cdef double growth = LATER_MARGIN * rule.target_ess / worst.ess if worst.ess > 0 else MAX_GROWTH
    growth = min(max(growth, MIN_GROWTH), MAX_GROWTH)
    return Review(UNFINISHED, worst.ess, worst.rhat, sweeps * growth)
