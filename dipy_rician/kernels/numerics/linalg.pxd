"""Small dense linear algebra, with a different problem in each lane.

A symmetric or lower-triangular matrix is *packed* by rows: entry (i, j), for j ≤ i, is at
`triangle(i) + j`. A *factor* is a packed Cholesky factor L, followed by the reciprocals of its
diagonal.
"""

from libc.string cimport memset

from dipy_rician.kernels.numerics.lanes cimport (
    LogSum, add_log, allocate, empty_log_sum, every_lane, less, log_sum, maximum, new_lanes,
    reciprocal, splat, square_root, vfloat, vmask,
)


cdef extern from "numerics/bands.h" nogil:
    void multiply_band(
        const float* band, int columns, bint then_triangle, const vfloat* x, vfloat* out
    )


cdef struct Matrix:
    # A matrix of plain numbers, which multiplies the vectors of all lanes.
    float* bands            # bands of eight rows, each stored column by column
    int rows
    int columns


cdef inline Matrix zero_matrix(list owner, int rows, int columns):
    cdef size_t size = (rows + 7) // 8 * 8 * columns * sizeof(float)
    return Matrix(<float*>memset(allocate(owner, size), 0, size), rows, columns)


cdef inline Matrix zero_lower_matrix(list owner, int size):
    """Return a square matrix for `multiply_lower`, whose size is rounded up to a multiple of 8."""
    size = (size + 7) // 8 * 8
    return zero_matrix(owner, size, size)


