"""The trace: all draws of one voxel's current run, and the summaries that are made of them.

It holds either a Markov chain for each lane, interleaved and with weights of 1, or the importance
sampler's proposals, as a single chain with their weights.
"""

from libc.math cimport INFINITY, isnan, log1p

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing, mixing
from dipy_rician.kernels.convergence.weighted_mean cimport WeightedMean, weighted_mean
from dipy_rician.kernels.density.target cimport Point
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, choose, exponential, lane, lane_holds, lane_sum, less, maximum, splat, vfloat,
    vmask,
)


cdef struct Trace:
    int p                   # entries of θ
    size_t capacity         # the draws that each row has room for
    int chains              # 1 for importance sampling, or else LANES
    int filled[LANES]       # the draws in each chain; they differ if draws are filtered
    float* x                # a row for each entry of θ, and one for log σ
    float* controls         # the control variates, laid out as `x`; see weighted_mean.pxd
    double* correction      # each row's correction by its controls, from the last `worst_mixing`
    double plain_ess        # the least ESS without controls, from the last `worst_mixing`
    float* log_likelihood   # at each draw
    float* weights          # each draw's importance weight, relative to the pilot run's mean
    vfloat* scratch


cdef inline Trace new_trace(list owner, int p, size_t draws):
    cdef Trace trace
    trace.p = p
    trace.capacity = (draws // LANES + 5) * LANES
    trace.x = <float*>allocate(owner, (p + 1) * trace.capacity * sizeof(float))
    trace.controls = <float*>allocate(owner, (p + 1) * trace.capacity * sizeof(float))
    trace.correction = <double*>allocate(owner, (p + 1) * sizeof(double))
    trace.plain_ess = 0
    trace.log_likelihood = <float*>allocate(owner, trace.capacity * sizeof(float))
    trace.weights = <float*>allocate(owner, trace.capacity * sizeof(float))
    trace.scratch = <vfloat*>allocate(owner, (trace.capacity + 2 * LANES) * sizeof(float))
    restart_trace(&trace, 1)
    return trace


cdef inline void restart_trace(Trace* trace, int chains) noexcept nogil:
    cdef int c
    trace.chains = chains
    for c in range(LANES):
        trace.filled[c] = 0
    for c in range(trace.p + 1):
        trace.correction[c] = 0


cdef inline float* row(const Trace* trace, int j) noexcept nogil:
    """Return the draws of entry j of x."""
    return trace.x + j * trace.capacity


cdef inline void record_chains(Trace* trace, const Point* point, vmask keep) noexcept nogil:
    """Append the point to the chain of each lane in `keep`."""
    cdef int c, j, at
    for c in range(LANES):
        if lane_holds(keep, c):
            at = trace.filled[c] * LANES + c
            for j in range(trace.p + 1):
                row(trace, j)[at] = lane(point.x[j], c)
            trace.log_likelihood[at] = lane(point.log_likelihood, c)
            trace.weights[at] = 1
            trace.filled[c] += 1


cdef inline void record_weighted(
    Trace* trace, const Point* point, const vfloat* controls, vfloat weights
) noexcept nogil:
    """Append each lane's proposal. One of weight 0 may hold NaN, so its x is stored as 0."""
    cdef vmask counts = less(splat(0), weights)
    cdef int j, at = trace.filled[0]
    for j in range(trace.p + 1):
        (<vfloat*>(row(trace, j) + at))[0] = choose(counts, point.x[j], splat(0))
        (<vfloat*>(trace.controls + j * trace.capacity + at))[0] = controls[j]
    (<vfloat*>(trace.log_likelihood + at))[0] = choose(counts, point.log_likelihood, splat(0))
    (<vfloat*>(trace.weights + at))[0] = weights
    trace.filled[0] += LANES


cdef inline int usable_entries(const Trace* trace) noexcept nogil:
    """Return how many entries of a row the summaries use.

    That is all of a single chain. Several chains are cut to the same even length.
    """
    cdef int c, shortest = trace.filled[0]
    if trace.chains == 1:
        return shortest
    for c in range(1, trace.chains):
        shortest = min(shortest, trace.filled[c])
    return shortest // 2 * 2 * LANES


cdef inline double usable_draws(const Trace* trace) noexcept nogil:
    """Return the total weight of the usable entries, which for Markov chains is their number."""
    cdef vfloat total = splat(0)
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        total += (<const vfloat*>trace.weights)[i]
    return lane_sum(total)


cdef inline int origin_entry(const Trace* trace) noexcept nogil:
    """Return the index of an early draw that is likely to be typical of the posterior.

    It is the one at which the weights add up to ½. Sums are taken about its value, which keeps them
    accurate in float32.
    """
    cdef int i = 0, last = usable_entries(trace) - 1
    cdef float reach = 0.5
    while i < last and trace.weights[i] < reach:
        reach -= trace.weights[i]
        i += 1
    return i


cdef inline Mixing worst_mixing(Trace* trace, int parameters) noexcept nogil:
    """Return the least ESS and the largest R-hat among the first `parameters` entries of x.

    This also sets `trace.correction` and `trace.plain_ess`.
    """
    cdef Mixing worst = Mixing(INFINITY, 0), one
    cdef WeightedMean mean
    cdef int j, n = usable_entries(trace), first = origin_entry(trace)
    trace.plain_ess = INFINITY
    for j in range(parameters):
        if trace.chains == 1:
            mean = weighted_mean(
                row(trace, j), trace.controls + j * trace.capacity, trace.weights, n,
                row(trace, j)[first],
            )
            one, trace.correction[j] = Mixing(mean.ess, mean.rhat), mean.correction
            trace.plain_ess = min(trace.plain_ess, mean.plain_ess)
        else:
            one = mixing(row(trace, j), n, trace.chains, trace.scratch)
        if isnan(one.rhat):
            return one
        worst = Mixing(min(worst.ess, one.ess), max(worst.rhat, one.rhat))
    return worst


cdef inline double mean_of(
    const Trace* trace, const float* values, bint as_logarithms
) noexcept nogil:
    """Return the weighted mean of a row, or with `as_logarithms` the log of the mean of its exp."""
    cdef float origin = values[origin_entry(trace)]
    cdef vfloat total = splat(0), draws = splat(0), offset, weight
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        offset, weight = (<const vfloat*>values)[i] - origin, (<const vfloat*>trace.weights)[i]
        total += weight * (exponential(offset) - 1.0 if as_logarithms else offset)
        draws += weight
    cdef double mean = lane_sum(total) / lane_sum(draws)
    return origin + (log1p(mean) if as_logarithms else mean)


cdef inline void posterior_means(const Trace* trace, double* out) noexcept nogil:
    """Set `out` to the posterior means of x, but to log E[S0] and log E[σ] at its two ends.

    The control variates' corrections are those of the last `worst_mixing`.
    """
    cdef int j
    for j in range(trace.p + 1):
        out[j] = mean_of(trace, row(trace, j), j == 0 or j == trace.p) - trace.correction[j]


cdef inline double resampling_efficiency(const Trace* trace, int kept) noexcept nogil:
    """Return the ESS per draw of `kept` draws from `resample`, which repeats heavy proposals.

    A proposal whose weight spans a strides is taken a times on average. The mean square of that
    count is a for a ≤ 1, 3a − 2 for a ≤ 2, and about a² beyond.
    """
    cdef float per_weight = kept / usable_draws(trace)
    cdef vfloat total = splat(0), a
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        a = (<const vfloat*>trace.weights)[i] * per_weight
        total += maximum(maximum(a, 3.0 * a - 2.0), a * a)
    return kept / lane_sum(total)


cdef inline void resample(const Trace* trace, float start, float[:, ::1] out) noexcept nogil:
    """Fill the rows of `out` with draws of x, by systematic resampling.

    The draws are laid end to end, each as long as its weight and one chain after another, and
    evenly spaced points pick among them. `start` places the first point, from 0 to 1 strides.
    """
    cdef int entries = usable_entries(trace), length = entries // trace.chains, at = 0, place, i, j
    cdef double total = 0, reached = trace.weights[0], step
    for i in range(entries):
        total += trace.weights[i]
    for i in range(out.shape[0]):
        step = (i + <double>start) / out.shape[0] * total
        if trace.chains > 1:
            place = <int>step
            at = place % length * trace.chains + place // length
        else:
            while reached <= step and at < entries - 1:
                at += 1
                reached += trace.weights[at]
        for j in range(trace.p + 1):
            out[i, j] = row(trace, j)[at]
