"""The draws of one voxel, kept until it has converged, and their summaries."""

from libc.math cimport INFINITY, isnan, log1p

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing, mixing, mixing_of_runs
from dipy_rician.kernels.density.target cimport Point
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, exponential, lane, lane_holds, lane_sum, permute, splat, vfloat, vmask,
)


cdef struct Trace:
    int p
    size_t capacity         # of a row, in draws
    int chains              # 1 for independent proposals, or else one a lane
    int filled[LANES]       # draws of each chain; they differ when draws are filtered
    float* x                # a row for each entry of θ, and one for log σ
    float* log_likelihood
    float* run_lengths      # of a single chain: for each draw, how many copies of it there are
    vfloat* scratch


cdef inline Trace new_trace(list owner, int p, size_t draws):
    cdef Trace trace
    trace.p = p
    trace.capacity = (draws // LANES + 5) * LANES
    trace.x = <float*>allocate(owner, (p + 1) * trace.capacity * sizeof(float))
    trace.log_likelihood = <float*>allocate(owner, trace.capacity * sizeof(float))
    trace.run_lengths = <float*>allocate(owner, trace.capacity * sizeof(float))
    trace.scratch = <vfloat*>allocate(owner, (trace.capacity + 2 * LANES) * sizeof(float))
    restart_trace(&trace, 1)
    return trace


cdef inline void restart_trace(Trace* trace, int chains) noexcept nogil:
    cdef int c
    trace.chains = chains
    for c in range(LANES):
        trace.filled[c] = 0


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
            trace.filled[c] += 1


cdef inline int room(const Trace* trace) noexcept nogil:
    """How many more draws a single chain can record. Whole vectors are written."""
    return trace.capacity - LANES - trace.filled[0]


cdef inline void record_draws(
    Trace* trace, const Point* point, vfloat copies, const int* lanes, int n
) noexcept nogil:
    """Add to a single chain the first `n` of the LANES `lanes`."""
    cdef int j, at = trace.filled[0]
    for j in range(trace.p + 1):
        (<vfloat*>(row(trace, j) + at))[0] = permute(point.x[j], lanes)
    (<vfloat*>(trace.log_likelihood + at))[0] = permute(point.log_likelihood, lanes)
    (<vfloat*>(trace.run_lengths + at))[0] = permute(copies, lanes)
    trace.filled[0] += n


cdef inline void record_copies(Trace* trace, const Point* point, vfloat copies) noexcept nogil:
    """Add to a single chain so many copies of each lane, as far as there is room."""
    cdef int lanes[2 * LANES]
    cdef int c, i, left, taken, n = 0
    for i in range(2 * LANES):
        lanes[i] = 0
    for c in range(LANES):
        left = min(<int>lane(copies, c), room(trace) - n)
        while True:
            for i in range(LANES):  # more than are needed, which takes one instruction
                lanes[n + i] = c
            taken = min(left, LANES - n)
            n, left = n + taken, left - taken
            if n < LANES:
                break
            record_draws(trace, point, copies, lanes, n)
            n = 0
    record_draws(trace, point, copies, lanes, n)


cdef inline int usable_draws(const Trace* trace) noexcept nogil:
    """As many as give all chains one length, and both halves whole vectors."""
    cdef int c, shortest = trace.filled[0]
    for c in range(1, trace.chains):
        shortest = min(shortest, trace.filled[c])
    return shortest * trace.chains // (2 * LANES) * (2 * LANES)


cdef inline Mixing worst_mixing(Trace* trace, int parameters) noexcept nogil:
    """The least ESS and the largest R-hat among the first `parameters` entries of x."""
    cdef Mixing worst = Mixing(INFINITY, 0), one
    cdef int j
    for j in range(parameters):
        if trace.chains == 1:
            one = mixing_of_runs(row(trace, j), trace.run_lengths, usable_draws(trace))
        else:
            one = mixing(row(trace, j), usable_draws(trace), trace.chains, trace.scratch)
        if isnan(one.rhat):
            return one
        worst = Mixing(min(worst.ess, one.ess), max(worst.rhat, one.rhat))
    return worst


cdef inline double mean_of(const Trace* trace, const float* draws) noexcept nogil:
    cdef vfloat total = splat(0)
    cdef int i, n = usable_draws(trace)
    for i in range(n // LANES):
        total += (<const vfloat*>draws)[i] - draws[0]
    return draws[0] + lane_sum(total) / n


cdef inline double log_mean_exp(const Trace* trace, const float* draws) noexcept nogil:
    cdef vfloat total = splat(0)
    cdef int i, n = usable_draws(trace)
    for i in range(n // LANES):
        total += exponential((<const vfloat*>draws)[i] - draws[0]) - 1.0
    return draws[0] + log1p(lane_sum(total) / n)


cdef inline void posterior_means(const Trace* trace, double* out) noexcept nogil:
    """Of x, but with the logs of the means of S0 and σ."""
    cdef int j
    for j in range(1, trace.p):
        out[j] = mean_of(trace, row(trace, j))
    out[0] = log_mean_exp(trace, row(trace, 0))
    out[trace.p] = log_mean_exp(trace, row(trace, trace.p))


cdef inline void thin(const Trace* trace, float[:, ::1] out) noexcept nogil:
    """Evenly spaced draws, one chain after another."""
    cdef long total = usable_draws(trace), length = total // trace.chains, i, place
    cdef int j
    for i in range(out.shape[0]):
        place = (2 * i + 1) * total // (2 * out.shape[0])
        for j in range(trace.p + 1):
            out[i, j] = row(trace, j)[place % length * trace.chains + place // length]
