"""The base density of a proposal: a mixture of Gaussians, which pilot runs refit.

Its draws are *offsets*, which a proposal maps to points; see contract.pxd. Its Gaussians are called
*parts*, to tell them from the components of a mixture prior. Each part has a wider copy, which
keeps the importance weights small in the tails (a defensive mixture). With the parts' shares sₖ,
means mₖ and covariances Cₖ,

    q = Σₖ sₖ ((1 − wide_share) N(mₖ, Cₖ) + wide_share N(mₖ, widening² Cₖ)).

It usually starts with one part, and is split if the posterior is too skewed for that. Its log
densities all lack the same power of 2π.
"""

from libc.math cimport log, sqrt

from dipy_rician.kernels.numerics.gaussian cimport (
    BATCH, Gaussian, forget_draws, new_gaussian, observe, refit, set_gaussian,
)
from dipy_rician.kernels.numerics.lanes cimport (
    CHOICES, LANES, choose, clear, copy, exponential, indicator, lane, lane_sum, less, logarithm,
    maximum, new_lanes, pick, reciprocal, set_lane, splat, square_root, to_indices, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, dot, log_determinant, multiply_lower, set_entry, solve_lower, triangle,
    zero_lower_matrix,
)
from dipy_rician.kernels.numerics.rng cimport Generator, categorical, normals, uniform


cdef enum:
    # The number of parts that there is room for, at most CHOICES. noise_floor.pxd uses them all.
    MAX_PARTS = 8
    # Parts after `split`: the old one, and one on either side.
    SPLIT_INTO = 3
    # Steps of EM in each refit of several parts. Each step is a pass over the pilot run.
    EM_STEPS = 2

cdef extern from *:
    # The wide copies' share of the draws at first. They guard the tails, but most of their draws
    # get little weight.
    const float FIRST_WIDE_SHARE "0.2f"
    # Their share once a pilot run has found the proposal poor.
    const float LATER_WIDE_SHARE "0.3f"
    # A copy's standard deviations are 1 + this / √size times its part's. The draws of a Gaussian
    # lie in a shell whose relative thickness falls as 1/√size, so the two shells overlap alike in
    # any dimension.
    const double WIDENING "1.1"
    # `split` puts one new part this many standard deviations lower in mean diffusivity.
    const float LOWER_SHIFT "1.0f"
    # It puts the other this many higher, where the tail is longer.
    const float UPPER_SHIFT "1.5f"
    # The three parts' shares of the draws. Like the shifts, they are only where EM starts.
    const float MIDDLE_SHARE "0.4f"
    const float LOWER_SHARE "0.35f"
    const float UPPER_SHARE "0.25f"
    # Added to each part's share in a refit, so that no part dies of one unlucky pilot run.
    const double EXTRA_SHARE "0.05"


cdef struct BaseDensity:
    int size                # entries of an offset
    int n_parts             # in use: 1, SPLIT_INTO or MAX_PARTS
    bint standard           # whether the only part is still N(0, I), which saves a matrix product
    Gaussian parts[MAX_PARTS]
    float shares[MAX_PARTS]  # the probability of drawing from each part or its wide copy
    float wide_share        # the probability of then drawing from the copy
    float widening          # a copy's standard deviations over its part's

    # Derived from the above by `set_tails`.
    float* means            # for each entry of the parts' means, a table for `pick`
    float* factors          # the same for their packed Cholesky factors
    Matrix inverses[MAX_PARTS]  # the inverses of those factors, in the layout for fast products
    float log_wide_constants[MAX_PARTS]  # the log of each copy's term of q, at its mean
    float log_odds          # the log of a part's term of q over its copy's, at their mean

    # Left by the last evaluation of the density, on a common arbitrary scale.
    vfloat densities[MAX_PARTS]  # each part's term of q, with its copy's
    vfloat total_density    # their sum
    vfloat narrow_density   # that sum without the copies

    vfloat* noise           # scratch
    vfloat* product         # scratch


