"""The importance sampling estimate of one parameter's mean, with a control variate, and its ESS.

Each proposal xᵢ, of weight wᵢ, comes with a control cᵢ: a quantity that follows xᵢ closely, and
whose mean under the proposal is exactly 0. The sum of the controls thus shows much of the Monte
Carlo error, and a regression on them removes it. With dᵢ = xᵢ − mean,

    mean = (Σ wᵢ xᵢ − β Σ cᵢ) / Σ wᵢ,    β = Σ wᵢ dᵢ cᵢ / Σ cᵢ²,
    ESS = variance · (Σ wᵢ)² / (Σ wᵢ² dᵢ² − β² Σ cᵢ²).
"""

from libc.math cimport NAN, sqrt

from dipy_rician.kernels.numerics.lanes cimport LANES, lane_sum, splat, vfloat


cdef extern from *:
    # The control is taken to leave at least this share of the Monte Carlo variance, since a short
    # run cannot vouch for less.
    const double LEAST_VARIANCE_LEFT "0.1"


cdef struct WeightedMean:
    double correction       # β Σ cᵢ / Σ wᵢ, to be subtracted from the plain weighted mean
    double ess              # the effective sample size, with the control
    double plain_ess        # the effective sample size without it
    double rhat             # R-hat between the two halves of the proposals


cdef struct Moments:
    # Running sums in each lane: Σ w, Σ w x and Σ w x².
    vfloat weight
    vfloat first
    vfloat second


cdef struct Summary:
    # The total weight, and the weighted mean and variance, over all lanes.
    double weight
    double mean
    double variance


cdef inline Moments no_moments() noexcept nogil:
    return Moments(splat(0), splat(0), splat(0))


cdef inline void add_moments(Moments* sums, vfloat value, vfloat weight) noexcept nogil:
    sums.weight += weight
    sums.first += weight * value
    sums.second += weight * value * value


cdef inline Summary summarise(const Moments* sums) noexcept nogil:
    cdef double weight = lane_sum(sums.weight), mean = lane_sum(sums.first) / weight
    return Summary(weight, mean, lane_sum(sums.second) / weight - mean * mean)


cdef inline double mean_square_about(Summary summary, double centre) noexcept nogil:
    """Return the weighted mean of the squared distance from `centre`."""
    return summary.variance + (summary.mean - centre) ** 2


cdef inline WeightedMean weighted_mean(
    const float* values, const float* controls, const float* weights, int count, float origin
) noexcept nogil:
    """Return the mean's correction, ESS and R-hat. The last two are NaN if x is constant.

    Sums are taken about `origin`, a typical value, to keep them accurate in float32.

    A heavy proposal draws the mean towards itself, so its own dᵢ is small and would hide it. So Σ
    wᵢ² dᵢ² counts as at least variance · Σ wᵢ², its value if weights and values were unrelated.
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
    cdef Summary a = summarise(&first), b = summarise(&second), s = summarise(&squared)
    cdef double within = (a.variance + b.variance) / 2, between = (a.mean - b.mean) ** 2 / 2
    if not within > 0:
        return WeightedMean(0, NAN, NAN, NAN)
    cdef double total = a.weight + b.weight, mean = (a.weight * a.mean + b.weight * b.mean) / total
    cdef double variance = (
        a.weight * mean_square_about(a, mean) + b.weight * mean_square_about(b, mean)
    ) / total
    cdef double plain = s.weight * max(mean_square_about(s, mean), variance)
    cdef double cross = lane_sum(sum_wxc) - mean * lane_sum(sum_wc)
    cdef double beta = cross / lane_sum(sum_cc) if lane_sum(sum_cc) > 0 else 0
    cdef double left = max(plain - beta * cross, LEAST_VARIANCE_LEFT * plain)
    return WeightedMean(
        correction=beta * lane_sum(sum_c) / total,
        ess=variance * total * total / left,
        plain_ess=variance * total * total / plain,
        rhat=sqrt(1 + between / within),
    )
