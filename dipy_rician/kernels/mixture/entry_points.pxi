# Entry points that fit voxels without sampling them: for the survey, and for learning a prior.
# Their arguments are as in `sample_voxels` of voxel/entry_points.pxi.

from dipy_rician.kernels.density.design cimport allow_deviations, load_deviations
from dipy_rician.kernels.density.positivity cimport UNCONSTRAINED, read_positivity
from dipy_rician.kernels.density.target cimport Target, load_data, load_rows, new_target, store_rows
from dipy_rician.kernels.mixture.approximation cimport (
    Approximations, Layout, approximate_group, mixed_moments, new_approximations,
)
from dipy_rician.kernels.mixture.prior cimport Mixture, new_mixture, select_components
from dipy_rician.kernels.mixture.variational cimport Variational, improve, new_variational
from dipy_rician.kernels.numerics.lanes cimport LANES, new_lanes, splat, vfloat
from dipy_rician.kernels.numerics.linalg cimport diagonal, packed, triangle
from dipy_rician.kernels.voxel.start cimport Start, find_mode, new_start


def find_modes(
    problem, const float[:, ::1] signal, const float[:, ::1] log_sigma,
    const float[:, ::1] to_apparent=None,
):
    """Return x at the posterior mode of each row of `signal`, under the problem's `start_prior`."""
    cdef list owner = []
    cdef Target t = new_target(owner, problem)
    cdef Start start = new_start(owner, problem)
    cdef vfloat* data = new_lanes(owner, t.m)
    cdef float[:, ::1] modes = np.zeros((signal.shape[0], t.p + 1), np.float32)
    cdef int group
    allow_deviations(owner, &t, to_apparent)
    with nogil:
        for group in range((signal.shape[0] + LANES - 1) // LANES):
            load_rows(signal, group * LANES, data)
            load_data(&t, data)
            load_deviations(&t, to_apparent, group * LANES)
            load_rows(log_sigma, group * LANES, &start.mode.x[t.p])
            find_mode(&t, &start)
            store_rows(start.mode.x, group * LANES, modes)
    return np.asarray(modes)


def approximate_posteriors(
    problem, const float[:, ::1] signal, const float[:, ::1] log_sigma,
    const float[:, ::1] to_apparent=None,
):
    """Return the `Approximation` of each row's posterior under the problem's mixture prior."""
    cdef list owner = []
    cdef Target t = new_target(owner, problem)
    cdef Start start = new_start(owner, problem)
    cdef Approximations components = new_approximations(
        owner, &t, new_mixture(owner, problem.mixture), problem
    )
    cdef vfloat* data = new_lanes(owner, t.m)
    cdef vfloat* covariance = new_lanes(owner, triangle(t.p))
    cdef int n = signal.shape[0], n_components = components.prior.n, group, first
    cdef Layout at = components.at
    cdef float[:, ::1] parts = np.zeros((n, n_components * at.rows), np.float32)
    cdef float[:, ::1] means = np.zeros((n, t.p + 1), np.float32)
    cdef float[:, ::1] covariances = np.zeros((n, triangle(t.p)), np.float32)
    allow_deviations(owner, &t, to_apparent)
    with nogil:
        for group in range((n + LANES - 1) // LANES):
            first = group * LANES
            load_rows(signal, first, data)
            load_data(&t, data)
            load_deviations(&t, to_apparent, first)
            load_rows(log_sigma, first, &start.mode.x[t.p])
            t.noise_centre = start.mode.x[t.p]
            find_mode(&t, &start)
            approximate_group(&t, &components, start.mode.x)
            mixed_moments(&t, &components, t.column, covariance)
            store_rows(t.column, first, means)
            store_rows(covariance, first, covariances)
            store_rows(components.group, first, parts)
    by_component = np.asarray(parts).reshape(n, n_components, at.rows)
    return records.Approximation(
        mean=np.asarray(means),
        covariance=np.asarray(covariances),
        log_evidence=by_component[..., at.log_evidence],
        centres=by_component[..., at.centre:at.centre + t.p],
        factors=by_component[..., at.factor:at.factor + triangle(t.p)],
    )


def fit_components(
    problem, const float[:, ::1] signal, float[:, :, ::1] centres, float[:, :, ::1] spreads,
    int steps, const float[:, ::1] to_apparent=None,
):
    """Improve each voxel's Gaussian under each component, and return their `ComponentFits`.

    This is the E step of learning a prior. `centres` holds the means of x, and `spreads` the
    standard deviations of the log signals, both as (components, voxels, ...). They are advanced in
    place by `steps` steps of variational.pxd.
    """
    cdef list owner = []
    cdef Target t = new_target(owner, problem)
    cdef Mixture prior = new_mixture(owner, problem.mixture)
    cdef Variational q = new_variational(
        owner, &t, problem, read_positivity(problem) != UNCONSTRAINED
    )
    cdef vfloat* data = new_lanes(owner, t.m)
    cdef int n = signal.shape[0], group, first, j, k, _step
    cdef float[:, :, ::1] log_evidence = np.zeros((prior.n, n, 1), np.float32)
    cdef float[:, :, ::1] variances, covariances
    variances, covariances = np.zeros((2, prior.n, n, t.p + 1), np.float32)
    cdef vfloat log_height
    allow_deviations(owner, &t, to_apparent)
    with nogil:
        for group in range((n + LANES - 1) // LANES):
            first = group * LANES
            load_rows(signal, first, data)
            load_data(&t, data)
            load_deviations(&t, to_apparent, first)
            for k in range(prior.n):
                log_height = select_components(&t, &prior, splat(k))
                load_rows(centres[k], first, q.centre.x)
                load_rows(spreads[k], first, q.spreads)
                for _step in range(steps):
                    improve(&t, &q)
                store_rows(q.centre.x, first, centres[k])
                store_rows(q.spreads, first, spreads[k])
                log_height += q.log_evidence
                store_rows(&log_height, first, log_evidence[k])
                for j in range(t.p + 1):
                    t.column[j] = q.covariance[diagonal(j)]
                store_rows(t.column, first, variances[k])
                for j in range(t.p):
                    t.column[j] = q.covariance[packed(j, t.partners[j])]
                store_rows(t.column, first, covariances[k])
    return records.ComponentFits(
        log_evidence=np.asarray(log_evidence)[..., 0],
        means=np.asarray(centres)[..., 1:-1].copy(),
        variances=np.asarray(variances)[..., 1:-1],
        covariances=np.asarray(covariances)[..., 1:-1],
        log_sigma=np.asarray(centres)[..., -1].copy(),
        log_sigma_variance=np.asarray(variances)[..., -1],
    )
