# Entry points for independent voxels.

from libc.stdint cimport int64_t, uint64_t

from dipy_rician.kernels.convergence.trace cimport row_mean, thin
from dipy_rician.kernels.density.positivity cimport Constraint, all_positive, new_constraint
from dipy_rician.kernels.density.rice cimport predict, rice_likelihood
from dipy_rician.kernels.density.target cimport (
    Point, Target, inverse_sigma, load_data, load_rows, new_point, new_target,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, broadcast, indicator, lane, lane_holds, less, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport triangle
from dipy_rician.kernels.numerics.rng cimport seed_generator
from dipy_rician.kernels.voxel.chain cimport Chain, new_chain, sample_voxel
from dipy_rician.kernels.voxel.start cimport Start, find_mode, new_start


def sample_voxels(
    problem, settings, const float[:, ::1] signal, const float[:, ::1] log_sigma,
    const int64_t[::1] keys, const int[::1] stop,
):
    """Sample each row of `signal` until it converges, or until `stop[0]` is set."""
    cdef list owner = []
    cdef Chain chain = new_chain(owner, problem, settings, <const bint*>&stop[0])
    cdef Target group = new_target(owner, problem)
    cdef Start start = new_start(owner, problem)
    cdef vfloat* data = new_lanes(owner, group.m)
    cdef vfloat* own_data = new_lanes(owner, group.m)
    cdef int n = signal.shape[0], p = group.p, voxel, which, j
    cdef uint64_t seed = settings.seed
    cdef double[:, ::1] means = np.zeros((n, p + 2))
    cdef float[:, :, ::1] draws = np.zeros((n, chain.min_draws, p + 1), np.float32)
    cdef double[:, ::1] statistics = np.zeros((n, 6))
    with nogil:
        for voxel in range(n):
            which = voxel % LANES
            if which == 0:
                load_rows(signal, voxel, data)
                load_data(&group, data)
                load_rows(log_sigma, voxel, &start.mode.x[p])
                find_mode(&group, &start)
            broadcast(data, which, own_data, group.m)
            load_data(&chain.target, own_data)
            broadcast(start.mode.x, which, chain.mode, p + 1)
            broadcast(start.information, which, chain.information, triangle(p + 1))
            seed_generator(&chain.rng, seed, keys[voxel])
            chain.target.passes = 0
            sample_voxel(&chain)
            if chain.stop[0]:
                break
            for j in range(p + 2):
                means[voxel, j] = row_mean(&chain.trace, j, j == 0 or j == p)
            thin(&chain.trace, draws[voxel])
            statistics[voxel, 0] = chain.mixing.ess
            statistics[voxel, 1] = chain.mixing.rhat
            statistics[voxel, 2] = chain.moves / chain.sweeps
            statistics[voxel, 3] = chain.sweeps
            statistics[voxel, 4] = chain.target.passes * LANES
            statistics[voxel, 5] = <int>chain.method
    return np.asarray(means), np.asarray(draws), np.asarray(statistics)


def assess(problem, const float[:, ::1] signal, const float[:, ::1] points):
    """At each voxel's point: the log likelihood, whether the diffusivity is positive, and how
    many diffusion-weighted measurements stand above the noise floor."""
    cdef list owner = []
    cdef Target t = new_target(owner, problem)
    cdef Constraint constraint = new_constraint(owner, problem.constraint)
    cdef Point point = new_point(owner, t.p)
    cdef vfloat* data = new_lanes(owner, t.m)
    cdef const unsigned char[::1] weighted = problem.design[:, 1:].any(axis=1).view(np.uint8)
    cdef float floor = problem.noise.floor
    cdef int n = signal.shape[0], voxel, which, i
    cdef vfloat above = splat(0), inverse
    cdef vmask is_positive
    cdef double[:, ::1] out = np.zeros((3, n))
    with nogil:
        for voxel in range(n):
            which = voxel % LANES
            if which == 0:
                load_rows(signal, voxel, data)
                load_data(&t, data)
                load_rows(points, voxel, point.x)
                predict(&t, point.x)
                rice_likelihood(&t, &point, False)
                is_positive = all_positive(&constraint, point.x)
                inverse = inverse_sigma(&t, &point)
                above = splat(0)
                for i in range(t.m):
                    if weighted[i]:
                        above += indicator(less(splat(floor), t.signal[i] * inverse))
            out[0, voxel] = lane(point.log_likelihood, which)
            out[1, voxel] = lane_holds(is_positive, which)
            out[2, voxel] = lane(above, which)
    return np.asarray(out[0]), np.asarray(out[1]) > 0, np.asarray(out[2])
