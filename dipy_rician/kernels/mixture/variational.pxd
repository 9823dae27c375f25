"""A Gaussian q fitted to the posterior under one component, with a voxel in each lane.

It maximises  E_q[log likelihood + log prior] + entropy  (Opper and Archambeau, 2009), with Fisher's
information for the curvature. Each measurement depends on θ through log Sᵢ = zᵢᵀθ alone, so its
expectation is one-dimensional, and is taken at two nodes: a standard deviation either side.
Unlike the mode, the centre of q follows the posterior's mean, and σ gets its degrees of freedom.

q shapes proposals, and stands for the posterior while a prior is learned. No draw depends on how
good it is.
"""

from dipy_rician.kernels.density.design cimport apparent_covariance
from dipy_rician.kernels.density.posterior cimport full_score
from dipy_rician.kernels.density.prior cimport (
    add_prior_precision, gaussian_log_prior, local_prior, noise_precision,
)
from dipy_rician.kernels.density.rice cimport (
    information_terms, pack_information, predict, rice_likelihood,
)
from dipy_rician.kernels.density.target cimport Point, Target, new_point
from dipy_rician.kernels.numerics.lanes cimport (
    absolute, clear, clip, copy, every_lane, exponential, indicator, less, logarithm, maximum,
    minimum, new_lanes, reciprocal, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, cholesky, diagonal, dot, invert, log_determinant, multiply, new_factor, new_matrix,
    packed, solve, triangle,
)
from dipy_rician.kernels.numerics.truncated_normal cimport Truncation, truncation


cdef extern from *:
    # Nodes further out in log S would let one measurement under the floor dictate the step.
    const float MAX_SPREAD "1.5f"
    # Wide nodes raise the information, which narrows the next ones, so they go only part way:
    # 1 / (1 + this × the spread).
    const float SPREAD_DAMPING "0.5f"
    # The gain that a step promises is counted up to this: beyond, the promise is not reliable.
    const float MAX_PROMISED_GAIN "2.0f"
    # The secant rule goes back too far where the slope grows exponentially.
    const float MAX_RETREAT "0.85f"
    # A bound leaves at least this share of a variance, which float32 can still factor.
    const float LEAST_CUT_VARIANCE "1e-3f"


cdef struct Variational:
    Point centre
    vfloat* spreads         # the sd of each log S, given σ
    vfloat* covariance      # of x[:size], packed
    vfloat log_evidence     # but for the component's height, and a constant
    vfloat gain             # that the last step promised
    vfloat reach            # the largest entry of that step
    int bounded             # an entry of θ that must be above 0, or 0 for none
    vfloat push             # what that bound adds to the entry's score

    Matrix forms            # row i is zᵢzᵢᵀ, packed
    vfloat* factor
    vfloat* step
    # The means over both nodes of what t.slopes and `information_terms` hold at each.
    vfloat* slopes
    vfloat* on_signal
    vfloat* on_both
    vfloat on_sigma


cdef inline Variational new_variational(list owner, const Target* t, object problem, bint bound):
    cdef Variational q
    q.bounded = problem.constraint.bounded if bound else 0
    q.centre = new_point(owner, t.p)
    q.spreads = new_lanes(owner, t.m)
    q.covariance = new_factor(owner, t.p + 1)
    q.log_evidence = q.gain = q.reach = q.on_sigma = q.push = splat(0)
    q.forms = new_matrix(owner, problem.products.T)
    q.factor = new_factor(owner, t.p + 1)
    q.step = new_lanes(owner, t.p + 1)
    q.slopes = new_lanes(owner, t.m)
    q.on_signal = new_lanes(owner, t.m)
    q.on_both = new_lanes(owner, t.m)
    return q


cdef inline vmask is_moderate(const vfloat* values, int n) noexcept nogil:
    cdef vmask fine = every_lane(True)
    cdef int j
    for j in range(n):
        fine &= less(splat(-1e30), values[j]) & less(values[j], splat(1e30))
    return fine


cdef inline void average_over_nodes(Target* t, Variational* q) noexcept nogil:
    """Give the centre the expected log likelihood and score, and q the expected information."""
    cdef vfloat log_likelihood = splat(0), sigma_score = splat(0)
    cdef int i, node
    clear(q.slopes, t.m)
    clear(q.on_signal, t.m)
    clear(q.on_both, t.m)
    q.on_sigma = splat(0)
    predict(t, q.centre.x)
    for node in range(-1, 2, 2):
        for i in range(t.m):
            t.signal[i] = t.present[i] * t.expected[i] * exponential(<float>node * q.spreads[i])
        rice_likelihood(t, &q.centre, True)
        log_likelihood += 0.5 * q.centre.log_likelihood
        sigma_score += 0.5 * q.centre.score[t.p]
        for i in range(t.m):
            q.slopes[i] += 0.5 * t.slopes[i]
        q.on_sigma += 0.5 * information_terms(t, &q.centre)
        for i in range(t.m):
            q.on_signal[i] += 0.5 * t.work[i]
            q.on_both[i] += 0.5 * t.slopes[i]
    q.centre.log_likelihood, q.centre.score[t.p] = log_likelihood, sigma_score
    copy(q.slopes, t.slopes, t.m)
    local_prior(t, &q.centre, True)


