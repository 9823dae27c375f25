"""A voxel's posterior under a mixture prior, approximated by one Gaussian for each component.

`approximate_group` fits these Gaussians for LANES voxels at once, by variational.pxd. `take_voxel`
then copies one voxel's Gaussians into tables, from which its sampler proposes labels and points. As
in mixture/prior.pxd, a table has a row for each quantity and CHOICES columns, one per component.
"""

from libc.math cimport exp, log

from dipy_rician.kernels.density.positivity cimport REJECT, read_positivity
from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.mixture.prior cimport Mixture, new_table, select_components
from dipy_rician.kernels.mixture.variational cimport (
    Variational, all_finite, improve, new_variational,
)
from dipy_rician.kernels.numerics.gaussian cimport Gaussian
from dipy_rician.kernels.numerics.lanes cimport (
    CHOICES, any_lane, choose, clear, clip, copy, copy_where, every_lane, exponential, indicator,
    lane, less, maximum, new_lanes, pick, reciprocal, splat, to_indices, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    cholesky, diagonal, dot, log_determinant, packed, triangle,
)
from dipy_rician.kernels.numerics.rng cimport Generator, categorical


cdef enum:
    # The fewest variational steps of a component's fit. The first starts with no covariance, so its
    # result cannot be judged.
    FEWEST_STEPS = 2
    # The most steps. A fit needs many only to reach a second mode; see LONG_STEP.
    MOST_STEPS = 12

cdef extern from *:
    # The share of the labels that is drawn from flattened probabilities. A component whose evidence
    # is underrated would otherwise be drawn too seldom, and get heavy weights.
    const double DEFENSIVE_SHARE "0.1"
    # The flattened probabilities are proportional to the evidence to this power, so that a
    # component whose log evidence is a few nats too low is still drawn.
    const double FLATTENING "0.3"
    # The least probability of drawing any label, so that no component is ruled out.
    const double LEAST_LABEL_SHARE "1e-4"
    # A fit goes on while its step in some entry of θ is longer than this, however poor it looks.
    # A voxel of fluid can have a second mode at a much higher kurtosis, where the signal of the
    # highest shell rises above the noise floor.
    const float LONG_STEP "0.3f"
    # A fit with shorter steps ends once a step promises less than this gain in log evidence, in
    # nats.
    const float LITTLE_GAIN "0.5f"
    # It also ends once three such gains would leave it this many nats below the best component so
    # far.
    const float NEGLIGIBLE_EVIDENCE "12.0f"


cdef struct Layout:
    # The row at which each item starts, among the `rows` that describe one component's Gaussian.
    int centre              # the mean of x
    int factor              # the covariance's Cholesky factor, packed
    int data_shares         # for each entry of θ, the share of its precision that the data give
    int log_determinant     # log det of the factor
    int log_evidence        # the log evidence, with the component's weight
    int rows


cdef struct Approximations:
    Mixture prior
    Layout at               # the layout of a component's rows, in `group` and in `voxel`
    Variational q           # the working memory of the fits
    vfloat* group           # the fits as (components, rows), with a voxel in each lane
    # NULL, or a prior for each lane that replaces parts of `prior`. For each component in turn, it
    # holds the log height and then the p − 1 means.
    vfloat* own_priors
    # The rest describe the one voxel that `take_voxel` chose.
    float* voxel            # its fits, as a table of `at.rows` rows
    float shares[CHOICES]   # the probability of proposing each label
    float log_shares[CHOICES]
    float log_evidence      # the log of the evidence, summed over the components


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
    a.group, a.own_priors, a.voxel, a.log_evidence = NULL, NULL, NULL, 0
    if prior.n:
        a.q = new_variational(owner, t, problem, read_positivity(problem) == REJECT)
        a.group = new_lanes(owner, prior.n * a.at.rows)
        a.voxel = new_table(owner, a.at.rows)
    for k in range(CHOICES):
        a.shares[k] = a.log_shares[k] = 0
    return a


cdef inline void fit_component(
    Target* t, Approximations* a, vfloat* rows, vfloat log_height, vfloat best
) noexcept nogil:
    """Fit a Gaussian under the target's current prior, and store it in `rows`.

    `log_height` is the log of the component's weighted prior density at its own mean, and `best`
    the largest log evidence so far. Each lane's fit is stored at the step where that lane stops, so
    that no voxel's result depends on the other lanes.
    """
    cdef Variational* q = &a.q
    cdef vmask active = every_lane(True), promising
    cdef int step
    clear(q.spreads, t.m)
    for step in range(1, MOST_STEPS + 1):
        improve(t, q)
        if step < FEWEST_STEPS:
            continue
        copy_where(active, q.centre.x, rows + a.at.centre, t.p + 1)
        copy_where(active, q.covariance, rows + a.at.factor, triangle(t.size))
        rows[a.at.log_evidence] = choose(
            active, log_height + q.log_evidence, rows[a.at.log_evidence]
        )
        promising = less(best - NEGLIGIBLE_EVIDENCE, log_height + q.log_evidence + 3.0 * q.gain)
        active &= (
            less(splat(LONG_STEP), q.step_length) | (promising & less(splat(LITTLE_GAIN), q.gain))
        )
        if not any_lane(active):
            return


