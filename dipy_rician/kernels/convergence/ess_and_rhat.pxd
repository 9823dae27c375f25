"""The effective sample size (ESS) and split R-hat of one parameter of Markov chains.

They are defined as in Stan and ArviZ, without the normalisation of ranks. Draw t of chain c is at
the index `t * chains + c`, where `chains` is 1 or LANES.
"""

from libc.math cimport NAN, log10, sqrt

from dipy_rician.kernels.numerics.lanes cimport LANES, lane_sum, splat, vfloat


cdef enum:
    # The longest lag, in draws, whose autocorrelation is computed, which bounds the cost. Longer
    # lags are taken to be as correlated as this one, which errs towards a low ESS.
    MAX_LAG = 2000


cdef struct Mixing:
    double ess
    double rhat


cdef inline vfloat centre_half(
    const vfloat* draws, vfloat* out, int vectors, int chains, float origin
) noexcept nogil:
    """Copy half of the draws to `out`, less each chain's mean. Return those means less `origin`.

    `origin` is any value near the draws, which keeps the sums accurate in float32. A vector of
    zeros follows the copy, for `autocovariance` to read past the end.
    """
    cdef vfloat mean = splat(0)
    cdef int i
    for i in range(vectors):
        mean += draws[i] - origin
    if chains == 1:
        mean = splat(lane_sum(mean) / LANES)
    mean /= splat(vectors)
    for i in range(vectors):
        out[i] = (draws[i] - origin) - mean
    out[vectors] = splat(0)
    return mean


cdef inline double autocovariance(const vfloat* halves, int vectors, int shift) noexcept nogil:
    """Return the autocovariance at one lag, averaged over both centred halves of all chains.

    `shift` is the lag times the number of chains.
    """
    cdef const vfloat* second = halves + vectors + 1
    cdef const vfloat* first_later = <const vfloat*>(<const float*>halves + shift)
    cdef const vfloat* second_later = <const vfloat*>(<const float*>second + shift)
    cdef vfloat a = splat(0), b = splat(0)
    cdef int i
    for i in range(vectors - shift // LANES):
        a += halves[i] * first_later[i]
        b += second[i] * second_later[i]
    return lane_sum(a + b) / (2.0 * vectors * LANES)


cdef inline Mixing mixing(
    const float* draws, int total, int chains, vfloat* scratch
) noexcept nogil:
    """Return the ESS and R-hat of `total` draws, or NaN for both if no chain ever moves.

    `total` must be a multiple of 2·LANES. Each chain is split into halves of n draws. With W the
    mean variance within the halves, B the variance of their means, and cₜ their mean autocovariance
    at lag t (Vehtari et al., 2021),

        V = W (n − 1)/n + B,    R-hat = √(V/W),
        ρₜ = 1 − (W − cₜ)/V,    ESS = total / (1 + 2 Σₜ ρₜ).
    """
    cdef int vectors = total // (2 * LANES), n = total // (2 * chains), lag = 2
    cdef const vfloat* values = <const vfloat*>draws
    cdef vfloat first = centre_half(values, scratch, vectors, chains, draws[0])
    cdef vfloat second = centre_half(
        values + vectors, scratch + vectors + 1, vectors, chains, draws[0]
    )
    cdef vfloat overall = splat(lane_sum(first + second) / (2 * LANES))
    first -= overall
    second -= overall
    cdef double between = lane_sum(first * first + second * second) / LANES
    between *= chains / (2.0 * chains - 1)
    cdef double variance = autocovariance(scratch, vectors, 0)
    cdef double within = variance * n / (n - 1), pooled = variance + between
    cdef Mixing result
    if not (variance > 0 and n > 1):
        result.ess = result.rhat = NAN
        return result
    result.rhat = sqrt(pooled / within)
    if n <= 4:  # too short to show any autocorrelation
        result.ess = chains
        return result

    # Geyer's (1992) initial monotone sequence of autocorrelations, summed in pairs.
    cdef double even = 1, total_pairs = 0
    cdef double pair = 2 - (within - autocovariance(scratch, vectors, chains)) / pooled
    cdef double least = pair
    while lag < n - 2 and pair > 0:
        least = min(least, pair)
        total_pairs += least
        if lag >= MAX_LAG:
            total_pairs += least * (n - lag) / 2
            break
        even = 1 - (within - autocovariance(scratch, vectors, lag * chains)) / pooled
        pair = even + 1 - (within - autocovariance(scratch, vectors, (lag + 1) * chains)) / pooled
        lag += 2
    result.ess = total / max(2 * total_pairs - 1 + max(even, 0.0), 1 / log10(total))
    return result
