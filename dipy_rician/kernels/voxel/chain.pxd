"""One voxel from its mode to its last draw: warm-up, sampling, and the decision to stop."""

from dipy_rician.kernels.convergence.ess_and_rhat cimport Mixing
from dipy_rician.kernels.convergence.trace cimport (
    Trace, new_trace, record_chains, restart_trace, usable_draws, worst_mixing,
)
from dipy_rician.kernels.density.positivity cimport (
    FILTER, REJECT, Constraint, all_positive, make_positive, new_constraint,
)
from dipy_rician.kernels.density.posterior cimport evaluate
from dipy_rician.kernels.density.target cimport Point, Target, move_where, new_point, new_target
from dipy_rician.kernels.moves.augmented cimport (
    Augmented, draw_counts, gibbs_sigma_step, new_augmented, poisson_laplace_step, tune_relaxation,
)
from dipy_rician.kernels.moves.hamiltonian cimport (
    Hamiltonian, hamiltonian_step, new_hamiltonian, recall_stragglers, warm_up_hamiltonian,
)
from dipy_rician.kernels.moves.independence cimport (
    LONGEST_PILOT, Independence, independence_round, new_independence, reset_independence,
    warm_up_independence,
)
from dipy_rician.kernels.moves.sigma_step cimport Line, collapsed_sigma_step
from dipy_rician.kernels.numerics.gaussian cimport (
    Gaussian, draw_gaussian, new_gaussian, set_gaussian,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, copy, every_lane, indicator, lane, lane_sum, new_lanes, splat, square_root, vfloat,
    vmask,
)
from dipy_rician.kernels.numerics.linalg cimport cholesky, diagonal, new_factor, triangle
from dipy_rician.kernels.numerics.rng cimport Generator, seed_generator


cdef enum Method:
    INDEPENDENCE = 0
    HAMILTONIAN = 1
    AUGMENTED = 2

cdef enum Outcome:
    FINISHED = 0            # converged, out of sweeps, or interrupted
    TOO_SLOW = 1
    TOO_FEW_POSITIVE = 2


cdef struct Chain:
    Target target
    Constraint constraint
    Generator rng
    Trace trace
    vfloat* mode
    vfloat* information

    bint use_augmented
    bint use_independence
    int positivity
    double target_ess
    double max_rhat
    double singular_below
    int min_draws
    int max_sweeps
    const bint* stop

    Method method
    Independence independence
    Hamiltonian hamiltonian
    Augmented augmented
    Gaussian approximation
    Point point             # a chain a lane, for all but the independence sampler
    vfloat relaxation

    int sweeps
    double moves
    Mixing mixing


cdef inline Chain new_chain(list owner, object problem, object settings, const bint* stop):
    cdef Chain c
    c.target = new_target(owner, problem)
    c.constraint = new_constraint(owner, problem.constraint)
    seed_generator(&c.rng, 0, 0)
    c.mode = new_lanes(owner, c.target.p + 1)
    c.information = new_factor(owner, c.target.p + 1)
    c.use_augmented = settings.augmented
    c.use_independence = settings.independent_proposals and not settings.augmented
    c.positivity = problem.positivity
    c.target_ess = settings.target_ess
    c.max_rhat = settings.max_rhat
    c.singular_below = settings.singular_below
    c.min_draws = settings.n_samples
    c.max_sweeps = max(settings.max_sweeps, 8 * LANES)
    c.stop = stop
    c.trace = new_trace(owner, c.target.p, c.max_sweeps)
    c.independence = new_independence(owner, &c.target)
    c.hamiltonian = new_hamiltonian(owner, &c.target)
    c.augmented = new_augmented(owner, &c.target)
    c.approximation = new_gaussian(owner, c.target.size)
    c.point = new_point(owner, c.target.p)
    return c


cdef inline vmask augmented_sweep(Chain* c, vmask constrained) noexcept nogil:
    """N, σ² and θ as in the paper, then σ again with N summed out."""
    cdef Target* t = &c.target
    cdef bint sigma_unknown = t.size > t.p
    draw_counts(t, &c.augmented, &c.rng, &c.point)
    if sigma_unknown:
        gibbs_sigma_step(t, &c.augmented, &c.rng, &c.point)
    cdef vmask taken = poisson_laplace_step(
        t, &c.augmented, &c.constraint, constrained, &c.rng, c.relaxation, &c.point
    )
    evaluate(t, &c.point, sigma_unknown)
    cdef Line line
    cdef Point* trial = &c.augmented.trial
    if sigma_unknown:
        line.information, line.slope = c.information[diagonal(t.p)], NULL
        move_where(
            collapsed_sigma_step(t, &line, &c.rng, splat(1), &c.point, trial), trial, &c.point, t.p
        )
    return taken


cdef inline void scatter_chains(Chain* c, vmask constrained) noexcept nogil:
    """Start each lane at a draw from the Laplace approximation."""
    set_gaussian(&c.approximation, c.mode, c.information)
    copy(c.mode, c.point.x, c.target.p + 1)
    draw_gaussian(&c.approximation, &c.rng, c.point.x)
    make_positive(&c.constraint, c.point.x, constrained)
    evaluate(&c.target, &c.point, True)


