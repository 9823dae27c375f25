"""The draws of one voxel, kept until it has converged, and their summaries.

The importance sampler's proposals are kept with their weights, in the place of a single chain.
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
    int p
    size_t capacity         # of a row, in draws
    int chains              # 1 for independent proposals, or else one per lane
    int filled[LANES]       # entries of each chain; they differ when draws are filtered
    float* x                # a row for each entry of θ, and one for log σ
    float* controls         # likewise, of the proposals; see weighted_mean.pxd
    double* luck            # that the last `worst_mixing` found in each row
    double plain_ess        # and the least ESS without the controls
    float* log_likelihood
    float* weights          # of each entry: 1, but for the importance sampler's
    vfloat* scratch


cdef inline Trace new_trace(list owner, int p, size_t draws):
    cdef Trace trace
    trace.p = p
    trace.capacity = (draws // LANES + 5) * LANES
    trace.x = <float*>allocate(owner, (p + 1) * trace.capacity * sizeof(float))
    trace.controls = <float*>allocate(owner, (p + 1) * trace.capacity * sizeof(float))
    trace.luck = <double*>allocate(owner, (p + 1) * sizeof(double))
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
        trace.luck[c] = 0


cdef inline float* row(const Trace* trace, int j) noexcept nogil:
    return trace.x + j * trace.capacity


cdef inline void record_chains(Trace* trace, const Point* point, vmask keep) noexcept nogil:
    """Add the lanes to keep, each to a chain of its own."""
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
    """Add each lane's proposal. One of weight 0 may hold anything, and is kept as 0."""
    cdef vmask counts = less(splat(0), weights)
    cdef int j, at = trace.filled[0]
    for j in range(trace.p + 1):
        (<vfloat*>(row(trace, j) + at))[0] = choose(counts, point.x[j], splat(0))
        (<vfloat*>(trace.controls + j * trace.capacity + at))[0] = controls[j]
    (<vfloat*>(trace.log_likelihood + at))[0] = choose(counts, point.log_likelihood, splat(0))
    (<vfloat*>(trace.weights + at))[0] = weights
    trace.filled[0] += LANES


cdef inline int usable_entries(const Trace* trace) noexcept nogil:
    """All of a single chain's. Of several, as many as give all their halves one length."""
    cdef int c, shortest = trace.filled[0]
    if trace.chains == 1:
        return shortest
    for c in range(1, trace.chains):
        shortest = min(shortest, trace.filled[c])
    return shortest // 2 * 2 * LANES


cdef inline double usable_draws(const Trace* trace) noexcept nogil:
    cdef vfloat total = splat(0)
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        total += (<const vfloat*>trace.weights)[i]
    return lane_sum(total)


cdef inline int first_draw(const Trace* trace) noexcept nogil:
    """The entry that holds it. Sums are taken from there, so that float32 loses less."""
    cdef int i = 0, last = usable_entries(trace) - 1
    cdef float reach = 0.5
    while i < last and trace.weights[i] < reach:
        reach -= trace.weights[i]
        i += 1
    return i


cdef inline Mixing worst_mixing(Trace* trace, int parameters) noexcept nogil:
    """The least ESS and the largest R-hat among the first `parameters` entries of x."""
    cdef Mixing worst = Mixing(INFINITY, 0), one
    cdef WeightedMean mean
    cdef int j, n = usable_entries(trace), first = first_draw(trace)
    trace.plain_ess = INFINITY
    for j in range(parameters):
        if trace.chains == 1:
            mean = weighted_mean(
                row(trace, j), trace.controls + j * trace.capacity, trace.weights, n,
                row(trace, j)[first],
            )
            one, trace.luck[j] = Mixing(mean.ess, mean.rhat), mean.luck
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
    """`as_logarithms` gives the log of the mean of their exponentials."""
    cdef float origin = values[first_draw(trace)]
    cdef vfloat total = splat(0), draws = splat(0), offset, weight
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        offset, weight = (<const vfloat*>values)[i] - origin, (<const vfloat*>trace.weights)[i]
        total += weight * (exponential(offset) - 1.0 if as_logarithms else offset)
        draws += weight
    cdef double mean = lane_sum(total) / lane_sum(draws)
    return origin + (log1p(mean) if as_logarithms else mean)


cdef inline void posterior_means(const Trace* trace, double* out) noexcept nogil:
    """Of x, but with the logs of the means of S0 and σ."""
    cdef int j
    for j in range(trace.p + 1):
        out[j] = mean_of(trace, row(trace, j), j == 0 or j == trace.p) - trace.luck[j]


cdef inline double worth_of_kept(const Trace* trace, int kept) noexcept nogil:
    """The effective share of so many draws from `thin`, which repeats the heavy proposals.

    One that is a strides long is taken a times on average, and the mean square of that number is a
    up to a = 1, then 3a − 2, and from 2 on about a².
    """
    cdef float per_weight = kept / usable_draws(trace)
    cdef vfloat total = splat(0), a
    cdef int i
    for i in range(usable_entries(trace) // LANES):
        a = (<const vfloat*>trace.weights)[i] * per_weight
        total += maximum(maximum(a, 3.0 * a - 2.0), a * a)
    return kept / lane_sum(total)


cdef inline void thin(const Trace* trace, float start, float[:, ::1] out) noexcept nogil:
    """Evenly spaced draws, one chain after another. `start` is in spacings, from 0 to 1."""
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
