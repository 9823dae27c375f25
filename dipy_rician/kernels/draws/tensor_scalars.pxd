"""The scalar maps of many tensors, in closed form and without their full eigensystems."""

from libc.math cimport fabs, log, sqrt

from dipy_rician.kernels.draws.symmetric cimport (
    Symmetric, determinant_of, in_column, inner, isotropic, main_projector, minus, outer, scaled,
    trace_of,
)


cdef enum:
    # Tensors that are processed together: few enough that their arrays stay in the L1 cache.
    BLOCK = 32
    # The rows of `scalars_of_tensors`. HALF_GAP is (λ₂ − λ₃) / 2.
    FA = 0
    MD = 1
    AD = 2
    RD = 3
    HALF_GAP = 4
    MODE = 5
    N_SCALARS = 6
    # The further rows of `add_shapes`.
    LINEARITY = 6
    PLANARITY = 7
    SPHERICITY = 8
    GA = 9
    MIDDLE_EIGENVALUE = 10
    LEAST_EIGENVALUE = 11
    N_WITH_SHAPES = 12

cdef extern from *:
    # Adding this to a divisor makes 0 / 0 into 0 without a branch.
    const double TINY "1e-300"


cdef inline double largest_root(double determinant) noexcept nogil:
    """Return the largest root of x³ − 3x = determinant to 10⁻¹², without trigonometry.

    With t² = 2 + determinant and x = 1 + tw, the equation is w²(3 + tw) = 1, whose root stays
    simple even where two eigenvalues meet. Two steps of Newton's method start from the parabola
    through the roots w at t = 0, 1 and 2.
    """
    # The addend is as small as the determinant's rounding error. It keeps the result off a double
    # root, where `main_projector` would have nothing but rounding errors to go by.
    cdef double t = sqrt(fabs(2 + determinant) + 1e-16)
    cdef double w = 0.57735 + t * (0.00659 * t - 0.05185)
    w -= (w * w * (3 + t * w) - 1) / (3 * w * (2 + t * w))
    w -= (w * w * (3 + t * w) - 1) / (3 * w * (2 + t * w))
    return 1 + t * w


cdef inline void scalars_of_block(
    const double* tensors, double* out, Py_ssize_t stride, int count
) noexcept nogil:
    """Do the work of `scalars_of_tensors` for `count` tensors, in rows of the length `stride`.

    The work is split into short loops without branches, which the compiler vectorises.
    """
    # A tensor D has the eigenvalues mean + size · x, where x³ − 3x = det((D − mean · I) / size).
    cdef double mean[BLOCK]
    cdef double size[BLOCK]
    cdef double root[BLOCK]
    cdef Symmetric d
    cdef double total
    cdef int i
    for i in range(count):
        d = in_column(tensors, stride, i)
        mean[i] = trace_of(d) * (1.0 / 3)
        d = minus(d, isotropic(mean[i]))
        size[i] = sqrt(inner(d, d) * (1.0 / 6))
        root[i] = determinant_of(scaled(d, 1 / (size[i] + TINY)))
    for i in range(count):
        out[MODE * stride + i] = root[i] / 2
        root[i] = largest_root(root[i])
    for i in range(count):
        total = 2 * size[i] * size[i] + mean[i] * mean[i]
        out[FA * stride + i] = size[i] * sqrt(3 / (total + TINY))
    for i in range(count):
        out[MD * stride + i] = mean[i]
        out[AD * stride + i] = mean[i] + size[i] * root[i]
        out[RD * stride + i] = mean[i] - size[i] * root[i] / 2
        # The other two roots are those of x² + root·x + root² − 3.
        out[HALF_GAP * stride + i] = size[i] * sqrt(fabs(3 - 0.75 * root[i] * root[i]))


cdef inline void scalars_of_tensors(
    const double* tensors, double* out, Py_ssize_t n
) noexcept nogil:
    """Turn the 6 rows of `tensors` into N_SCALARS rows of `out`. Each row has `n` entries.

    A tensor of zeros gives maps of 0, so rows may be padded.
    """
    cdef Py_ssize_t block, first
    for block in range((n + BLOCK - 1) // BLOCK):
        first = block * BLOCK
        scalars_of_block(tensors + first, out + first, n, min(BLOCK, n - first))


cdef inline void squared_sines(
    const double* tensors, const double* largest, const double* axis, double* out, Py_ssize_t n
) noexcept nogil:
    """Set `out` to sin² of the angle between `axis` and the main direction of `n` tensors."""
    cdef Symmetric across = minus(isotropic(1), outer(axis[0], axis[1], axis[2]))
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = min(fabs(inner(main_projector(in_column(tensors, n, i), largest[i]), across)), 1.0)


cdef inline void add_shapes(double* rows, Py_ssize_t n) noexcept nogil:
    """Append Westin's measures, the geodesic anisotropy and two eigenvalues to the scalars' rows.

    They are defined as in signals/tensor_maps.py.
    """
    cdef const double* largest = rows + AD * n
    cdef double* middle = rows + MIDDLE_EIGENVALUE * n
    cdef double* least = rows + LEAST_EIGENVALUE * n
    cdef double* ga = rows + GA * n
    cdef double trace, per_trace, first, second
    cdef Py_ssize_t i
    for i in range(n):
        middle[i] = rows[RD * n + i] + rows[HALF_GAP * n + i]
        least[i] = rows[RD * n + i] - rows[HALF_GAP * n + i]
    for i in range(n):
        trace = largest[i] + middle[i] + least[i]
        per_trace = trace / (trace * trace + TINY)
        rows[LINEARITY * n + i] = (largest[i] - middle[i]) * per_trace
        rows[PLANARITY * n + i] = 2 * (middle[i] - least[i]) * per_trace
        rows[SPHERICITY * n + i] = 3 * least[i] * per_trace
    for i in range(n):
        first = log(largest[i] / least[i]) if least[i] > 0 else 0
        second = log(middle[i] / least[i]) if least[i] > 0 else 0
        ga[i] = (first * (first - second) + second * second) * (2.0 / 3)
    for i in range(n):
        ga[i] = sqrt(ga[i])
