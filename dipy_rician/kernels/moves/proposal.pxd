"""The importance sampler's proposal: a mixture of Gaussians.

It starts as the Laplace approximation alone. Pilot runs refit it by importance sampling, and
split it if the posterior is too skewed for one Gaussian; near the noise floor it starts from
floor_proposal.pxd instead. Each component has a wide copy for the tails. The mixture is of offsets
from the mode; transform.pxd turns those into points.
"""

from libc.math cimport log, sqrt

from dipy_rician.kernels.numerics.gaussian cimport (
    BATCH, Gaussian, forget_draws, new_gaussian, observe, refit, set_gaussian,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, choose, clear, copy, every_lane, exponential, lane, lane_sum, less, logarithm, maximum,
    new_lanes, reciprocal, set_lane, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, dot, log_determinant, multiply_lower, set_entry, solve_lower, triangle, zero_matrix,
)
from dipy_rician.kernels.numerics.rng cimport Generator, normals, uniform


cdef enum:
    COMPONENTS = 8          # at most, as at the noise floor
    SPLIT_INTO = 3

cdef extern from *:
    # The wide copies' share of the draws, at first and once a pilot run has found the proposal
    # poor. They bound the weights in the tails, at the cost of proposals that count for little.
    const float FIRST_WIDE_SHARE "0.2f"
    const float LATER_WIDE_SHARE "0.3f"
    # A copy is wider by this over √size. A Gaussian's draws lie in a shell whose relative
    # thickness falls as 1/√size, so the two shells overlap alike at any size.
    const double WIDENING "1.1"
    # `split` puts new components this many standard deviations down and up the mean diffusivity,
    # with these shares. They are only where EM starts.
    const float LOWER_SHIFT "1.0f"
    const float UPPER_SHIFT "1.5f"
    const float MIDDLE_SHARE "0.4f"
    const float LOWER_SHARE "0.35f"
    const float UPPER_SHARE "0.25f"
    # Added to each share in a refit, so that no component dies of one unlucky pilot run.
    const double EXTRA_SHARE "0.05"


cdef struct Proposal:
    int size
    int used                # 1, SPLIT_INTO or COMPONENTS
    bint standard           # still one Gaussian of mean 0 and unit covariance
    Gaussian parts[COMPONENTS]
    Matrix factors[COMPONENTS]  # of the parts, and their inverses, in the form that is quickest
    Matrix inverses[COMPONENTS]
    float shares[COMPONENTS]
    float wide_share
    float widening
    # Logs of each wide copy's share and normalising constant, and of the odds against it.
    float log_heights[COMPONENTS]
    float log_odds
    vfloat densities[COMPONENTS]  # each component's in the last `log_mixture`, over a common scale
    vfloat all_densities
    vfloat* noise
    vfloat* product


cdef inline Proposal new_proposal(list owner, int size):
    cdef Proposal q
    cdef int k
    q.size = size
    q.used, q.standard = 1, False
    for k in range(COMPONENTS):
        q.parts[k] = new_gaussian(owner, size)
        q.factors[k] = zero_matrix(owner, size, size)
        q.inverses[k] = zero_matrix(owner, size, size)
    q.widening = 1 + WIDENING / sqrt(size)
    q.noise = new_lanes(owner, size)
    q.product = new_lanes(owner, size)
    return q