cdef inline bint s0_is_confounded(Chain* c) noexcept nogil:
    """Is the information near singular, in that the tensor explains nearly all of S0's?"""
    cdef vfloat* factor = c.augmented.information
    cdef int j, p = c.target.p
    copy(c.information, factor, triangle(p))
    cholesky(factor, p)
    for j in range(1, p):
        if lane(factor[diagonal(j)], 0) ** 2 < (
            c.singular_below * lane(c.information[diagonal(j)], 0)
        ):
            return True
    return False


cdef inline void warm_up_lanes(Chain* c, vmask constrained, int effort) noexcept nogil:
    cdef int sweep
    if c.method == HAMILTONIAN:
        warm_up_hamiltonian(
            &c.target, &c.hamiltonian, &c.constraint, constrained, &c.rng, &c.point,
            effort * 96 // LANES, c.stop,
        )
        return
    for sweep in range(effort * 24):
        if c.stop[0]:
            return
        if sweep % 8 == 0 and sweep < effort * 12:
            recall_stragglers(&c.target, &c.point, c.augmented.trial.x)
        c.relaxation = tune_relaxation(c.relaxation, augmented_sweep(c, constrained))
    c.relaxation = splat(lane_sum(c.relaxation) / LANES)


cdef inline void advance(Chain* c, int positivity) noexcept nogil:
    """LANES more draws."""
    cdef vmask taken, constrained = every_lane(positivity == REJECT)
    c.sweeps += LANES
    if c.method == INDEPENDENCE:
        c.moves += independence_round(
            &c.target, &c.independence, &c.constraint, positivity, &c.rng, &c.trace
        )
        return
    if c.method == HAMILTONIAN:
        taken = hamiltonian_step(&c.target, &c.hamiltonian, &c.constraint, constrained, &c.rng, &c.point)
    else:
        taken = augmented_sweep(c, constrained)
    c.moves += lane_sum(indicator(taken))
    record_chains(
        &c.trace, &c.point,
        all_positive(&c.constraint, c.point.x) if positivity == FILTER else every_lane(True),
    )


cdef inline Outcome collect(Chain* c, int positivity, double max_draws_per_ess) noexcept nogil:
    """Sample until converged, or until that looks like more than `max_draws_per_ess` sweeps an ESS."""
    cdef double goal = max(1.3 * c.target_ess, 8.0 * LANES, c.min_draws + 2.0 * LANES), growth
    cdef int draws
    restart_trace(&c.trace, 1 if c.method == INDEPENDENCE else LANES)
    c.sweeps = 0
    c.moves = 0
    while True:
        while c.sweeps < min(goal, <double>c.max_sweeps):
            if c.stop[0]:
                return FINISHED
            advance(c, positivity)
        draws = usable_draws(&c.trace)
        if draws < max(4 * LANES, c.sweeps // 10):
            return TOO_FEW_POSITIVE
        c.mixing = worst_mixing(&c.trace, c.target.size)
        if c.mixing.ess >= c.target_ess and c.mixing.rhat < c.max_rhat and draws >= c.min_draws:
            return FINISHED
        if c.sweeps >= c.max_sweeps:
            return FINISHED
        if max_draws_per_ess and not c.mixing.ess * max_draws_per_ess > draws:
            return TOO_SLOW
        growth = 1.03 * c.target_ess / c.mixing.ess if c.mixing.ess > 0 else 3
        goal = c.sweeps * min(max(growth, 1.1), 3.0)


cdef inline Outcome run_chain(Chain* c, int positivity) noexcept nogil:
    cdef vmask constrained = every_lane(positivity == REJECT)
    cdef Outcome outcome
    reset_independence(&c.target, &c.independence, c.mode, c.information)
    while c.use_independence and warm_up_independence(
        &c.target, &c.independence, &c.constraint, positivity, &c.rng
    ):
        c.method = INDEPENDENCE
        outcome = collect(c, positivity, 40 if c.independence.pilot > LONGEST_PILOT else 12)
        if outcome != TOO_SLOW:
            return outcome

    scatter_chains(c, constrained)
    if c.use_augmented:
        c.method = AUGMENTED
        c.relaxation = splat(1)
        c.augmented.laplace.first = s0_is_confounded(c)
    else:
        c.method = HAMILTONIAN
        c.hamiltonian.metric = &c.approximation
        c.hamiltonian.step = 0.4
        c.hamiltonian.duration = 1
    warm_up_lanes(c, constrained, 1)
    outcome = collect(c, positivity, 12)
    if outcome != TOO_SLOW:
        return outcome
    # Chains this slow may not have forgotten their start.
    warm_up_lanes(c, constrained, 4)
    return collect(c, positivity, 0)


cdef inline void sample_voxel(Chain* c) noexcept nogil:
    """Needs the voxel's data in `c.target`, and its `mode` and `information`, in all lanes."""
    cdef Target* t = &c.target
    cdef vfloat shrink
    cdef int j
    if t.size > t.p:
        # With θ summed out, σ has m − p degrees of freedom, not m.
        shrink = square_root(1.0 - splat(t.p) / t.count)
        for j in range(t.size):
            c.information[triangle(t.p) + j] *= shrink * shrink if j == t.p else shrink
    if run_chain(c, c.positivity) == TOO_FEW_POSITIVE:
        # Rejection has the same target as filtering, and needs no luck.
        run_chain(c, REJECT)
