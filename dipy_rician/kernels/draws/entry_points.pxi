# Entry points that summarise kept draws. samplers.pyx includes this file.

from dipy_rician.kernels.draws.tensor_scalars cimport (
    N_SCALARS, N_WITH_SHAPES, add_shapes, scalars_of_tensors,
)
from dipy_rician.kernels.numerics.lanes cimport LANES, new_lanes
from dipy_rician.kernels.numerics.linalg cimport triangle

from dipy_rician.kernels import records


def scalar_maps(const double[:, :, ::1] tensors, const double[:, ::1] axes):
    """Return FA, MD, AD, RD, sin² of the main direction's angle to `axes`, (λ₂ − λ₃)/2 and mode.

    `tensors` holds lower triangles, with the shape (voxels, 6, draws), and `axes` a unit vector for
    each voxel. The result has the shape (voxels, 7, draws). No eigenvector is computed, so this
    takes a fraction of the time of eigen.pyx.
    """
    cdef Py_ssize_t voxels = tensors.shape[0], n = tensors.shape[2], voxel
    if tensors.shape[1] != 6 or axes.shape[0] != voxels or axes.shape[1] != 3:
        raise ValueError("Each voxel needs 6 rows of draws and an axis.")
    cdef double[:, :, ::1] out = np.empty((voxels, N_SCALARS, n))
    with nogil:
        for voxel in range(voxels if n else 0):
            scalars_of_tensors(&tensors[voxel, 0, 0], &axes[voxel, 0], &out[voxel, 0, 0], n)
    return np.asarray(out)


cdef double[:, ::1] zero_rows(list owner, Py_ssize_t rows, Py_ssize_t n):
    """Return zeros that start on a cache line. NumPy's do not, which slows wide vectors down."""
    return <double[:rows, :n]><double*>new_lanes(owner, 2 * rows * n // LANES + 1)


cdef void update_means(double[:, ::1] values, double[:, ::1] means, int count) noexcept nogil:
    """Add the `count`-th draw to the running `means`, by Welford's method.

    The `values` become deviations whose products add up to the sums of squares about the means.
    """
    cdef double share = 1.0 / count, scale = (1 - share) ** 0.5
    cdef Py_ssize_t j, i
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] -= means[j, i]
            means[j, i] += share * values[j, i]
            values[j, i] *= scale


def moments_of_draws(const float[:, :, ::1] draws, const double[:, ::1] to_tensor):
    """Return the `DrawMoments` of `draws`, of shape (1 or more voxels, draws, parameters).

    The parameters from the second on are harmonics, and the 6 × 6 matrix `to_tensor` turns the
    first six into a lower triangle. The maps of only one draw exist at a time, so they stay in the
    processor's cache. Voxels lie along the rows, so that the compiler vectorises each inner loop.
    """
    cdef Py_ssize_t n = draws.shape[0], size = draws.shape[2], draw, i, j, k
    cdef list owner = []
    cdef double[:, ::1] drawn = zero_rows(owner, size, n), means = zero_rows(owner, size, n)
    cdef double[:, ::1] products = zero_rows(owner, triangle(size), n)
    cdef double[:, ::1] tensors = zero_rows(owner, 6, n), maps = zero_rows(owner, N_WITH_SHAPES, n)
    cdef double[:, ::1] map_means = zero_rows(owner, N_WITH_SHAPES, n)
    cdef double[:, ::1] map_squares = zero_rows(owner, N_WITH_SHAPES, n)
    cdef double[::1] no_axis = np.zeros(3)
    with nogil:
        for draw in range(draws.shape[1]):
            for i in range(n):
                for j in range(size):
                    drawn[j, i] = draws[i, draw, j]
            for j in range(6):
                tensors[j, :] = 0
                for k in range(6):
                    for i in range(n if to_tensor[k, j] else 0):
                        tensors[j, i] += to_tensor[k, j] * drawn[1 + k, i]
            scalars_of_tensors(&tensors[0, 0], &no_axis[0], &maps[0, 0], n)
            add_shapes(&maps[0, 0], n)
            update_means(maps, map_means, draw + 1)
            update_means(drawn, means, draw + 1)
            for j in range(N_WITH_SHAPES):
                for i in range(n):
                    map_squares[j, i] += maps[j, i] * maps[j, i]
            for j in range(size):
                for k in range(j + 1):
                    for i in range(n):
                        products[triangle(j) + k, i] += drawn[j, i] * drawn[k, i]
    dof = max(draws.shape[1] - 1, 1)
    of_maps = np.stack([map_means, np.sqrt(np.divide(map_squares, dof))], axis=-1)
    return records.DrawMoments(np.transpose(means).copy(), np.transpose(products) / dof, of_maps)
