# Entry points that sample and check independent voxels. samplers.pyx includes this file.

from libc.stdint cimport int64_t, uint64_t

from dipy_rician.kernels.convergence.trace cimport mean_of, posterior_means, resample
from dipy_rician.kernels.density.design cimport allow_deviations, load_deviations
from dipy_rician.kernels.density.positivity cimport Constraint, all_positive, new_constraint
from dipy_rician.kernels.density.rice cimport rice_likelihood
from dipy_rician.kernels.density.signal cimport predict
from dipy_rician.kernels.density.target cimport (
    Point, Target, inverse_sigma, load_data, load_rows, new_point, new_target,
)
from dipy_rician.kernels.mixture.approximation cimport approximate_group, take_voxel
from dipy_rician.kernels.mixture.plateau cimport height_above_plateau
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, broadcast, indicator, lane, lane_holds, less, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport triangle
from dipy_rician.kernels.numerics.rng cimport seed_generator, uniform
from dipy_rician.kernels.voxel.chain cimport (
    AUGMENTED, HAMILTONIAN, INDEPENDENCE, Chain, new_chain, sample_voxel,
)
from dipy_rician.kernels.voxel.start cimport Start, find_mode, new_start, standard_error

from dipy_rician.kernels import records


def sample_voxels(
    problem, settings, const float[:, ::1] signal, const float[:, ::1] log_sigma,
    const int64_t[::1] keys, const int[::1] stop, const float[:, ::1] to_apparent=None,
    const float[:, ::1] own_priors=None,
):
    """Sample the posterior of each row of `signal`, and return their `RawDraws`.

    NaN in `signal` marks a missing measurement. `log_sigma` is a column with each voxel's known log
    σ, or else the centre of its prior. `keys` select each voxel's random numbers. Setting `stop[0]`
    from another thread ends the call early, with meaningless results.

    A row of `to_apparent` is the voxel's matrix M of density/design.pxd. Under a mixture prior, a
    row of `own_priors` replaces the log height and the means of each component in turn.
    """
    cdef list owner = []
    cdef Chain chain = new_chain(owner, problem, settings, <const bint*>&stop[0])
    cdef Target group = new_target(owner, problem)
    cdef Start start = new_start(owner, problem)
    cdef vfloat* data = new_lanes(owner, group.m)
    cdef vfloat* own_data = new_lanes(owner, group.m)
    cdef vfloat above_plateau = splat(0)
    cdef int n = signal.shape[0], p = group.p, voxel, which
    cdef uint64_t seed = settings.seed
    cdef double[:, ::1] means = np.zeros((n, p + 1))
    cdef float[:, :, ::1] draws = np.zeros((n, chain.rule.min_draws, p + 1), np.float32)
    cdef double[::1] mean_log_likelihood, ess, rhat, tails, acceptance, sweeps, passes
    mean_log_likelihood, ess, rhat, tails, acceptance, sweeps, passes = np.zeros((7, n))
    cdef unsigned char[::1] move = np.zeros(n, np.uint8)
    cdef int[::1] divergences = np.zeros(n, np.intc)
    cdef unsigned char codes[3]
    codes[<int>INDEPENDENCE] = records.Move.INDEPENDENCE
    codes[<int>HAMILTONIAN] = records.Move.HAMILTONIAN
    codes[<int>AUGMENTED] = records.Move.AUGMENTED
    allow_deviations(owner, &group, to_apparent)
    allow_deviations(owner, &chain.target, to_apparent)
    if own_priors is not None:
        chain.components.own_priors = new_lanes(owner, own_priors.shape[1])
    with nogil:
        for voxel in range(n):
            which = voxel % LANES
            if which == 0:  # fit the next LANES voxels at once, one in each lane
                load_rows(signal, voxel, data)
                load_data(&group, data)
                load_deviations(&group, to_apparent, voxel)
                load_rows(log_sigma, voxel, &start.mode.x[p])
                group.noise_centre = start.mode.x[p]
                find_mode(&group, &start)
                above_plateau = height_above_plateau(&group, &start.mode, &start.trial)
                if chain.components.own_priors:
                    load_rows(own_priors, voxel, chain.components.own_priors)
                approximate_group(&group, &chain.components, start.mode.x)
            # Sample one of them, in all lanes.
            take_voxel(&chain.components, which)
            broadcast(data, which, own_data, group.m)
            load_data(&chain.target, own_data)
            if group.to_apparent:
                broadcast(group.to_apparent, which, chain.target.to_apparent, p * p)
            broadcast(&group.noise_centre, which, &chain.target.noise_centre, 1)
            broadcast(start.mode.x, which, chain.mode, p + 1)
            broadcast(start.information, which, chain.information, triangle(p + 1))
            chain.above_plateau = lane(above_plateau, which)
            seed_generator(&chain.rng, seed, keys[voxel])
            chain.target.passes = 0
            sample_voxel(&chain)
            if chain.stop[0]:
                break
            posterior_means(&chain.trace, &means[voxel, 0])
            resample(&chain.trace, lane(uniform(&chain.rng), 0), draws[voxel])
            mean_log_likelihood[voxel] = mean_of(&chain.trace, chain.trace.log_likelihood, False)
            ess[voxel] = chain.review.ess
            rhat[voxel] = chain.review.rhat
            tails[voxel] = chain.review.pareto_k
            acceptance[voxel] = chain.accepted / chain.sweeps
            sweeps[voxel] = chain.sweeps
            passes[voxel] = chain.target.passes * LANES
            move[voxel] = codes[<int>chain.move]
            divergences[voxel] = chain.divergences
    return records.RawDraws(
        means=np.asarray(means),
        draws=np.asarray(draws),
        mean_log_likelihood=np.asarray(mean_log_likelihood),
        ess=np.asarray(ess),
        rhat=np.asarray(rhat),
        pareto_k=np.asarray(tails),
        acceptance=np.asarray(acceptance),
        sweeps=np.asarray(sweeps),
        passes=np.asarray(passes),
        move=np.asarray(move),
        divergences=np.asarray(divergences),
    )