cdef inline vfloat solve_step(Target* t, Variational* q) noexcept nogil:
    """Factor the precision, and set the step of Fisher scoring. Returns the gain that it promises.
    """
    cdef int j
    copy(q.on_signal, t.work, t.m)
    copy(q.on_both, t.slopes, t.m)
    pack_information(t, q.on_sigma + noise_precision(t, q.centre.x[t.p]), q.factor)
    add_prior_precision(t, q.factor, t.size)
    cholesky(q.factor, t.size)
    for j in range(t.size):
        q.step[j] = t.column[j] = full_score(t, &q.centre, j)
    solve(q.factor, q.step, t.size)
    return 0.5 * dot(t.column, q.step, t.size)


cdef inline vfloat respect_bound(Target* t, Variational* q) noexcept nogil:
    """Give the step's end, and the covariance, the moments of q's part that meets the bound.

    Returns the log of that part's mass. Clobbers: t.column.
    """
    cdef int i, j, b = q.bounded
    cdef vfloat inverse_sd = reciprocal(square_root(q.covariance[diagonal(b)]))
    cdef Truncation cut = truncation((q.centre.x[b] + q.step[b]) * inverse_sd)
    cdef vfloat lost = 1.0 - maximum(cut.variance, splat(LEAST_CUT_VARIANCE))
    q.push = cut.shift * inverse_sd
    for i in range(t.size):
        t.column[i] = q.covariance[packed(i, b)] * inverse_sd
        q.step[i] += cut.shift * t.column[i]
    for i in range(t.size):
        for j in range(i + 1):
            q.covariance[triangle(i) + j] -= lost * t.column[i] * t.column[j]
    return cut.log_mass


cdef inline vfloat slope_along_step(const Target* t, const Variational* q) noexcept nogil:
    cdef vfloat total = q.push * q.step[q.bounded]
    cdef int j
    for j in range(t.size):
        total += full_score(t, &q.centre, j) * q.step[j]
    return total


cdef inline void take_step(Target* t, Variational* q) noexcept nogil:
    """Move the centre, by at most 1 in any entry of θ, and back by the secant rule if too far.

    Under the noise floor Fisher's information can be far below the curvature, and full steps
    would swing to and fro.
    """
    cdef int j
    q.reach = splat(0)
    for j in range(t.p):
        q.reach = maximum(q.reach, absolute(q.step[j]))
    if t.size > t.p:  # this would be exact if the noise were Gaussian
        q.step[t.p] = 0.5 * logarithm(clip(1.0 + 2.0 * q.step[t.p], 0.3, 1e3))
    for j in range(t.size):
        q.step[j] /= maximum(q.reach, splat(1))
    cdef vfloat before = maximum(slope_along_step(t, q), splat(1e-10))
    for j in range(t.size):
        q.centre.x[j] += q.step[j]
    average_over_nodes(t, q)
    cdef vfloat beyond = maximum(-slope_along_step(t, q), splat(0))
    cdef vfloat back = minimum(beyond / (before + beyond), splat(MAX_RETREAT))
    for j in range(t.size):
        q.centre.x[j] -= back * q.step[j]


cdef inline void update_spreads(Target* t, Variational* q) noexcept nogil:
    """Towards √(zᵢᵀ Σ zᵢ), for the covariance Σ of θ given σ.

    Clobbers: t.work.
    """
    cdef const vfloat* with_sigma = q.covariance + triangle(t.p)
    cdef vfloat inverse = reciprocal(with_sigma[t.p]) if t.size > t.p else splat(0), entry, spread
    cdef int i, j
    for i in range(t.p):
        for j in range(i + 1):
            entry = q.covariance[triangle(i) + j]
            if t.size > t.p:
                entry -= with_sigma[i] * with_sigma[j] * inverse
            q.factor[triangle(i) + j] = entry
    apparent_covariance(t, q.factor)
    for i in range(t.p):
        for j in range(i):
            q.factor[triangle(i) + j] *= 2.0
    multiply(&q.forms, q.factor, t.work)
    for i in range(t.m):
        spread = minimum(square_root(maximum(t.work[i], splat(0))), splat(MAX_SPREAD))
        q.spreads[i] += (spread - q.spreads[i]) / (1.0 + SPREAD_DAMPING * spread)


cdef inline void improve(Target* t, Variational* q) noexcept nogil:
    """One step from the present `centre.x` and `spreads`, under the target's Gaussian prior."""
    cdef vfloat fitted = splat(0), worth, left
    cdef int i
    average_over_nodes(t, q)
    # tr(information · Σ) counts the parameters that the data determine, and not the prior.
    for i in range(t.m):
        fitted += q.on_signal[i] * q.spreads[i] * q.spreads[i]
    q.gain = solve_step(t, q)
    if t.size > t.p:
        # With θ summed out, σ has that many fewer degrees of freedom.
        worth = t.count + 0.5 * noise_precision(t, q.centre.x[t.p])  # in measurements
        left = square_root(maximum(worth - fitted, splat(1)) / worth)
        q.factor[diagonal(t.p)] *= left
        q.factor[triangle(t.size) + t.p] /= left
    invert(q.factor, q.covariance, t.column, t.size)
    if q.bounded:
        q.gain += respect_bound(t, q)
    q.log_evidence = (
        q.centre.log_likelihood + q.centre.log_prior + gaussian_log_prior(t, q.centre.x)
        + 0.5 * fitted - log_determinant(q.factor, t.size)
        + minimum(q.gain, splat(MAX_PROMISED_GAIN))
    )
    if t.size > t.p:
        # Without spreads, σ would lose the degrees of freedom that the start has given it.
        q.step[t.p] *= indicator(less(splat(0), fitted))
    take_step(t, q)
    update_spreads(t, q)