cdef inline BaseDensity new_base_density(list owner, int size):
    cdef BaseDensity q
    cdef int k
    q.size = size
    q.n_parts, q.standard = 1, False
    for k in range(MAX_PARTS):
        q.parts[k] = new_gaussian(owner, size)
        q.inverses[k] = zero_lower_matrix(owner, size)
    q.means = <float*>new_lanes(owner, size * CHOICES // LANES + 1)
    q.factors = <float*>new_lanes(owner, triangle(size) * CHOICES // LANES + 1)
    q.widening = 1 + WIDENING / sqrt(size)
    q.noise = new_lanes(owner, size)
    q.product = new_lanes(owner, size)
    return q


cdef inline void tabulate(BaseDensity* q, int k) noexcept nogil:
    """Enter part k in the derived tables. Each lane solves for one column of the inverse."""
    cdef const vfloat* factor = q.parts[k].factor
    cdef int block, first, i, j
    for j in range(triangle(q.size)):
        q.factors[j * CHOICES + k] = lane(factor[j], 0)
    for j in range(q.size):
        q.means[j * CHOICES + k] = lane(q.parts[k].mean[j], 0)
    for block in range((q.size + LANES - 1) // LANES):
        first = block * LANES
        clear(q.noise, q.size)
        for j in range(first, min(first + LANES, q.size)):
            set_lane(&q.noise[j], j - first, 1)
        solve_lower(factor, q.noise, q.size)
        for j in range(first, min(first + LANES, q.size)):
            for i in range(j, q.size):
                set_entry(&q.inverses[k], i, j, lane(q.noise[i], j - first))


cdef inline void set_tails(BaseDensity* q, float wide_share) noexcept nogil:
    """Give the wide copies this share of the draws, and update the derived tables.

    Call it after every change to the parts or their shares.
    """
    cdef int k
    q.wide_share = wide_share
    q.log_odds = log((1 - wide_share) / wide_share) + q.size * log(q.widening)
    for k in range(q.n_parts):
        tabulate(q, k)
        q.log_wide_constants[k] = log(q.shares[k] * wide_share) - q.size * log(q.widening)
        q.log_wide_constants[k] -= lane(log_determinant(q.parts[k].factor, q.size), 0)


cdef inline void set_one_gaussian(
    BaseDensity* q, const vfloat* precision, bint sigma_is_skewed
) noexcept nogil:
    """Start again from one part, with this packed precision matrix and the mean 0.

    With `sigma_is_skewed`, the last entry is log σ, whose mean lies above its mode by about its
    variance. The mean is moved there, and the other entries follow by their regression on it.
    """
    cdef const vfloat* factor = q.parts[0].factor
    cdef int j
    q.n_parts, q.standard = 1, False
    q.shares[0] = 1
    clear(q.noise, q.size)
    set_gaussian(&q.parts[0], q.noise, precision)
    for j in range(q.size if sigma_is_skewed else 0):
        q.parts[0].mean[j] = dot(factor + triangle(q.size - 1), factor + triangle(j), j + 1)
    set_tails(q, FIRST_WIDE_SHARE)


cdef inline void split(BaseDensity* q) noexcept nogil:
    """Turn one part into three, in a row along the mean diffusivity, which has the long tail.

    The other entries of the new means follow by their regression on the mean diffusivity.
    """
    cdef Gaussian* whole = &q.parts[0]
    cdef vfloat* mean_diffusivity = whole.factor + triangle(1)
    cdef vfloat spread = square_root(dot(mean_diffusivity, mean_diffusivity, 2)), step
    cdef int j, k
    for k in range(1, SPLIT_INTO):
        copy(whole.factor, q.parts[k].factor, triangle(q.size) + q.size)
        forget_draws(&q.parts[k])
    for j in range(q.size):
        step = dot(whole.factor + triangle(j), mean_diffusivity, min(j + 1, 2)) / spread
        q.parts[1].mean[j] = whole.mean[j] - LOWER_SHIFT * step
        q.parts[2].mean[j] = whole.mean[j] + UPPER_SHIFT * step
    q.n_parts, q.standard = SPLIT_INTO, False
    q.shares[0], q.shares[1], q.shares[2] = MIDDLE_SHARE, LOWER_SHARE, UPPER_SHARE
    set_tails(q, q.wide_share)


cdef inline vfloat log_density_at_distances(BaseDensity* q, const vfloat* squares) noexcept nogil:
    """Return log q, given the squared Mahalanobis distance from each part's mean."""
    cdef float wide = -0.5 / (q.widening * q.widening)
    cdef vfloat top = splat(-1e30), total = splat(0), height, narrow
    cdef int k
    q.narrow_density = splat(0)
    for k in range(q.n_parts):
        top = maximum(top, q.log_wide_constants[k] + wide * squares[k])
    for k in range(q.n_parts):
        height = q.log_wide_constants[k] - top
        narrow = exponential(height + q.log_odds - 0.5 * squares[k])
        q.densities[k] = narrow + exponential(height + wide * squares[k])
        total += q.densities[k]
        q.narrow_density += narrow
    q.total_density = total
    return top + logarithm(total)


cdef inline vfloat log_base_density(BaseDensity* q, const vfloat* offsets) noexcept nogil:
    """Return log q at these offsets."""
    cdef vfloat squares[MAX_PARTS]
    cdef vfloat* centred = q.noise
    cdef const vfloat* mean
    cdef int j, k, size = q.size
    for k in range(q.n_parts):
        mean = q.parts[k].mean
        for j in range(size):
            centred[j] = offsets[j] - mean[j]
        multiply_lower(&q.inverses[k], centred, q.product)
        squares[k] = dot(q.product, q.product, size)
    return log_density_at_distances(q, squares)


cdef inline vfloat draw_offsets(BaseDensity* q, Generator* rng, vfloat* out) noexcept nogil:
    """Draw offsets into `out`, and return their log q."""
    cdef vfloat scale = choose(less(uniform(rng), splat(q.wide_share)), splat(q.widening), splat(1))
    cdef vmask part = to_indices(categorical(rng, q.shares, q.n_parts))
    cdef const float* factor = q.factors
    cdef vfloat* noise = q.noise
    cdef vfloat deviation, squares
    cdef int i, j, size = q.size
    normals(rng, noise, size)
    for i in range(size):
        deviation = noise[i] if q.standard else splat(0)
        for j in range(0 if q.standard else i + 1):
            deviation += pick(factor, part) * noise[j]
            factor += CHOICES
        out[i] = pick(q.means + i * CHOICES, part) + scale * deviation
    if q.n_parts > 1:
        return log_base_density(q, out)
    squares = scale * scale * dot(q.noise, q.noise, size)
    return log_density_at_distances(q, &squares)


cdef inline vfloat weight_without_copies(const BaseDensity* q) noexcept nogil:
    """Return the importance weight of the last draws, if the target were q without its wide copies.

    That density has the same mean as q, and is usually closer to the posterior.
    """
    return q.narrow_density / (q.total_density * (<float>1 - q.wide_share))


cdef inline void mean_offsets(const BaseDensity* q, vfloat* out) noexcept nogil:
    """Set `out` to the mean of q."""
    cdef int j, k
    clear(out, q.size)
    for k in range(q.n_parts):
        for j in range(q.size):
            out[j] += q.shares[k] * q.parts[k].mean[j]


cdef inline void refit_base_density(
    BaseDensity* q, const vfloat* offsets, const vfloat* weights, int rounds, float ess,
    float old_fit_draws,
) noexcept nogil:
    """Refit the parts by one step of expectation maximisation (EM) on a pilot run's offsets.

    `rounds` must be a multiple of BATCH, and `ess` is the effective sample size of the weights. The
    result is shrunk towards the old fit, which counts as `old_fit_draws` draws for a mean, and as
    `size` times that for a covariance.
    """
    cdef float total = 0, own
    cdef vfloat parts[MAX_PARTS][BATCH]
    cdef vfloat scale
    cdef int batch, i, b, k
    q.standard = False
    for batch in range(rounds // BATCH):
        i = batch * BATCH
        for b in range(BATCH):
            parts[0][b] = weights[i + b]
            if q.n_parts > 1:
                log_base_density(q, offsets + (i + b) * q.size)
                scale = weights[i + b] * reciprocal(q.total_density)
                for k in range(q.n_parts):
                    parts[k][b] = scale * q.densities[k]
        for k in range(q.n_parts):
            observe(&q.parts[k], offsets + i * q.size, parts[k])
    for k in range(q.n_parts):
        total += lane_sum(q.parts[k].weight)
    for k in range(q.n_parts):
        own = lane_sum(q.parts[k].weight) / total
        q.shares[k] = (own + EXTRA_SHARE) / (1 + EXTRA_SHARE * q.n_parts)
        own *= ess
        refit(&q.parts[k], own / (own + old_fit_draws), own / (own + q.size * old_fit_draws))
    set_tails(q, q.wide_share)