cdef inline void tabulate(Proposal* q, int k) noexcept nogil:
    """Copy and invert the factor of part k. A lane solves for a column of the inverse."""
    cdef const vfloat* factor = q.parts[k].factor
    cdef int block, first, i, j
    for block in range((q.size + LANES - 1) // LANES):
        first = block * LANES
        clear(q.noise, q.size)
        for j in range(first, min(first + LANES, q.size)):
            set_lane(&q.noise[j], j - first, 1)
        solve_lower(factor, q.noise, q.size)
        for j in range(first, min(first + LANES, q.size)):
            for i in range(j, q.size):
                set_entry(&q.factors[k], i, j, lane(factor[triangle(i) + j], 0))
                set_entry(&q.inverses[k], i, j, lane(q.noise[i], j - first))


cdef inline void set_tails(Proposal* q, float wide_share) noexcept nogil:
    """Give the wide copies this share. Every change of the parts or their shares ends with this."""
    cdef int k
    q.wide_share = wide_share
    q.log_odds = log((1 - wide_share) / wide_share) + q.size * log(q.widening)
    for k in range(q.used):
        tabulate(q, k)
        q.log_heights[k] = log(q.shares[k] * wide_share) - q.size * log(q.widening)
        q.log_heights[k] -= lane(log_determinant(q.parts[k].factor, q.size), 0)


cdef inline void set_laplace(Proposal* q, const vfloat* information) noexcept nogil:
    q.used = 1
    q.shares[0] = 1
    clear(q.noise, q.size)
    set_gaussian(&q.parts[0], q.noise, information)
    set_tails(q, FIRST_WIDE_SHARE)


cdef inline void split(Proposal* q) noexcept nogil:
    """Three components in a row, along the mean diffusivity: the direction of the long tail."""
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
    q.used, q.standard = SPLIT_INTO, False
    q.shares[0], q.shares[1], q.shares[2] = MIDDLE_SHARE, LOWER_SHARE, UPPER_SHARE
    set_tails(q, q.wide_share)


cdef inline vfloat log_density(Proposal* q, const vfloat* squares) noexcept nogil:
    """At these squared distances from the components' means, but for the powers of 2π:

        q = Σₖ shareₖ ((1 − wide_share) N(mₖ, Cₖ) + wide_share N(mₖ, widening² Cₖ)).
    """
    cdef float wide = -0.5 / (q.widening * q.widening)
    cdef vfloat top = splat(-1e30), total = splat(0), height
    cdef int k
    for k in range(q.used):
        top = maximum(top, q.log_heights[k] + wide * squares[k])
    for k in range(q.used):
        height = q.log_heights[k] - top
        q.densities[k] = (
            exponential(height + wide * squares[k])
            + exponential(height + q.log_odds - 0.5 * squares[k])
        )
        total += q.densities[k]
    q.all_densities = total
    return top + logarithm(total)


cdef inline vfloat log_mixture(Proposal* q, const vfloat* offsets) noexcept nogil:
    """The `log_density` of any offsets."""
    cdef vfloat squares[COMPONENTS]
    cdef vfloat* centred = q.noise
    cdef const vfloat* mean
    cdef int j, k, size = q.size
    for k in range(q.used):
        mean = q.parts[k].mean
        for j in range(size):
            centred[j] = offsets[j] - mean[j]
        multiply_lower(&q.inverses[k], centred, q.product)
        squares[k] = dot(q.product, q.product, size)
    return log_density(q, squares)


cdef inline vfloat draw_offsets(Proposal* q, Generator* rng, vfloat* out) noexcept nogil:
    """Returns the `log_density` of the draw."""
    cdef vfloat scale = choose(less(uniform(rng), splat(q.wide_share)), splat(q.widening), splat(1))
    cdef vfloat pick = uniform(rng) if q.used > 1 else splat(0), squares
    cdef vmask chosen = every_lane(True)
    cdef vfloat* product = q.noise if q.standard else q.product
    cdef const vfloat* mean
    cdef int j, k, size = q.size
    normals(rng, q.noise, size)
    for k in range(q.used):
        mean = q.parts[k].mean
        if not q.standard:
            multiply_lower(&q.factors[k], q.noise, product)
        for j in range(size):
            out[j] = choose(chosen, mean[j] + scale * product[j], out[j])
        pick -= q.shares[k]
        chosen = less(splat(0), pick)
    if q.used > 1:
        return log_mixture(q, out)
    squares = scale * scale * dot(q.noise, q.noise, size)
    return log_density(q, &squares)


cdef inline void mean_offsets(const Proposal* q, vfloat* out) noexcept nogil:
    cdef int j, k
    clear(out, q.size)
    for k in range(q.used):
        for j in range(q.size):
            out[j] += q.shares[k] * q.parts[k].mean[j]


cdef inline void refit_proposal(
    Proposal* q, const vfloat* offsets, const vfloat* weights, int rounds, float effective,
    float old_fit_draws,
) noexcept nogil:
    """A step of EM on weighted draws, which are worth `effective` equal ones.

    `rounds` is a multiple of BATCH. The present fit counts as `old_fit_draws` for a mean, and
    `size` times that for a covariance.
    """
    cdef float total = 0, own
    cdef vfloat parts[COMPONENTS][BATCH]
    cdef vfloat scale
    cdef int batch, i, b, k
    q.standard = False
    for batch in range(rounds // BATCH):
        i = batch * BATCH
        for b in range(BATCH):
            parts[0][b] = weights[i + b]
            if q.used > 1:
                log_mixture(q, offsets + (i + b) * q.size)
                scale = weights[i + b] * reciprocal(q.all_densities)
                for k in range(q.used):
                    parts[k][b] = scale * q.densities[k]
        for k in range(q.used):
            observe(&q.parts[k], offsets + i * q.size, parts[k])
    for k in range(q.used):
        total += lane_sum(q.parts[k].weight)
    for k in range(q.used):
        own = lane_sum(q.parts[k].weight) / total
        q.shares[k] = (own + EXTRA_SHARE) / (1 + EXTRA_SHARE * q.used)
        own *= effective
        refit(&q.parts[k], own / (own + old_fit_draws), own / (own + q.size * old_fit_draws))
    set_tails(q, q.wide_share)
