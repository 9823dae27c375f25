"""A voxel's posterior under a mixture prior, approximated by one Gaussian for each component."""

from libc.math cimport exp, log

from dipy_rician.kernels.density.positivity cimport REJECT, read_positivity
from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.mixture.prior cimport Mixture, new_table, select_components
from dipy_rician.kernels.mixture.variational cimport (
    Variational, improve, is_moderate, new_variational,
)
from dipy_rician.kernels.numerics.gaussian cimport Gaussian
from dipy_rician.kernels.numerics.lanes cimport (
    CHOICES, any_lane, choose, clear, clip, copy, copy_where, every_lane, exponential, indicator,
    lane, less, maximum, new_lanes, pick, reciprocal, splat, to_indices, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    cholesky, diagonal, dot, log_determinant, packed, triangle,
)
from dipy_rician.kernels.numerics.rng cimport Generator, uniform


cdef enum:
    # Of each component's fit, from the voxel's mode under a broad prior.
    FEWEST_STEPS = 2
    MOST_STEPS = 12

cdef extern from *:
    # A component that is proposed too seldom gets heavy weights. So this share of the labels
    # is drawn by the evidence to the power FLATTENING, which forgives errors of a few nats.
    const double DEFENSIVE_SHARE "0.1"
    const double FLATTENING "0.3"
    const double LEAST_LABEL_SHARE "1e-4"
    # A fit goes on while it strides, however poor it looks: fluid can have a second mode, far along
    # the kurtosis, in which its top shell clears the floor. Else it ends once a step promises
    # little, or once even several such gains would leave it far below the best so far.
    const float STRIDE "0.3f"
    const float LITTLE_GAIN "0.5f"
    const float HOPELESS "12.0f"


cdef struct Layout:
    # Where each part starts among the rows that describe one component's Gaussian.
    int centre
    int factor              # of the covariance, packed
    int data_shares         # of each entry of θ: how much of its precision the data give
    int log_determinant     # of the factor
    int log_evidence        # with the component's weight
    int rows


cdef struct Approximations:
    Mixture prior
    Layout at
    Variational q
    vfloat* group           # (components, rows), with a voxel in each lane
    # NULL, or each lane's own prior: for each component its log height, and then its means.
    vfloat* own
    # Tables for the voxel at hand.
    float* voxel
    float shares[CHOICES]   # with which labels are proposed
    float log_shares[CHOICES]
    float log_evidence


cdef inline Approximations new_approximations(
    list owner, const Target* t, Mixture prior, object problem
):
    cdef Approximations a
    cdef int k
    a.prior = prior
    a.at.centre = 0
    a.at.factor = t.p + 1
    a.at.data_shares = a.at.factor + triangle(t.size)
    a.at.log_determinant = a.at.data_shares + t.p
    a.at.log_evidence = a.at.log_determinant + 1
    a.at.rows = a.at.log_evidence + 1
    a.group, a.own, a.voxel, a.log_evidence = NULL, NULL, NULL, 0
    if prior.n:
        a.q = new_variational(owner, t, problem, read_positivity(problem) == REJECT)
        a.group = new_lanes(owner, prior.n * a.at.rows)
        a.voxel = new_table(owner, a.at.rows)
    for k in range(CHOICES):
        a.shares[k] = a.log_shares[k] = 0
    return a


cdef inline void fit_component(
    Target* t, Approximations* a, vfloat* rows, vfloat height, vfloat best
) noexcept nogil:
    """Store each lane's fit at its own last step, so that none affects another's result."""
    cdef Variational* q = &a.q
    cdef vmask going = every_lane(True), promising
    cdef int step
    clear(q.spreads, t.m)
    for step in range(1, MOST_STEPS + 1):
        improve(t, q)
        if step < FEWEST_STEPS:
            continue
        copy_where(going, q.centre.x, rows + a.at.centre, t.p + 1)
        copy_where(going, q.covariance, rows + a.at.factor, triangle(t.size))
        rows[a.at.log_evidence] = choose(going, height + q.log_evidence, rows[a.at.log_evidence])
        promising = less(best - HOPELESS, height + q.log_evidence + 3.0 * q.gain)
        going &= less(splat(STRIDE), q.reach) | (promising & less(splat(LITTLE_GAIN), q.gain))
        if not any_lane(going):
            return


cdef inline void finish_component(Target* t, Approximations* a, vfloat* rows) noexcept nogil:
    """Factor its covariance. A lane whose fit broke down gets a unit Gaussian of no evidence."""
    cdef vfloat* covariance = rows + a.at.factor
    cdef vfloat by_prior
    cdef int j
    for j in range(t.p):
        by_prior = t.precision[j] * covariance[diagonal(j)]
        by_prior += t.coupling[j] * covariance[packed(j, t.partners[j])]
        rows[a.at.data_shares + j] = clip(1.0 - by_prior, 0, 1)
    copy(covariance, a.q.factor, triangle(t.size))
    cholesky(a.q.factor, t.size)
    copy(a.q.factor, covariance, triangle(t.size))
    rows[a.at.log_determinant] = log_determinant(a.q.factor, t.size)

    cdef vmask fine = is_moderate(rows, a.at.rows)
    for j in range(a.at.centre + t.size):
        rows[j] = choose(fine, rows[j], t.mean[j])
    for j in range(a.at.factor, a.at.log_evidence):
        rows[j] = choose(fine, rows[j], splat(0))
    for j in range(t.size):
        rows[a.at.factor + diagonal(j)] += indicator(~fine)
    rows[a.at.log_evidence] = choose(fine, rows[a.at.log_evidence], splat(-1e30))


