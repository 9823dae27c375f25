"""The mean of one parameter over weighted independent proposals, and how precise it is.

Each proposal comes with a control: a stand-in for its value whose mean under the proposal is known
to be 0. The controls' own sum shows how the proposals happened to fall, and that luck is taken out.
With dᵢ a value less the mean, wᵢ its weight and cᵢ its control,

    mean = (Σ wᵢ xᵢ − β Σ cᵢ) / Σ wᵢ,    β = Σ wᵢ dᵢ cᵢ / Σ cᵢ²,
    ESS = variance · (Σ wᵢ)² / (Σ wᵢ² dᵢ² − β² Σ cᵢ²).
"""

from libc.math cimport NAN, sqrt

from dipy_rician.kernels.numerics.lanes cimport LANES, lane_sum, splat, vfloat


cdef extern from *:
    # The control leaves at least this share of the variance. A short run cannot vouch for less.
    const double LEAST_LEFT "0.1"


cdef struct WeightedMean:
    double luck             # to be subtracted from Σ wᵢ xᵢ / Σ wᵢ
    double ess
    double plain_ess        # without the control
    double rhat             # between the two halves of the proposals


cdef struct Moments:
    vfloat weight
    vfloat first
    vfloat second


cdef struct Spread:
    double weight
    double mean
    double variance


cdef inline Moments no_moments() noexcept nogil:
    return Moments(splat(0), splat(0), splat(0))


cdef inline void add_moments(Moments* sums, vfloat value, vfloat weight) noexcept nogil:
    sums.weight += weight
    sums.first += weight * value
    sums.second += weight * value * value


cdef inline Spread spread_of(const Moments* sums) noexcept nogil:
    cdef double weight = lane_sum(sums.weight), mean = lane_sum(sums.first) / weight
    return Spread(weight, mean, lane_sum(sums.second) / weight - mean * mean)


cdef inline double about(Spread spread, double centre) noexcept nogil:
    """The mean squared distance from `centre`."""
    return spread.variance + (spread.mean - centre) ** 2


cdef inline WeightedMean weighted_mean(
    const float* values, const float* controls, const float* weights, int count, float origin
) noexcept nogil:
    """`origin` is the value of any proposal.

    A heavy proposal pulls the mean to itself and would hide, so Σ wᵢ² dᵢ² counts as at least the
    variance times Σ wᵢ², which holds for an average function.
    """
    cdef Moments first = no_moments(), second = no_moments(), squared = no_moments()
    cdef const vfloat* x = <const vfloat*>values
    cdef const vfloat* c = <const vfloat*>controls
    cdef const vfloat* w = <const vfloat*>weights
    cdef vfloat sum_c = splat(0), sum_cc = splat(0), sum_wc = splat(0), sum_wxc = splat(0)
    cdef int i, vectors = count // LANES
    for i in range(vectors // 2):
        add_moments(&first, x[i] - origin, w[i])
    for i in range(vectors // 2, vectors):
        add_moments(&second, x[i] - origin, w[i])
    for i in range(vectors):
        add_moments(&squared, x[i] - origin, w[i] * w[i])
        sum_c += c[i]
        sum_cc += c[i] * c[i]
        sum_wc += w[i] * c[i]
        sum_wxc += w[i] * c[i] * (x[i] - origin)
    cdef Spread a = spread_of(&first), b = spread_of(&second), s = spread_of(&squared)
    cdef double within = (a.variance + b.variance) / 2, between = (a.mean - b.mean) ** 2 / 2
    if not within > 0:
        return WeightedMean(0, NAN, NAN, NAN)
    cdef double total = a.weight + b.weight, mean = (a.weight * a.mean + b.weight * b.mean) / total
    cdef double variance = (a.weight * about(a, mean) + b.weight * about(b, mean)) / total
    cdef double plain = s.weight * max(about(s, mean), variance)
    cdef double shared = lane_sum(sum_wxc) - mean * lane_sum(sum_wc)
    cdef double beta = shared / lane_sum(sum_cc) if lane_sum(sum_cc) > 0 else 0
    cdef double left = max(plain - beta * shared, LEAST_LEFT * plain)
    return WeightedMean(
        luck=beta * lane_sum(sum_c) / total,
        ess=variance * total * total / left,
        plain_ess=variance * total * total / plain,
        rhat=sqrt(1 + between / within),
    )
