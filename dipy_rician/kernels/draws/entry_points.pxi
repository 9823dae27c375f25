# Entry points that summarise kept draws. samplers.pyx includes this file.

from libc.math cimport sqrt

from dipy_rician.kernels.draws.kurtosis_scalars cimport (
    N_KURTOSES, KurtosisBlock, axial_and_radial_kurtoses, mean_kurtoses,
)
from dipy_rician.kernels.draws.moments cimport PADDING, centre, sum_of_products
from dipy_rician.kernels.draws.tensor_scalars cimport (
    AD, BLOCK, FA, GA, HALF_GAP, LEAST_EIGENVALUE, LINEARITY, MD, MIDDLE_EIGENVALUE, MODE,
    N_SCALARS, N_WITH_SHAPES, PLANARITY, RD, SPHERICITY, add_shapes, scalars_of_tensors,
    squared_sines,
)
from dipy_rician.kernels.numerics.lanes cimport LANES, allocate, new_lanes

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
    each voxel. "squared_sine" is sin² of the angle between that and the main direction. The other
    eigenvectors are not computed, so this takes a fraction of the time of eigen.pyx.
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


cdef void to_entries(
    const double* harmonics, const double[:, ::1] matrix, double* out, Py_ssize_t n
) noexcept nogil:
    """Turn rows of harmonics into the rows of a tensor's entries. Each row has `n` numbers."""
    cdef Py_ssize_t i, j, k
    cdef double factor
    for j in range(matrix.shape[1]):
        for i in range(n):
            out[j * n + i] = 0
        for k in range(matrix.shape[0]):
            factor = matrix[k, j]
            for i in range(n if factor else 0):  # Most of the matrix is 0.
                out[j * n + i] += factor * harmonics[k * n + i]


def kurtosis_maps(
    const double[:, :] harmonics, const double[:, ::1] to_d, const double[:, ::1] to_v,
    const double[:, ::1] rule,
):
    """Return MK, AK, RK and RTK as four rows. They are 0 where D is not positive definite.

    Each row of `harmonics` holds the 6 of D and the 15 of V. The matrices `to_d` and `to_v` turn
    those into entries in DIPY's order, and `rule` is the quadrature of `mean_kurtoses`.
    """
    if harmonics.shape[1] != 21:
        raise ValueError("Each row needs 21 harmonics.")
    cdef Py_ssize_t n = harmonics.shape[0], block, first, count, i, j
    cdef list owner = []
    cdef double[:, ::1] rows = zero_rows(owner, 21, BLOCK), maps = np.zeros((N_KURTOSES, n))
    cdef KurtosisBlock* b = <KurtosisBlock*>allocate(owner, sizeof(KurtosisBlock))
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            first = block * BLOCK
            count = min(BLOCK, n - first)
            for i in range(count):
                for j in range(21):
                    rows[j, i] = harmonics[first + i, j]
            to_entries(&rows[0, 0], to_d, &b.d[0][0], BLOCK)
            to_entries(&rows[6, 0], to_v, &b.v[0][0], BLOCK)
            scalars_of_tensors(&b.d[0][0], &b.scalars[0][0], BLOCK)
            mean_kurtoses(b, rule)
            axial_and_radial_kurtoses(b)
            for i in range(count):
                if b.scalars[RD][i] > b.scalars[HALF_GAP][i]:
                    for j in range(N_KURTOSES):
                        maps[j, first + i] = b.maps[j][i]
    return np.asarray(maps)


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
    cdef double[:, ::1] ones = zero_rows(owner, 1, padded)
    cdef double[:, ::1] means = np.empty((voxels, size))
    cdef double[:, :, ::1] covariances = np.empty((voxels, size, size))
    cdef double[:, :, ::1] of_maps = np.empty((voxels, 2, N_WITH_SHAPES))
    cdef double per_dof = 1.0 / max(n - 1, 1), total
    ones[:, :] = 1
    with nogil:
        for voxel in range(voxels):
            for j in range(size):
                for i in range(n):
                    drawn[j, i] = draws[voxel, i, j]
            to_entries(&drawn[1, 0], to_tensor, &tensors[0, 0], padded)
            scalars_of_tensors(&tensors[0, 0], &maps[0, 0], padded)
            add_shapes(&maps[0, 0], padded)
            for j in range(N_WITH_SHAPES):
                of_maps[voxel, 0, j] = centre(&maps[j, 0], &ones[0, 0], n, padded)
                total = sum_of_products(&maps[j, 0], &maps[j, 0], padded)
                of_maps[voxel, 1, j] = sqrt(total * per_dof)
            for j in range(size):
                means[voxel, j] = centre(&drawn[j, 0], &ones[0, 0], n, padded)
                for k in range(j + 1):
                    total = sum_of_products(&drawn[j, 0], &drawn[k, 0], padded)
                    covariances[voxel, j, k] = covariances[voxel, k, j] = total * per_dof
    rows = SCALAR_ROWS | SHAPE_ROWS
    named = {name: np.asarray(of_maps)[..., row] for name, row in rows.items()}
    return records.DrawMoments(np.asarray(means), np.asarray(covariances), named)