cdef inline void finish_component(Target* t, Approximations* a, vfloat* rows) noexcept nogil:
    """Replace the covariance in `rows` by its factor, and fill in the remaining rows.

    A lane whose fit broke down gets a unit Gaussian at the prior's mean, with no evidence.
    """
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

    cdef vmask fine = all_finite(rows, a.at.rows)
    for j in range(a.at.centre + t.size):
        rows[j] = choose(fine, rows[j], t.mean[j])
    for j in range(a.at.factor, a.at.log_evidence):
        rows[j] = choose(fine, rows[j], splat(0))
    for j in range(t.size):
        rows[a.at.factor + diagonal(j)] += indicator(~fine)
    rows[a.at.log_evidence] = choose(fine, rows[a.at.log_evidence], splat(-1e30))


cdef inline void approximate_group(Target* t, Approximations* a, const vfloat* mode) noexcept nogil:
    """Fit every component's Gaussian to the voxels in the target's lanes, starting at `mode`.

    This overwrites the target's Gaussian prior.
    """
    cdef vfloat log_height, best = splat(-1e30)
    cdef vfloat* rows
    cdef int k
    for k in reversed(range(a.prior.n)):  # first the broad component, which suits any voxel
        rows, log_height = a.group + k * a.at.rows, select_components(t, &a.prior, splat(k))
        if a.own_priors:
            log_height = a.own_priors[k * t.p]
            copy(a.own_priors + k * t.p + 1, t.mean + 1, t.p - 1)
        copy(mode, a.q.centre.x, t.p + 1)
        fit_component(t, a, rows, log_height, best)
        finish_component(t, a, rows)
        best = maximum(best, rows[a.at.log_evidence])


cdef inline void mixed_moments(
    const Target* t, const Approximations* a, vfloat* mean, vfloat* covariance
) noexcept nogil:
    """Set the mean of x and the packed covariance of θ, over each lane's mixture of Gaussians."""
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
    """Fill the tables from lane `which` of the group, and set the probabilities of the labels."""
    cdef const float* log_evidence = a.voxel + a.at.log_evidence * CHOICES
    cdef double sharp[CHOICES]
    cdef double flat[CHOICES]
    cdef double top = -1e30, all_sharp = 0, all_flat = 0, share
    cdef int j, k, n = a.prior.n, p = a.at.factor - 1
    for k in range(n if a.own_priors else 0):
        a.prior.log_height[k] = lane(a.own_priors[k * p], which)
        for j in range(p - 1):
            a.prior.mean[j * CHOICES + k] = lane(a.own_priors[k * p + 1 + j], which)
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
    """Draw a label for each lane, with the probabilities `a.shares`."""
    return categorical(rng, a.shares, a.prior.n)


cdef inline vfloat label_entry(const Approximations* a, int row, vmask which) noexcept nogil:
    """Return one row of the voxel's table, at each lane's label `which`."""
    return pick(a.voxel + row * CHOICES, which)


cdef inline vfloat enter_components(
    Target* t, const Approximations* a, vfloat labels
) noexcept nogil:
    """Give each lane the prior of its label, and return the label's term in a Hastings ratio.

    The term is the log of: the component's height, times the determinant of its Gaussian's factor,
    over the probability of proposing it.
    """
    cdef vmask which = to_indices(labels)
    cdef vfloat log_height = select_components(t, &a.prior, labels)
    return log_height - pick(a.log_shares, which) + label_entry(a, a.at.log_determinant, which)


cdef inline void gaussian_of_labels(
    const Approximations* a, vfloat labels, Gaussian* out
) noexcept nogil:
    """Set each lane of `out` to the Gaussian of that lane's label."""
    cdef vmask which = to_indices(labels)
    cdef int j
    for j in range(triangle(out.n)):
        out.factor[j] = label_entry(a, a.at.factor + j, which)
    for j in range(out.n):
        out.mean[j] = label_entry(a, a.at.centre + j, which)
        out.factor[triangle(out.n) + j] = reciprocal(out.factor[diagonal(j)])
