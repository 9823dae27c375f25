"""The Pareto k̂ diagnostic of importance sampling (Vehtari et al., 2024).

k̂ is the shape of a generalised Pareto distribution that is fitted to the largest weights. Above
0.7 the tail is so heavy that more proposals would go on finding heavier weights. The estimator is
that of Zhang and Stephens (2009), and in this file θ is their parameter, −k / scale.
"""

from libc.math cimport NAN, ceil, sqrt

from dipy_rician.kernels.numerics.lanes cimport (
    LANES, LogSum, add_log, best_lane, choose, empty_log_sum, exponential, indicator, lane,
    lane_sum, less, log_sum, logarithm, maximum, set_lane, splat, square_root, vfloat,
)


cdef enum:
    # Values of θ over which the estimator averages. It must be a multiple of LANES.
    GRID = 32
    # The most steps of `upper_quantile`. They narrow a range of 10¹² to 3 parts in 10⁵.
    BISECTIONS = 20
    # The fewest weights to which a tail is fitted.
    FEWEST_IN_TAIL = 5

cdef extern from *:
    # The k towards which the estimate is shrunk, as by Vehtari et al.
    const double PRIOR_SHAPE "0.5"
    # The strength of that shrinkage, as a number of weights.
    const double PRIOR_COUNT "10.0"


cdef inline float largest(const vfloat* values, int vectors) noexcept nogil:
    cdef vfloat top = values[0]
    cdef int i
    for i in range(1, vectors):
        top = maximum(top, values[i])
    return lane(top, best_lane(top))


cdef inline float upper_quantile(
    const vfloat* weights, int vectors, int count, float top
) noexcept nogil:
    """Return the least value that at most `count` weights exceed. `top` is the largest weight.

    Bisection of its logarithm runs on vectors, and needs no sorting.
    """
    cdef float low = 1e-12 * top, high = top, middle
    cdef vfloat above, below = splat(0)
    cdef int _step, i
    for _step in range(BISECTIONS):
        middle, above = sqrt(low * high), splat(0)
        for i in range(vectors):
            above += indicator(less(splat(middle), weights[i]))
        if lane_sum(above) > count:
            low = middle
        else:
            high = middle
        if lane_sum(above) == count:
            break
    for i in range(vectors):
        below = maximum(below, choose(less(splat(high), weights[i]), splat(0), weights[i]))
    return largest(&below, 1)


cdef inline vfloat shape_at(vfloat theta, const float* tail, int n) noexcept nogil:
    """Return the maximum likelihood estimate of k given θ: the mean of log(1 − θ tailᵢ)."""
    cdef LogSum total = empty_log_sum()
    cdef int i
    for i in range(n):
        add_log(&total, 1.0 - theta * tail[i])
    return log_sum(&total) / splat(n)


cdef inline double pareto_k(const float* weights, int count, float* tail) noexcept nogil:
    """Return k̂ for `count` weights, or NaN if too few of them differ.

    θ is averaged over a grid, weighted by its profile likelihood. `count` must be a multiple of
    LANES, and `tail` is scratch for that many numbers.
    """
    cdef const vfloat* w = <const vfloat*>weights
    cdef int vectors = count // LANES, n = 0, i, j
    cdef int wanted = <int>ceil(min(0.2 * count, 3 * sqrt(count)))
    cdef float top = largest(w, vectors), cutoff = upper_quantile(w, vectors, wanted, top)
    for i in range(count):
        tail[n] = weights[i] - cutoff
        n += weights[i] > cutoff
    if n < FEWEST_IN_TAIL:
        return NAN
    cdef float quartile = upper_quantile(w, vectors, n - (n + 2) // 4, top) - cutoff
    cdef vfloat thetas[GRID]
    cdef vfloat fits[GRID]
    cdef vfloat places = splat(0), shape, fit, total = splat(0), sum_theta = splat(0)
    for i in range(LANES):
        set_lane(&places, i, i + 0.5)
    for j in range(GRID // LANES):
        thetas[j] = 1.0 - square_root(splat(GRID) / (places + <float>(j * LANES)))
        thetas[j] = thetas[j] / splat(3 * quartile) + <float>(1 / (top - cutoff))
        shape = shape_at(thetas[j], tail, n)
        fit = <float>n * (logarithm(-thetas[j] / shape) - shape - 1.0)
        fits[j] = choose(less(thetas[j] * shape, splat(0)), fit, splat(-1e30))
    cdef float best = largest(fits, GRID // LANES)
    for j in range(GRID // LANES):
        fit = exponential(fits[j] - best)
        total += fit
        sum_theta += fit * thetas[j]
    shape = shape_at(splat(lane_sum(sum_theta) / lane_sum(total)), tail, n)
    return (n * lane(shape, 0) + PRIOR_COUNT * PRIOR_SHAPE) / (n + PRIOR_COUNT)