cdef inline void set_entry(Matrix* matrix, int i, int j, float value) noexcept nogil:
    matrix.bands[(i // 8 * matrix.columns + j) * 8 + i % 8] = value


cdef inline float entry(const Matrix* matrix, int i, int j) noexcept nogil:
    return matrix.bands[(i // 8 * matrix.columns + j) * 8 + i % 8]


cdef inline Matrix new_matrix(list owner, const double[:, :] values):
    cdef Matrix matrix = zero_matrix(owner, values.shape[0], values.shape[1])
    cdef int i, j
    for i in range(matrix.rows):
        for j in range(matrix.columns):
            set_entry(&matrix, i, j, values[i, j])
    return matrix


cdef inline void multiply(const Matrix* matrix, const vfloat* x, vfloat* out) noexcept nogil:
    """Set out = matrix · x. `out` needs room for the rows rounded up to a multiple of 8."""
    cdef const float* bands = matrix.bands
    cdef int i, columns = matrix.columns
    for i in range(0, matrix.rows, 8):
        multiply_band(bands + i * columns, columns, False, x, out + i)


cdef inline void multiply_lower(const Matrix* matrix, const vfloat* x, vfloat* out) noexcept nogil:
    """Set out = matrix · x, as `multiply` does, for a matrix from `zero_lower_matrix`.

    `x` must be padded with finite numbers, up to the matrix's size.
    """
    cdef int i
    for i in range(0, matrix.rows, 8):
        multiply_band(matrix.bands + i * matrix.columns, i, True, x, out + i)


cdef inline int triangle(int n) noexcept nogil:
    """Return the size of a packed n × n matrix, which is also the index at which row n starts."""
    return n * (n + 1) >> 1


cdef inline int diagonal(int i) noexcept nogil:
    """Return the index of entry (i, i) of a packed matrix."""
    return triangle(i) + i


cdef inline int packed(int i, int j) noexcept nogil:
    """Return the index of entry (i, j) of a symmetric matrix, on either side of the diagonal."""
    return triangle(max(i, j)) + min(i, j)


cdef inline vfloat* new_factor(list owner, int n) except NULL:
    return new_lanes(owner, triangle(n) + n)


cdef inline vfloat dot(const vfloat* a, const vfloat* b, int n) noexcept nogil:
    cdef vfloat total = splat(0)
    cdef int i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline vfloat least_pivot(vfloat diagonal_entry) noexcept nogil:
    """Return the size below which a pivot of this diagonal entry is only rounding error."""
    return maximum(diagonal_entry * <float>1e-6, splat(1e-30))


cdef inline vmask cholesky(vfloat* matrix, int n) noexcept nogil:
    """Replace a packed matrix by its factor, and return the lanes that are positive definite.

    In the other lanes, pivots are raised to `least_pivot`, which factors a nearby matrix that is.
    """
    cdef vfloat* inverse = matrix + triangle(n)
    cdef vfloat* row
    cdef vfloat* pivot_row
    cdef vfloat pivot, least
    cdef vmask definite = every_lane(True)
    cdef int i, j
    for j in range(n):
        pivot_row = matrix + triangle(j)
        pivot = pivot_row[j] - dot(pivot_row, pivot_row, j)
        least = least_pivot(pivot_row[j])
        definite &= less(least, pivot)
        pivot_row[j] = square_root(maximum(pivot, least))
        inverse[j] = reciprocal(pivot_row[j])
        for i in range(j + 1, n):
            row = matrix + triangle(i)
            row[j] = (row[j] - dot(row, pivot_row, j)) * inverse[j]
    return definite


cdef inline vfloat eliminate(vfloat* matrix, int j, int n, vfloat least) noexcept nogil:
    """Take step j of Gaussian elimination on a packed matrix, and return its pivot.

    A pivot below `least` is raised to that.
    """
    cdef vfloat pivot = maximum(matrix[diagonal(j)], least), inverse = reciprocal(pivot), ratio
    cdef int i, k
    for i in range(j + 1, n):
        ratio = matrix[triangle(i) + j] * inverse
        for k in range(j + 1, i + 1):
            matrix[triangle(i) + k] -= ratio * matrix[triangle(k) + j]
    return pivot


cdef inline vfloat log_determinant(const vfloat* factor, int n) noexcept nogil:
    """Return log det L, which is half the log determinant of L Lᵀ."""
    cdef LogSum total = empty_log_sum()
    cdef int i
    for i in range(n):
        add_log(&total, factor[diagonal(i)])
    return log_sum(&total)


cdef inline void solve_lower(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """Replace x by L⁻¹ x."""
    cdef int i
    for i in range(n):
        x[i] = (x[i] - dot(factor + triangle(i), x, i)) * factor[triangle(n) + i]


cdef inline void solve_upper(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """Replace x by L⁻ᵀ x."""
    cdef int i, j
    cdef vfloat value
    for i in range(n - 1, -1, -1):
        value = x[i] * factor[triangle(n) + i]
        x[i] = value
        for j in range(i):
            x[j] -= factor[triangle(i) + j] * value


cdef inline void solve(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """Replace x by (L Lᵀ)⁻¹ x."""
    solve_lower(factor, x, n)
    solve_upper(factor, x, n)


cdef inline void times_lower(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """Replace x by L x."""
    cdef int i
    for i in range(n - 1, -1, -1):
        x[i] = dot(factor + triangle(i), x, i + 1)


cdef inline void times_upper(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """Replace x by Lᵀ x."""
    cdef int i, j
    cdef vfloat value
    for i in range(n):
        value = x[i]
        for j in range(i):
            x[j] += factor[triangle(i) + j] * value
        x[i] = factor[diagonal(i)] * value


cdef inline void invert(const vfloat* factor, vfloat* out, vfloat* column, int n) noexcept nogil:
    """Set `out` to (L Lᵀ)⁻¹, packed. `column` is scratch."""
    cdef int i, j, k
    # Column j solves L Lᵀ x = eⱼ. Only its entries from j on are needed, and need only each other.
    for j in range(n):
        for i in range(j, n):
            column[i] = splat(i == j) - dot(factor + triangle(i) + j, column + j, i - j)
            column[i] *= factor[triangle(n) + i]
        for i in range(n - 1, j - 1, -1):
            out[triangle(i) + j] = column[i] * factor[triangle(n) + i]
            for k in range(j, i):
                column[k] -= factor[triangle(i) + k] * out[triangle(i) + j]
