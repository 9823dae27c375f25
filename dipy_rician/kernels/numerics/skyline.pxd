"""Cholesky factorisation of a sparse matrix in skyline storage, for a field's block updates.

Row i is stored from its first nonzero column, `first[i]`, up to the diagonal. The factor L has no
nonzero entry outside that profile, so it takes the matrix's place. The entries are plain numbers.
"""

from libc.math cimport log, sqrt
from libc.stdlib cimport calloc

from dipy_rician.kernels.numerics.lanes cimport LANES, lane, splat, vfloat


cdef struct Skyline:
    int n                   # rows
    int* first              # the first stored column of each row
    float** rows            # rows[i][j] is entry (i, j)
    float* values           # the memory that `rows` point into


cdef inline bint lay_out(Skyline* a) noexcept nogil:
    """Allocate zeroed `values` for the profile in `first`. Return False if memory ran out."""
    cdef size_t size = 0
    cdef int i
    for i in range(a.n):
        size += i + 1 - a.first[i]
    a.values = <float*>calloc(size, sizeof(float))
    size = 0
    for i in range(a.n if a.values else 0):
        a.rows[i] = a.values + size - a.first[i]
        size += i + 1 - a.first[i]
    return a.values != NULL


cdef inline float inner(const float* a, const float* b, int start, int end) noexcept nogil:
    """Return the dot product of a[start:end] and b[start:end]."""
    cdef vfloat sums = splat(0)
    cdef float total = 0
    cdef int i, vectors = max(end - start, 0) // LANES
    for i in range(start + vectors * LANES, end):
        total += a[i] * b[i]
    if vectors:
        for i in range(vectors):
            sums += (<const vfloat*>(a + start))[i] * (<const vfloat*>(b + start))[i]
        for i in range(LANES):
            total += lane(sums, i)
    return total


cdef inline double factor_skyline(Skyline* a, const bint* stop) noexcept nogil:
    """Replace the matrix by L, and return log det L. It gives up once `stop[0]` is set."""
    cdef double log_determinant = 0
    cdef float* row
    cdef float pivot
    cdef int i, j
    for i in range(a.n):
        row = a.rows[i]
        if stop[0]:
            break
        for j in range(a.first[i], i):
            row[j] -= inner(row, a.rows[j], max(a.first[i], a.first[j]), j)
            # Far from the diagonal, entries would decay into subnormal numbers, which are slow.
            row[j] = row[j] / a.rows[j][j] if abs(row[j]) > 1e-12 * a.rows[j][j] else 0
        pivot = row[i] - inner(row, row, a.first[i], i)
        row[i] = sqrt(max(pivot, 1e-6 * row[i], 1e-30))
        log_determinant += log(row[i])
    return log_determinant


cdef inline void skyline_solve_lower(const Skyline* a, float* x) noexcept nogil:
    """Replace x by L⁻¹ x."""
    cdef int i
    for i in range(a.n):
        x[i] = (x[i] - inner(a.rows[i], x, a.first[i], i)) / a.rows[i][i]


cdef inline void skyline_solve_upper(const Skyline* a, float* x) noexcept nogil:
    """Replace x by L⁻ᵀ x."""
    cdef int i, j
    for i in range(a.n - 1, -1, -1):
        x[i] /= a.rows[i][i]
        for j in range(a.first[i], i):
            x[j] -= a.rows[i][j] * x[i]


cdef inline void skyline_times_upper(const Skyline* a, float* x) noexcept nogil:
    """Replace x by Lᵀ x."""
    cdef int i, j
    for i in range(a.n):
        for j in range(a.first[i], i):
            x[j] += a.rows[i][j] * x[i]
        x[i] *= a.rows[i][i]
