"""The marginal sampler's move for voxels that no fitted proposal matches.

Hamiltonian Monte Carlo, with a chain in each lane and a Gaussian's covariance as the metric.
"""

from libc.math cimport ceil, exp

from dipy_rician.kernels.density.positivity cimport Constraint, allowed
from dipy_rician.kernels.density.posterior cimport (
    evaluate, full_score, log_posterior, log_posterior_ratio,
)
from dipy_rician.kernels.density.target cimport Point, Target, copy_point, move_where, new_point
from dipy_rician.kernels.numerics.gaussian cimport Gaussian, observe, refit
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, best_lane, broadcast, choose, copy, copy_where, exponential, indicator, lane, lane_sum,
    less, minimum, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport dot, times_lower, times_upper
from dipy_rician.kernels.numerics.rng cimport Generator, accepts, normals, uniform


cdef enum:
    MAX_LEAPS = 16


cdef struct Hamiltonian:
    Gaussian* metric
    float step              # both in posterior standard deviations
    float duration
    float accuracy          # of the last move: mean acceptance probability by energy alone
    float survival          # and the share of the accepted that were positive
    Point trial
    vfloat* momentum
    vfloat* work


cdef inline Hamiltonian new_hamiltonian(list owner, const Target* t):
    cdef Hamiltonian h
    h.metric = NULL
    h.step = h.duration = h.accuracy = h.survival = 1
    h.trial = new_point(owner, t.p)
    h.momentum = new_lanes(owner, t.size)
    h.work = new_lanes(owner, t.size)
    return h


cdef inline void kick(const Target* t, Hamiltonian* h, vfloat time) noexcept nogil:
    cdef int j
    for j in range(t.size):
        h.work[j] = full_score(t, &h.trial, j)
    times_upper(h.metric.factor, h.work, t.size)
    for j in range(t.size):
        h.momentum[j] += time * h.work[j]


cdef inline void drift(const Target* t, Hamiltonian* h, vfloat time) noexcept nogil:
    cdef int j
    copy(h.momentum, h.work, t.size)
    times_lower(h.metric.factor, h.work, t.size)
    for j in range(t.size):
        h.trial.x[j] += time * h.work[j]


cdef inline vmask hamiltonian_step(
    Target* t, Hamiltonian* h, Constraint* constraint, vmask constrained, Generator* rng, Point* point
) noexcept nogil:
    """`point` must be evaluated with its score."""
    cdef int leap, leaps = <int>min(ceil(h.duration / h.step), <double>MAX_LEAPS)
    # Now and then a much shorter step lets a chain out of a narrow place.
    cdef vfloat u = uniform(rng)
    cdef vfloat step = min(h.step, h.duration / leaps) * minimum(5.0 * u, 0.75 + 0.5 * u)
    normals(rng, h.momentum, t.size)
    cdef vfloat kinetic_change = <float>-0.5 * dot(h.momentum, h.momentum, t.size)
    copy_point(point, &h.trial, t.p)
    for leap in range(leaps):
        kick(t, h, step if leap else 0.5 * step)
        drift(t, h, step)
        evaluate(t, &h.trial, True)
    kick(t, h, 0.5 * step)
    kinetic_change += 0.5 * dot(h.momentum, h.momentum, t.size)

    cdef vfloat log_ratio = log_posterior_ratio(t, &h.trial, point) - kinetic_change
    cdef vmask accepted = accepts(rng, log_ratio)
    cdef vmask taken = allowed(constraint, h.trial.x, accepted, constrained)
    move_where(taken, &h.trial, point, t.p)
    cdef vfloat chance = exponential(minimum(splat(0), log_ratio))
    h.accuracy = lane_sum(choose(less(splat(-30), log_ratio), chance, splat(0))) / LANES
    h.survival = (lane_sum(indicator(taken)) + 0.6) / (lane_sum(indicator(accepted)) + 1)
    return taken


cdef inline void recall_stragglers(Target* t, Point* point, vfloat* scratch) noexcept nogil:
    """In warm-up, move the chains that lie far below the best one to where it is."""
    cdef vfloat height = log_posterior(t, point)
    height = choose(less(splat(-1e30), height), height, splat(-1e30))
    cdef int best = best_lane(height)
    broadcast(point.x, best, scratch, t.size)
    copy_where(less(height, splat(lane(height, best) - 12 - t.size)), scratch, point.x, t.size)
    evaluate(t, point, True)


cdef inline void warm_up_hamiltonian(
    Target* t, Hamiltonian* h, Constraint* constraint, vmask constrained, Generator* rng, Point* point,
    int window, const bint* stop,
) noexcept nogil:
    """Tune the step, the duration and the metric, in four windows that grow from `window`."""
    cdef float effective
    cdef int _phase, move
    for _phase in range(4):
        recall_stragglers(t, point, h.work)
        for move in range(window):
            if stop[0]:
                return
            hamiltonian_step(t, h, constraint, constrained, rng, point)
            h.step = min(max(h.step * exp(0.7 * (h.accuracy - 0.75)), 1e-4), 1.5)
            # A shorter step is no cure for leaving the positive tensors, but a shorter path is.
            h.duration = min(max(h.duration * exp(0.5 * (h.survival - 0.6)), 1e-4), 1.7)
            if 4 * move >= window:
                observe(h.metric, point.x, splat(1))
        effective = lane_sum(h.metric.weight)
        refit(h.metric, 1, effective / (effective + 8 + t.size * t.size / 3))
        window += window // 2
