# Entry points that summarise kept draws. samplers.pyx includes this file.

from libc.math cimport sqrt

from dipy_rician.kernels.draws.moments cimport PADDING, centre, sum_of_products
from dipy_rician.kernels.draws.tensor_scalars cimport (
    AD, FA, GA, LEAST_EIGENVALUE, LINEARITY, MD, MIDDLE_EIGENVALUE, MODE, N_SCALARS, N_WITH_SHAPES,
    PLANARITY, RD, SPHERICITY, add_shapes, scalars_of_tensors, squared_sines,
)
from dipy_rician.kernels.numerics.lanes cimport LANES, new_lanes

from dipy_rician.kernels import records

# These are the maps' rows in tensor_scalars.pxd, by their names.
SCALAR_ROWS = {"fa": FA, "md": MD, "ad": AD, "rd": RD, "mode": MODE}
SHAPE_ROWS = {
    "linearity": LINEARITY, "planarity": PLANARITY, "sphericity": SPHERICITY, "ga": GA,
    "evals": [AD, MIDDLE_EIGENVALUE, LEAST_EIGENVALUE],
}


def scalar_maps(const double[:, :, ::1] tensors, const double[:, ::1] axes):
    """Return the maps of `SCALAR_ROWS` and "squared_sine" by name, each as (voxels, draws).

    `tensors` holds lower triangles, with the shape (voxels, 6, draws), and `axes` a unit vector for
    each voxel. "squared_sine" is sin² of the angle between that and the main direction. No
    eigenvector is computed, so this takes a fraction of the time of eigen.pyx.
    """
    cdef Py_ssize_t voxels = tensors.shape[0], n = tensors.shape[2], i
    if tensors.shape[1] != 6 or axes.shape[0] != voxels or axes.shape[1] != 3:
        raise ValueError("Each voxel needs 6 rows of draws and an axis.")
    cdef double[:, :, ::1] maps = np.empty((voxels, N_SCALARS, n))
    cdef double[:, ::1] sines = np.empty((voxels, n))
    with nogil:
        for i in range(voxels if n else 0):
            scalars_of_tensors(&tensors[i, 0, 0], &maps[i, 0, 0], n)
            squared_sines(&tensors[i, 0, 0], &maps[i, AD, 0], &axes[i, 0], &sines[i, 0], n)
    found = {name: np.asarray(maps)[:, row] for name, row in SCALAR_ROWS.items()}
    return found | {"squared_sine": np.asarray(sines)}


cdef double[:, ::1] zero_rows(list owner, Py_ssize_t rows, Py_ssize_t n):
    """Return zeros that start on a cache line. NumPy's do not, which slows wide vectors down."""
    return <double[:rows, :n]><double*>new_lanes(owner, 2 * rows * n // LANES + 1)


def moments_of_draws(const float[:, :, ::1] draws, const double[:, ::1] to_tensor):
    """Return the `DrawMoments` of `draws`, of shape (voxels, 1 or more draws, parameters).

    The parameters from the second on are harmonics, and the 6 × 6 matrix `to_tensor` turns the
    first six into a lower triangle. The maps of only one voxel exist at a time, so they stay in the
    processor's cache. Its draws lie along the rows, so that the compiler vectorises the loops.
    """
    cdef Py_ssize_t voxels = draws.shape[0], n = draws.shape[1], size = draws.shape[2]
    cdef Py_ssize_t padded = (n + PADDING - 1) // PADDING * PADDING, voxel, i, j, k
    cdef list owner = []
    cdef double[:, ::1] drawn = zero_rows(owner, size, padded)
    cdef double[:, ::1] tensors = zero_rows(owner, 6, padded)
    cdef double[:, ::1] maps = zero_rows(owner, N_WITH_SHAPES, padded)
    cdef double[:, ::1] means = np.empty((voxels, size))
    cdef double[:, :, ::1] covariances = np.empty((voxels, size, size))
    cdef double[:, :, ::1] of_maps = np.empty((voxels, 2, N_WITH_SHAPES))
    cdef double per_dof = 1.0 / max(n - 1, 1), factor, total
    with nogil:
        for voxel in range(voxels):
            for j in range(size):
                for i in range(n):
                    drawn[j, i] = draws[voxel, i, j]
            for j in range(6):
                tensors[j, :] = 0
                for k in range(6):
                    factor = to_tensor[k, j]
                    for i in range(padded if factor else 0):
                        tensors[j, i] += factor * drawn[1 + k, i]
            scalars_of_tensors(&tensors[0, 0], &maps[0, 0], padded)
            add_shapes(&maps[0, 0], padded)
            for j in range(N_WITH_SHAPES):
                of_maps[voxel, 0, j] = centre(&maps[j, 0], n, padded)
                total = sum_of_products(&maps[j, 0], &maps[j, 0], padded)
                of_maps[voxel, 1, j] = sqrt(total * per_dof)
            for j in range(size):
                means[voxel, j] = centre(&drawn[j, 0], n, padded)
                for k in range(j + 1):
                    total = sum_of_products(&drawn[j, 0], &drawn[k, 0], padded)
                    covariances[voxel, j, k] = covariances[voxel, k, j] = total * per_dof
    rows = SCALAR_ROWS | SHAPE_ROWS
    named = {name: np.asarray(of_maps)[..., row] for name, row in rows.items()}
    return records.DrawMoments(np.asarray(means), np.asarray(covariances), named)