def assess(
    problem, const float[:, ::1] signal, const float[:, ::1] points,
    const float[:, ::1] to_apparent=None,
):
    """Return the `Assessment` of each row of `signal`, at the x in the same row of `points`."""
    cdef list owner = []
    cdef Target t = new_target(owner, problem)
    cdef Constraint constraint = new_constraint(owner, problem.constraint)
    cdef Point point = new_point(owner, t.p)
    cdef Start start = new_start(owner, problem)
    cdef vfloat* data = new_lanes(owner, t.m)
    cdef float floor = problem.noise.floor
    cdef int n = signal.shape[0], voxel, which, i
    cdef int bounded = constraint.bounded
    cdef vfloat above = splat(0), distance = splat(0), inverse
    cdef vmask is_positive
    cdef double[::1] log_likelihood, above_floor, clearance
    log_likelihood, above_floor, clearance = np.zeros((3, n))
    cdef unsigned char[::1] meets_constraint = np.zeros(n, np.uint8)
    allow_deviations(owner, &t, to_apparent)
    with nogil:
        for voxel in range(n):
            which = voxel % LANES
            if which == 0:
                load_rows(signal, voxel, data)
                load_data(&t, data)
                load_deviations(&t, to_apparent, voxel)
                load_rows(points, voxel, point.x)
                predict(&t, point.x)
                rice_likelihood(&t, &point, False)
                is_positive = all_positive(&constraint, point.x)
                inverse = inverse_sigma(&t, &point)
                above = splat(0)
                for i in range(t.m):
                    if t.weighted[i]:
                        above += indicator(less(splat(floor), t.signal[i] * inverse))
                if bounded:
                    start.mode.x[t.p] = point.x[t.p]
                    find_mode(&t, &start)
                    distance = start.mode.x[bounded] / standard_error(&t, &start, bounded)
            clearance[voxel] = lane(distance, which)
            log_likelihood[voxel] = lane(point.log_likelihood, which)
            meets_constraint[voxel] = lane_holds(is_positive, which)
            above_floor[voxel] = lane(above, which)
    return records.Assessment(
        log_likelihood=np.asarray(log_likelihood),
        positive=np.asarray(meets_constraint).view(bool),
        above_floor=np.asarray(above_floor),
        clearance=np.asarray(clearance),
    )
