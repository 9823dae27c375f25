"""The sampling of one voxel: the choice of a move, its warm-up, and the run that is kept.

The marginal sampler tries importance sampling, and falls back on Hamiltonian Monte Carlo. The
augmented sampler has only its own move. A run that turns out too slow is discarded, so that all
draws come from one run, within which nothing adapts. All lanes hold the same voxel.
"""

from dipy_rician.kernels.convergence.ess_stopping_rule cimport (
    FINISHED, TOO_FEW_POSITIVE, TOO_SLOW, UNFINISHED, Outcome, Review, StoppingRule,
    before_sampling, read_stopping_rule, review_draws,
)
from dipy_rician.kernels.convergence.trace cimport Trace, new_trace, record_chains, restart_trace
from dipy_rician.kernels.density.positivity cimport (
    FILTER, REJECT, Constraint, Positivity, all_positive, make_positive, new_constraint,
    read_positivity,
)
from dipy_rician.kernels.density.posterior cimport evaluate
from dipy_rician.kernels.density.signal cimport predict
from dipy_rician.kernels.density.target cimport Point, Target, move_where, new_point, new_target
from dipy_rician.kernels.mixture.approximation cimport (
    Approximations, draw_labels, enter_components, gaussian_of_labels, new_approximations,
)
from dipy_rician.kernels.mixture.prior cimport new_mixture
from dipy_rician.kernels.moves.augmented cimport (
    Counts, draw_counts, gibbs_sigma_step, new_counts, poisson_laplace_step,
)
from dipy_rician.kernels.moves.hamiltonian cimport (
    Hamiltonian, Transition, hamiltonian_step, new_hamiltonian, recall_stragglers,
    reset_hamiltonian, tune_hamiltonian, warm_up_hamiltonian,
)
from dipy_rician.kernels.moves.independence cimport (
    Independence, independence_round, new_independence, reset_independence, warm_up_independence,
)
from dipy_rician.kernels.moves.laplace_step cimport (
    Laplace, near_singular, new_laplace, tune_relaxation,
)
from dipy_rician.kernels.moves.relabel cimport relabel
from dipy_rician.kernels.moves.sigma_step cimport Line, collapsed_sigma_step
from dipy_rician.kernels.numerics.gaussian cimport (
    Gaussian, draw_gaussian, new_gaussian, set_gaussian,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, copy, every_lane, indicator, lane_sum, new_lanes, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport diagonal, new_factor, triangle
from dipy_rician.kernels.numerics.rng cimport Generator, seed_generator
from dipy_rician.kernels.proposals.contract cimport LONGEST_PILOT, VoxelFit


cdef enum:
    # A run that needs this many draws for each effective one is begun again, with a better proposal
    # or a longer warm-up. A lower limit discards more runs, and a higher one keeps slower ones.
    MAX_DRAWS_PER_ESS = 12
    # The limit after the longest pilot run. It is higher, since the alternative is then Hamiltonian
    # moves, which take several gradients for each draw.
    MAX_DRAWS_PER_ESS_AT_LAST = 40
    # That limit at the noise floor, where Hamiltonian moves are slower than even a poor proposal.
    MAX_DRAWS_PER_ESS_AT_FLOOR = 200
    NO_LIMIT = 0

    # The lengths of warm-up trade time against the chance of having to warm up again. This is the
    # first window of Hamiltonian warm-up, in draws of all lanes together.
    HAMILTONIAN_WINDOW = 96
    # The augmented sampler's warm-up, in sweeps of each lane.
    AUGMENTED_WARM_UP = 24
    # The warm-up of either Markov move under a mixture prior, in sweeps of each lane.
    MIXTURE_WARM_UP = 32
    # Sweeps between calls of `recall_stragglers`, in the first half of AUGMENTED_WARM_UP.
    RECALL_EVERY = 8
    # How many times as long as the first a second warm-up is.
    SECOND_WARM_UP = 4

cdef enum Move:
    INDEPENDENCE
    HAMILTONIAN
    AUGMENTED


cdef struct Chain:
    # All that one thread needs to sample voxels, one after another.
    Target target
    Constraint constraint
    Generator rng
    Trace trace
    vfloat* mode            # x at the posterior's mode
    vfloat* information     # the posterior's precision at the mode, packed
    float above_plateau     # see `VoxelFit` in proposals/contract.pxd
    bint is_mixture         # whether the prior is a mixture
    Approximations components  # under a mixture, the posterior's Gaussian for each component

    bint use_augmented
    bint use_independence   # whether to try importance sampling
    Positivity positivity
    StoppingRule rule
    double singular_below   # the `share` of `near_singular`
    const bint* stop        # set by another thread to interrupt the fit

    Move move               # the move in use
    Independence independence
    Hamiltonian hamiltonian
    Counts counts
    Laplace laplace
    Gaussian approximation  # where Markov chains start, and the Hamiltonian metric
    Point point             # the state of the Markov chain in each lane
    vfloat relaxation       # the tuned relaxation of the augmented sampler's Laplace step

    # Statistics of the last run, without its warm-up.
    int sweeps              # proposals or updates, over all lanes
    double accepted         # how many were accepted; see also `independence_round`
    int divergences         # divergent Hamiltonian paths
    Review review           # the stopping rule's last review


cdef inline Chain new_chain(list owner, object problem, object settings, const bint* stop):
    cdef Chain c
    c.target = new_target(owner, problem)
    c.constraint = new_constraint(owner, problem.constraint)
    seed_generator(&c.rng, 0, 0)
    c.mode = new_lanes(owner, c.target.p + 1)
    c.information = new_factor(owner, c.target.p + 1)
    c.is_mixture = problem.mixture is not None
    c.components = new_approximations(
        owner, &c.target, new_mixture(owner, problem.mixture), problem
    )
    c.use_augmented = settings.augmented
    c.use_independence = settings.independent_proposals and not settings.augmented
    c.positivity = read_positivity(problem)
    c.rule = read_stopping_rule(settings)
    c.singular_below = settings.singular_below
    c.stop = stop
    c.trace = new_trace(owner, c.target.p, c.rule.max_sweeps)
    c.independence = new_independence(owner, &c.target, problem)
    c.hamiltonian = new_hamiltonian(owner, &c.target)
    c.counts = new_counts(owner, &c.target)
    c.laplace = new_laplace(owner, c.target.p)
    c.approximation = new_gaussian(owner, c.target.size)
    c.point = new_point(owner, c.target.p)
    c.relaxation = splat(1)
    return c


cdef inline vmask augmented_sweep(Chain* c, vmask constrained) noexcept nogil:
    """Update N, σ and θ as in the paper, and then σ with N summed out. Return where θ moved.

    Reads: t.signal, t.expected. Writes: t.signal, t.expected.
    """
    cdef Target* t = &c.target
    cdef Point* trial = &c.laplace.trial
    cdef bint sigma_unknown = t.size > t.p
    draw_counts(t, &c.counts, &c.rng, &c.point)
    if sigma_unknown:
        gibbs_sigma_step(t, &c.counts, &c.rng, &c.point, trial)
    cdef vmask taken = poisson_laplace_step(
        t, &c.laplace, &c.counts, &c.constraint, constrained, &c.rng, c.relaxation, &c.point
    )
    evaluate(t, &c.point, sigma_unknown)
    cdef Line line
    if sigma_unknown:
        line.information, line.slope = c.information[diagonal(t.p)], NULL
        move_where(
            collapsed_sigma_step(t, &line, &c.rng, splat(1), &c.point, trial), trial, &c.point, t.p
        )
    return taken


cdef inline void scatter_chains(Chain* c, vmask constrained) noexcept nogil:
    """Start each lane at a draw from the Laplace approximation, or from a component's Gaussian.

    Writes: t.signal, t.expected.
    """
    cdef vfloat labels
    if c.is_mixture:
        labels = draw_labels(&c.components, &c.rng)
        enter_components(&c.target, &c.components, labels)
        gaussian_of_labels(&c.components, labels, &c.approximation)
    else:
        set_gaussian(&c.approximation, c.mode, c.information)
    copy(c.mode, c.point.x, c.target.p + 1)
    draw_gaussian(&c.approximation, &c.rng, c.point.x)
    make_positive(&c.constraint, c.point.x, constrained)
    evaluate(&c.target, &c.point, True)


cdef inline void change_components(Chain* c, vmask constrained) noexcept nogil:
    """Update each lane's label under a mixture prior.

    Writes: t.signal, t.expected.
    """
    relabel(
        &c.target, &c.components, &c.constraint, constrained, &c.rng, &c.point, &c.laplace.trial,
        &c.approximation,
    )
    predict(&c.target, c.point.x)


cdef inline void warm_up_in_mixture(Chain* c, vmask constrained, int sweeps) noexcept nogil:
    """Tune the Hamiltonian or the augmented move under a mixture prior.

    Lanes have different labels, and so different priors and metrics. So no metric is refitted from
    their draws, and no chain is moved to the place of another.

    Reads and writes: t.signal and t.expected, for the augmented move.
    """
    cdef int _sweep
    for _sweep in range(sweeps):
        if c.stop[0]:
            return
        if c.move == HAMILTONIAN:
            tune_hamiltonian(&c.hamiltonian, hamiltonian_step(
                &c.target, &c.hamiltonian, &c.constraint, constrained, &c.rng, &c.point
            ))
        else:
            c.relaxation = tune_relaxation(c.relaxation, augmented_sweep(c, constrained))
        change_components(c, constrained)
    c.relaxation = splat(lane_sum(c.relaxation) / LANES)


cdef inline void warm_up_lanes(Chain* c, vmask constrained, int times_as_long) noexcept nogil:
    """Tune the Hamiltonian or the augmented move, for `times_as_long` the usual warm-up.

    Reads and writes: t.signal and t.expected, for the augmented move.
    """
    cdef int sweep, sweeps = times_as_long * AUGMENTED_WARM_UP
    if c.is_mixture:
        warm_up_in_mixture(c, constrained, times_as_long * MIXTURE_WARM_UP)
        return
    if c.move == HAMILTONIAN:
        warm_up_hamiltonian(
            &c.target, &c.hamiltonian, &c.constraint, constrained, &c.rng, &c.point,
            times_as_long * HAMILTONIAN_WINDOW // LANES, c.stop,
        )
        return
    for sweep in range(sweeps):
        if c.stop[0]:
            return
        if sweep % RECALL_EVERY == 0 and sweep < sweeps // 2:
            recall_stragglers(&c.target, &c.point, c.laplace.trial.x)
        c.relaxation = tune_relaxation(c.relaxation, augmented_sweep(c, constrained))
    c.relaxation = splat(lane_sum(c.relaxation) / LANES)


cdef inline void advance(Chain* c, int positivity) noexcept nogil:
    """Make one sweep in every lane with the current move, and record it.

    Reads and writes: t.signal and t.expected, for the augmented move.
    """
    cdef vmask taken, constrained = every_lane(positivity == REJECT)
    cdef Transition transition
    c.sweeps += LANES
    if c.move == INDEPENDENCE:
        c.accepted += independence_round(
            &c.target, &c.independence, &c.constraint, positivity, &c.rng, &c.trace
        )
        return
    if c.move == HAMILTONIAN:
        transition = hamiltonian_step(
            &c.target, &c.hamiltonian, &c.constraint, constrained, &c.rng, &c.point
        )
        taken = transition.taken
        c.divergences += <int>lane_sum(indicator(transition.divergent))
    else:
        taken = augmented_sweep(c, constrained)
    c.accepted += lane_sum(indicator(taken))
    if c.is_mixture:
        change_components(c, constrained)
    record_chains(
        &c.trace, &c.point,
        all_positive(&c.constraint, c.point.x) if positivity == FILTER else every_lane(True),
    )


cdef inline Outcome collect(Chain* c, int positivity, double max_draws_per_ess) noexcept nogil:
    """Discard any draws so far, and sample without tuning until the stopping rule decides.

    Reads and writes: t.signal and t.expected, for the augmented move.
    """
    cdef bint has_controls = c.move == INDEPENDENCE and not c.independence.proposal.at_floor
    c.review = before_sampling(&c.rule, has_controls)
    restart_trace(&c.trace, 1 if c.move == INDEPENDENCE else LANES)
    c.sweeps = c.divergences = 0
    c.accepted = 0
    while c.review.outcome == UNFINISHED:
        while c.sweeps < min(c.review.next_at, <double>c.rule.max_sweeps):
            if c.stop[0]:
                return FINISHED
            advance(c, positivity)
        c.review = review_draws(&c.rule, &c.trace, c.target.size, c.sweeps, max_draws_per_ess)
    return c.review.outcome


cdef inline Outcome run_chain(Chain* c, int positivity) noexcept nogil:
    """Try the moves from the cheapest on, until a run is not too slow. Return its outcome."""
    cdef vmask constrained = every_lane(positivity == REJECT)
    cdef Outcome outcome
    cdef int limit
    cdef VoxelFit fit
    fit.mode, fit.information, fit.above_plateau = c.mode, c.information, c.above_plateau
    fit.components = &c.components if c.is_mixture else NULL
    # The Markov chains need this too: under a mixture it sets how often each label is proposed.
    reset_independence(&c.target, &c.independence, &fit)
    while c.use_independence and warm_up_independence(
        &c.target, &c.independence, &c.constraint, positivity, &c.rng
    ):
        c.move = INDEPENDENCE
        limit = MAX_DRAWS_PER_ESS
        if c.independence.pilot > LONGEST_PILOT:
            limit = MAX_DRAWS_PER_ESS_AT_LAST
            if c.independence.proposal.at_floor:
                limit = MAX_DRAWS_PER_ESS_AT_FLOOR
        outcome = collect(c, positivity, limit)
        if outcome == FINISHED or (outcome == TOO_FEW_POSITIVE and positivity == FILTER):
            return outcome

    scatter_chains(c, constrained)
    if c.use_augmented:
        c.move = AUGMENTED
        c.relaxation = splat(1)
        c.laplace.s0_fixed = near_singular(
            c.information, c.laplace.factor, c.target.p, c.singular_below
        )
    else:
        c.move = HAMILTONIAN
        reset_hamiltonian(&c.hamiltonian, &c.approximation)
    warm_up_lanes(c, constrained, 1)
    outcome = collect(c, positivity, MAX_DRAWS_PER_ESS)
    if outcome != TOO_SLOW:
        return outcome
    # Chains this slow may not have forgotten their start.
    warm_up_lanes(c, constrained, SECOND_WARM_UP)
    return collect(c, positivity, NO_LIMIT)


cdef inline void sample_voxel(Chain* c) noexcept nogil:
    """Sample one voxel into `c.trace`.

    The caller must have put its data in `c.target`, and set `c.mode` and `c.information`, in all
    lanes. It must have set `c.above_plateau` too, and under a mixture prior `c.components`.
    """
    cdef Target* t = &c.target
    cdef vfloat scale
    cdef int j
    if t.size > t.p:
        # With θ integrated out, σ has m − p degrees of freedom, not m, so lower its information.
        scale = square_root(1.0 - splat(t.p) / t.count)
        for j in range(t.size):
            c.information[triangle(t.p) + j] *= scale * scale if j == t.p else scale
    if run_chain(c, c.positivity) == TOO_FEW_POSITIVE:
        # Filtering kept too few draws. Rejection samples the same posterior, and keeps them all.
        run_chain(c, REJECT)