cdef inline void approximate_group(Target* t, Approximations* a, const vfloat* mode) noexcept nogil:
    """Fit every component to the voxels in the target's lanes.

    It overwrites the target's Gaussian prior.
    """
    cdef vfloat height, best = splat(-1e30)
    cdef vfloat* rows
    cdef int k
    for k in reversed(range(a.prior.n)):  # the broad one first, which suits any voxel
        rows, height = a.group + k * a.at.rows, select_components(t, &a.prior, splat(k))
        if a.own:
            height = a.own[k * t.p]
            copy(a.own + k * t.p + 1, t.mean + 1, t.p - 1)
        copy(mode, a.q.centre.x, t.p + 1)
        fit_component(t, a, rows, height, best)
        finish_component(t, a, rows)
        best = maximum(best, rows[a.at.log_evidence])


cdef inline void mixed_moments(
    const Target* t, const Approximations* a, vfloat* mean, vfloat* covariance
) noexcept nogil:
    """Sum up each lane's Gaussians as one: the mean of x, and the packed covariance of θ."""
    cdef vfloat weights[CHOICES]
    cdef vfloat top = splat(-1e30), total = splat(0), entry
    cdef const vfloat* centre
    cdef const vfloat* factor
    cdef int i, j, k
    for k in range(a.prior.n):
        top = maximum(top, a.group[k * a.at.rows + a.at.log_evidence])
    for k in range(a.prior.n):
        entry = a.group[k * a.at.rows + a.at.log_evidence] - top
        weights[k] = exponential(maximum(entry, splat(-30)))
        total += weights[k]
    clear(mean, t.p + 1)
    clear(covariance, triangle(t.p))
    for k in range(a.prior.n):
        weights[k] /= total
        for i in range(t.p + 1):
            mean[i] += weights[k] * a.group[k * a.at.rows + a.at.centre + i]
    for k in range(a.prior.n):
        centre = a.group + k * a.at.rows + a.at.centre
        factor = a.group + k * a.at.rows + a.at.factor
        for i in range(t.p):
            for j in range(i + 1):
                entry = dot(factor + triangle(i), factor + triangle(j), j + 1)
                entry += (centre[i] - mean[i]) * (centre[j] - mean[j])
                covariance[triangle(i) + j] += weights[k] * entry


cdef inline void set_share(Approximations* a, int k, double share) noexcept nogil:
    a.shares[k], a.log_shares[k] = share, log(share)


cdef inline void take_voxel(Approximations* a, int which) noexcept nogil:
    """Fill the tables from one lane of the group."""
    cdef const float* log_evidence = a.voxel + a.at.log_evidence * CHOICES
    cdef double sharp[CHOICES]
    cdef double flat[CHOICES]
    cdef double top = -1e30, all_sharp = 0, all_flat = 0, share
    cdef int j, k, n = a.prior.n, p = a.at.factor - 1
    for k in range(n if a.own else 0):
        a.prior.log_height[k] = lane(a.own[k * p], which)
        for j in range(p - 1):
            a.prior.mean[j * CHOICES + k] = lane(a.own[k * p + 1 + j], which)
    for k in range(n):
        for j in range(a.at.rows):
            a.voxel[j * CHOICES + k] = lane(a.group[k * a.at.rows + j], which)
        top = max(top, log_evidence[k])
    for k in range(n):
        sharp[k], flat[k] = exp(log_evidence[k] - top), exp(FLATTENING * (log_evidence[k] - top))
        all_sharp += sharp[k]
        all_flat += flat[k]
    for k in range(n):
        share = (1 - DEFENSIVE_SHARE) * sharp[k] / all_sharp + DEFENSIVE_SHARE * flat[k] / all_flat
        set_share(a, k, LEAST_LABEL_SHARE + (1 - n * LEAST_LABEL_SHARE) * share)
    a.log_evidence = top + log(all_sharp)


cdef inline vfloat draw_labels(const Approximations* a, Generator* rng) noexcept nogil:
    cdef vfloat left = uniform(rng), labels = splat(0)
    cdef int k
    for k in range(a.prior.n - 1):
        left -= a.shares[k]
        labels += indicator(less(splat(0), left))
    return labels


cdef inline vfloat of_label(const Approximations* a, int row, vmask which) noexcept nogil:
    return pick(a.voxel + row * CHOICES, which)


cdef inline vfloat enter_components(
    Target* t, const Approximations* a, vfloat labels
) noexcept nogil:
    """Give each lane the prior of its label.

    Returns what the label adds to the log of posterior over proposal: the component's height,
    over the label's share and the height of its Gaussian.
    """
    cdef vmask which = to_indices(labels)
    cdef vfloat height = select_components(t, &a.prior, labels)
    return height - pick(a.log_shares, which) + of_label(a, a.at.log_determinant, which)


cdef inline void gaussian_of_labels(
    const Approximations* a, vfloat labels, Gaussian* out
) noexcept nogil:
    """Each lane gets the mean and factor of its own label."""
    cdef vmask which = to_indices(labels)
    cdef int j
    for j in range(triangle(out.n)):
        out.factor[j] = of_label(a, a.at.factor + j, which)
    for j in range(out.n):
        out.mean[j] = of_label(a, a.at.centre + j, which)
        out.factor[triangle(out.n) + j] = reciprocal(out.factor[diagonal(j)])
