"""One sweep over a group of a field's voxels, given their neighbours, for both samplers.

A sweep is `begin`, an update of θ, and `finish`. The update is `single_site_step` here, or the
block update of laplace_block_update.pxd.
"""

from dipy_rician.kernels.density.positivity cimport (
    UNCONSTRAINED, Constraint, allowed, make_positive, new_constraint,
)
from dipy_rician.kernels.density.posterior cimport evaluate, log_posterior_ratio
from dipy_rician.kernels.density.rice cimport predict, rice_information
from dipy_rician.kernels.density.target cimport (
    Point, Target, load_data, move_where, new_point, new_target,
)
from dipy_rician.kernels.field.state cimport (
    APEX, DAMPING, MOVED, SIGMA_DAMPING, STRETCH, SUM_LIKELIHOOD, SUM_MOVED, SUM_S0, SUM_SIGMA,
    SUM_SQUARES, SUM_WEIGHTS, Field, add_up, condition_on_neighbours, draw_edge_weights,
    gather_neighbours, generator_of, link_energy, load_point, new_field, of_group, store_point,
)
from dipy_rician.kernels.moves.augmented cimport (
    Augmented, draw_counts, gibbs_sigma_step, new_augmented, poisson_laplace_step, tune_relaxation,
)
from dipy_rician.kernels.moves.bend cimport funnel_opening
from dipy_rician.kernels.moves.laplace_step cimport (
    factor_precision, log_reverse_density, propose_theta,
)
from dipy_rician.kernels.moves.sigma_step cimport Line, collapsed_sigma_step
from dipy_rician.kernels.numerics.lanes cimport (
    choose, copy, every_lane, exponential, indicator, less, maximum, minimum, reciprocal, splat,
    square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport diagonal, dot, solve_lower, solve_upper, triangle
from dipy_rician.kernels.numerics.rng cimport Generator, accepts, normal, uniform


cdef struct Sweeper:
    Field field
    Target target
    Constraint constraint
    Augmented augmented     # the marginal sampler borrows its trial point and Laplace step
    Point point
    bint use_augmented
    bint joint              # θ and σ move in one step, which saves a pass over the data
    vmask constrained


cdef inline Sweeper new_sweeper(list owner, object problem, object settings, object state):
    cdef Sweeper s
    s.field = new_field(owner, problem, state)
    s.target = new_target(owner, problem)
    s.constraint = new_constraint(owner, problem.constraint)
    s.augmented = new_augmented(owner, &s.target)
    s.point = new_point(owner, s.target.p)
    s.use_augmented = settings.augmented
    s.joint = (
        s.target.size > s.target.p and s.target.m >= settings.joint_above * s.target.p
        and not (settings.augmented or settings.block_radius or state.coupling[s.target.p])
    )
    s.augmented.laplace.end += s.joint
    # A free field is almost never positive everywhere, so filtering it would leave no draws.
    s.constrained = every_lane(problem.positivity != UNCONSTRAINED)
    return s


cdef inline void visit(Sweeper* s, int group) noexcept nogil:
    load_data(&s.target, of_group(s.field.data, group))
    load_point(s.field.points, group, s.target.p, &s.point)
    gather_neighbours(&s.field, group, s.target.p)


cdef inline void fit_sigma_line(Sweeper* s, int group) noexcept nogil:
    """Turn the information's last row into the `Line` of sigma_step.pxd: regress θ on log σ."""
    cdef int j, p = s.target.p
    cdef vfloat* information = of_group(s.field.information, group)
    cdef vfloat* slope = information + triangle(p)
    cdef vfloat* factor = s.augmented.laplace.factor
    condition_on_neighbours(&s.field, group, &s.target)
    factor_precision(&s.target, &s.augmented.laplace, information)
    solve_lower(factor, slope, p)
    # The floor, a degree of freedom for every 20, guards against the approximation's error.
    slope[p] = maximum(slope[p] - dot(slope, slope, p), 1.0 + <float>0.1 * s.target.count)
    solve_upper(factor, slope, p)
    for j in range(p):
        slope[j] = -slope[j]


cdef inline void refresh(Sweeper* s, int group) noexcept nogil:
    """In burn-in, for one colour: fit the proposals at the reference, and make the point positive."""
    cdef Target* t = &s.target
    cdef Point* trial = &s.augmented.trial
    cdef vfloat* reference = of_group(s.field.reference, group)
    visit(s, group)
    copy(reference, trial.x, t.p + 1)
    evaluate(t, trial, False)
    reference[t.p + 1] = trial.log_likelihood
    rice_information(t, trial, s.augmented.information)
    copy(s.augmented.information, of_group(s.field.information, group), triangle(t.p + 1))
    cdef vfloat curvature = s.augmented.information[diagonal(1)] + 1.0
    cdef vfloat opening = funnel_opening(t, reference, curvature)
    of_group(s.field.voxel, group)[APEX] = reference[1] - reciprocal(opening)
    of_group(s.field.voxel, group)[STRETCH] = minimum(
        2.5 * opening / square_root(curvature), splat(0.6)
    )
    if not s.joint:
        fit_sigma_line(s, group)
    make_positive(&s.constraint, s.point.x, s.constrained)
    evaluate(t, &s.point, True)
    store_point(s.field.points, group, t.p, &s.point)


cdef inline void information_at_sigma(Sweeper* s, int group) noexcept nogil:
    """The marginal sampler's information on θ: that at the reference, scaled to the current σ."""
    cdef int i, p = s.target.p
    cdef const vfloat* information = of_group(s.field.information, group)
    cdef vfloat scale = exponential(2.0 * (of_group(s.field.reference, group)[p] - s.point.x[p]))
    for i in range(triangle(p)):
        s.augmented.information[i] = scale * information[i]


cdef inline vfloat over_relaxation(const Sweeper* s, int group, int first, int end) noexcept nogil:
    """The relaxation that would best spread news across a Gaussian lattice: Young's formula.

    It grows with the neighbours' share of the precision of x[first:end], and never depends on
    those entries themselves.
    """
    cdef const vfloat* information = of_group(s.field.information, group)
    cdef const vfloat* precision = s.target.precision
    cdef vfloat share = splat(0)
    cdef int j
    for j in range(first, end):
        share += (precision[j] - s.field.local_precision[j]) / (
            precision[j] + information[diagonal(j)] + <float>1e-20
        )
    share = minimum(share * (<float>1 / (end - first)), splat(0.998))
    return 2.0 * reciprocal(1.0 + square_root(1.0 - share * share))


cdef inline vfloat jitter(Generator* rng, vfloat damping) noexcept nogil:
    """A voxel that needs damping may get stuck for want of more, so now and then it gets more."""
    return choose(less(uniform(rng), <float>0.3 * (1.0 - damping)), 0.125 * damping, damping)


cdef inline void weigh_neighbours(Sweeper* s, int group) noexcept nogil:
    if s.field.edge_exponent:
        draw_edge_weights(&s.field, group, s.target.p, s.point.x)
    condition_on_neighbours(&s.field, group, &s.target)


cdef inline void begin(Sweeper* s, int group) noexcept nogil:
    """Draw the edge weights, and for the augmented sampler N and σ²."""
    cdef Target* t = &s.target
    cdef Generator* rng = generator_of(&s.field, group)
    weigh_neighbours(s, group)
    if s.use_augmented:
        predict(t, s.point.x)
        draw_counts(t, &s.augmented, rng, &s.point)
        if t.size > t.p:
            gibbs_sigma_step(t, &s.augmented, rng, &s.point)


cdef inline vmask rice_laplace_step(
    Sweeper* s, int group, Generator* rng, vfloat relaxation
) noexcept nogil:
    """Update θ, or all of x, with N summed out. The information is the same on the way back."""
    cdef Target* t = &s.target
    cdef Augmented* a = &s.augmented
    if s.joint:
        factor_precision(t, &a.laplace, of_group(s.field.information, group))
    else:
        information_at_sigma(s, group)
        factor_precision(t, &a.laplace, a.information)
    cdef vfloat forward = propose_theta(t, &a.laplace, rng, relaxation, &s.point, &a.trial)
    evaluate(t, &a.trial, True)
    cdef vfloat site_hastings = log_reverse_density(t, &a.laplace, relaxation, &s.point, &a.trial)
    site_hastings -= forward
    cdef vmask taken = accepts(rng, log_posterior_ratio(t, &a.trial, &s.point) + site_hastings)
    taken = allowed(&s.constraint, a.trial.x, taken, s.constrained)
    move_where(taken, &a.trial, &s.point, t.p)
    return taken


cdef inline void funnel_step(Sweeper* s, int group, Generator* rng) noexcept nogil:
    """Stretch the tensor about the apex of its funnel (see bend.pxd), which steps of one size
    would climb slowly."""
    cdef Target* t = &s.target
    cdef Point* trial = &s.augmented.trial
    cdef const vfloat* voxel = of_group(s.field.voxel, group)
    cdef const vfloat* reference = of_group(s.field.reference, group)
    cdef vfloat log_stretch = voxel[STRETCH] * normal(rng), apex
    cdef vfloat stretch = exponential(log_stretch)
    cdef int j
    copy(s.point.x, trial.x, t.p + 1)
    for j in range(1, t.p):
        apex = voxel[APEX] if j == 1 else reference[j]
        trial.x[j] = apex + stretch * (s.point.x[j] - apex)
    evaluate(t, trial, True)
    cdef vfloat log_jacobian = <float>(t.p - 1) * log_stretch
    cdef vmask taken = accepts(rng, log_posterior_ratio(t, trial, &s.point) + log_jacobian)
    move_where(allowed(&s.constraint, trial.x, taken, s.constrained), trial, &s.point, t.p)


cdef inline void single_site_step(Sweeper* s, int group, bint tuning) noexcept nogil:
    cdef vfloat* voxel = of_group(s.field.voxel, group)
    cdef Generator* rng = generator_of(&s.field, group)
    cdef vfloat relaxation = jitter(rng, voxel[DAMPING]) * over_relaxation(s, group, 1, s.target.p)
    cdef vmask taken
    if s.use_augmented:
        taken = poisson_laplace_step(
            &s.target, &s.augmented, &s.constraint, s.constrained, rng, relaxation, &s.point
        )
    else:
        taken = rice_laplace_step(s, group, rng, relaxation)
    voxel[MOVED] = indicator(taken)
    if tuning:
        voxel[DAMPING] = tune_relaxation(voxel[DAMPING], taken)


cdef inline void record(Sweeper* s, int group, int batch) noexcept nogil:
    cdef Field* f = &s.field
    cdef const vfloat* x = s.point.x
    cdef const vfloat* reference = of_group(f.reference, group)
    cdef vfloat* sums = of_group(f.batches, <size_t>batch * f.groups + group)
    cdef vfloat* totals = of_group(f.totals, group)
    cdef vfloat* voxel = of_group(f.voxel, group)
    cdef vfloat step
    cdef int j, p = s.target.p
    for j in range(p + 1):
        step = x[j] - reference[j]
        sums[j] += step
        totals[SUM_SQUARES + j] += step * step
    totals[SUM_S0] += exponential(x[0] - reference[0]) - 1.0
    totals[SUM_SIGMA] += exponential(x[p] - reference[p]) - 1.0
    totals[SUM_LIKELIHOOD] += s.point.log_likelihood - reference[p + 1]
    totals[SUM_MOVED] += voxel[MOVED]
    if f.edge_exponent:
        for j in range(3):
            totals[SUM_WEIGHTS + j] += reciprocal(1.0 + link_energy(f, group, 2 * j, p, x))


cdef inline void finish(Sweeper* s, int group, int batch, bint tuning) noexcept nogil:
    """The collapsed σ step, and the books."""
    cdef Target* t = &s.target
    cdef Point* trial = &s.augmented.trial
    cdef vfloat* voxel = of_group(s.field.voxel, group)
    cdef Generator* rng = generator_of(&s.field, group)
    cdef Line line
    cdef vfloat relaxation
    cdef vmask taken
    if s.use_augmented:
        evaluate(t, &s.point, True)
    if not s.field.coupling[1]:  # with no neighbours' tensors to hold it, a voxel has a funnel
        funnel_step(s, group, rng)
    if t.size > t.p and not s.joint:
        line.slope = of_group(s.field.information, group) + triangle(t.p)
        line.information = line.slope[t.p]
        relaxation = jitter(rng, voxel[SIGMA_DAMPING]) * over_relaxation(s, group, t.p, t.size)
        taken = collapsed_sigma_step(t, &line, rng, relaxation, &s.point, trial)
        taken = allowed(&s.constraint, trial.x, taken, s.constrained)
        move_where(taken, trial, &s.point, t.p)
        if tuning:
            voxel[SIGMA_DAMPING] = tune_relaxation(voxel[SIGMA_DAMPING], taken)
    store_point(s.field.points, group, t.p, &s.point)
    add_up(&s.field, group, t.p, &s.point)
    record(s, group, batch)
