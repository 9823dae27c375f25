"""Small dense linear algebra, with a different problem in each lane.

A symmetric or lower-triangular matrix is packed by rows: entry (i, j) is at
`triangle(i) + j`. A Cholesky factor is followed by the reciprocals of its diagonal.
"""

from libc.string cimport memset

from dipy_rician.kernels.numerics.lanes cimport (
    LogSum, add_log, allocate, empty_log_sum, every_lane, less, log_sum, maximum, new_lanes,
    reciprocal, splat, square_root, vfloat, vmask,
)


cdef struct Matrix:
    # The same in every lane. Stored in bands of eight rows, as `multiply` reads them.
    float* bands
    int rows
    int columns


cdef inline Matrix zero_matrix(list owner, int rows, int columns):
    cdef size_t size = (rows + 7) // 8 * 8 * columns * sizeof(float)
    return Matrix(<float*>memset(allocate(owner, size), 0, size), rows, columns)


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


cdef inline void multiply_band(
    const float* value, int columns, const vfloat* x, vfloat* out
) noexcept nogil:
    """Eight independent sums keep the multipliers busy."""
    cdef vfloat sums[8]
    cdef vfloat factor
    cdef int i, j
    for i in range(8):
        sums[i] = splat(0)
    for j in range(columns):
        factor = x[j]
        for i in range(8):
            sums[i] += value[i] * factor
        value += 8
    for i in range(8):
        out[i] = sums[i]


cdef inline void multiply(const Matrix* matrix, const vfloat* x, vfloat* out) noexcept nogil:
    """out = matrix · x"""
    cdef const float* bands = matrix.bands
    cdef int i, columns = matrix.columns
    for i in range(0, matrix.rows, 8):
        multiply_band(bands + i * columns, columns, x, out + i)


cdef inline void multiply_lower(const Matrix* matrix, const vfloat* x, vfloat* out) noexcept nogil:
    """As `multiply`, for a matrix that is 0 above its diagonal."""
    cdef const float* bands = matrix.bands
    cdef int i, columns = matrix.columns
    for i in range(0, matrix.rows, 8):
        multiply_band(bands + i * columns, min(i + 8, columns), x, out + i)


cdef inline int triangle(int n) noexcept nogil:
    return n * (n + 1) >> 1


cdef inline int diagonal(int i) noexcept nogil:
    return triangle(i) + i


cdef inline int packed(int i, int j) noexcept nogil:
    """The place of entry (i, j) of a symmetric matrix, on either side of the diagonal."""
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
    """What is left of a diagonal entry below this is rounding error."""
    return maximum(diagonal_entry * <float>1e-6, splat(1e-30))


cdef inline vmask cholesky(vfloat* matrix, int n) noexcept nogil:
    """Factor in place. Returns the lanes that are positive definite.

    The other lanes get the factor of a nearby matrix that is.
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
    """A step of Gaussian elimination on a symmetric matrix. Returns pivot j, or else `least`."""
    cdef vfloat pivot = maximum(matrix[diagonal(j)], least), inverse = reciprocal(pivot), ratio
    cdef int i, k
    for i in range(j + 1, n):
        ratio = matrix[triangle(i) + j] * inverse
        for k in range(j + 1, i + 1):
            matrix[triangle(i) + k] -= ratio * matrix[triangle(k) + j]
    return pivot


cdef inline vfloat log_determinant(const vfloat* factor, int n) noexcept nogil:
    """Of the factor, which is half that of the matrix."""
    cdef LogSum total = empty_log_sum()
    cdef int i
    for i in range(n):
        add_log(&total, factor[diagonal(i)])
    return log_sum(&total)


cdef inline void solve_lower(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """x ← L⁻¹ x"""
    cdef int i
    for i in range(n):
        x[i] = (x[i] - dot(factor + triangle(i), x, i)) * factor[triangle(n) + i]


cdef inline void solve_upper(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """x ← L⁻ᵀ x"""
    cdef int i, j
    cdef vfloat value
    for i in range(n - 1, -1, -1):
        value = x[i] * factor[triangle(n) + i]
        x[i] = value
        for j in range(i):
            x[j] -= factor[triangle(i) + j] * value


cdef inline void solve(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    solve_lower(factor, x, n)
    solve_upper(factor, x, n)


cdef inline void times_lower(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """x ← L x"""
    cdef int i
    for i in range(n - 1, -1, -1):
        x[i] = dot(factor + triangle(i), x, i + 1)


cdef inline void times_upper(const vfloat* factor, vfloat* x, int n) noexcept nogil:
    """x ← Lᵀ x"""
    cdef int i, j
    cdef vfloat value
    for i in range(n):
        value = x[i]
        for j in range(i):
            x[j] += factor[triangle(i) + j] * value
        x[i] = factor[diagonal(i)] * value


cdef inline void invert(const vfloat* factor, vfloat* out, vfloat* column, int n) noexcept nogil:
    """out = (L Lᵀ)⁻¹, with `column` as scratch."""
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
