"""Cholesky factorisation of a sparse matrix whose rows are stored from their first nonzero on.

The factor has the same profile. Row i holds columns `first[i]` to i.
"""

from libc.math cimport log, sqrt
from libc.stdlib cimport calloc

from dipy_rician.kernels.numerics.lanes cimport LANES, lane, splat, vfloat


cdef struct Skyline:
    int n
    int* first
    float** rows            # rows[i][j] is entry (i, j)
    float* values


cdef inline bint lay_out(Skyline* a) noexcept nogil:
    """Allocate zeroed `values` for the profile in `first`. False if memory ran out."""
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
    """Factor in place. Returns the log determinant of the factor."""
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
            # Far from the diagonal the factor fades into the subnormal numbers, which are slow.
            row[j] = row[j] / a.rows[j][j] if abs(row[j]) > 1e-12 * a.rows[j][j] else 0
        pivot = row[i] - inner(row, row, a.first[i], i)
        row[i] = sqrt(max(pivot, 1e-6 * row[i], 1e-30))
        log_determinant += log(row[i])
    return log_determinant


cdef inline void skyline_solve_lower(const Skyline* a, float* x) noexcept nogil:
    """x ← L⁻¹ x"""
    cdef int i
    for i in range(a.n):
        x[i] = (x[i] - inner(a.rows[i], x, a.first[i], i)) / a.rows[i][i]


cdef inline void skyline_solve_upper(const Skyline* a, float* x) noexcept nogil:
    """x ← L⁻ᵀ x"""
    cdef int i, j
    for i in range(a.n - 1, -1, -1):
        x[i] /= a.rows[i][i]
        for j in range(a.first[i], i):
            x[j] -= a.rows[i][j] * x[i]


cdef inline void skyline_times_upper(const Skyline* a, float* x) noexcept nogil:
    """x ← Lᵀ x"""
    cdef int i, j
    for i in range(a.n):
        for j in range(a.first[i], i):
            x[j] += a.rows[i][j] * x[i]
        x[i] *= a.rows[i][i]
