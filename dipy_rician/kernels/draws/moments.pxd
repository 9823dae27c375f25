"""Sums over one voxel's draws, for their mean and their covariances.

A row of draws is padded with zeros to a multiple of PADDING. Each sum is kept as that many partial
sums, because the compiler may not reorder additions, and so could not vectorise a single one.
"""

cdef enum:
    PADDING = 8


cdef inline double sum_of_products(
    const double* a, const double* b, Py_ssize_t padded
) noexcept nogil:
    cdef double sums[PADDING]
    cdef Py_ssize_t block, i
    for i in range(PADDING):
        sums[i] = 0
    for block in range(padded // PADDING):
        for i in range(PADDING):
            sums[i] += a[block * PADDING + i] * b[block * PADDING + i]
    return ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))


cdef inline double centre(
    double* row, const double* ones, Py_ssize_t n, Py_ssize_t padded
) noexcept nogil:
    """Subtract the mean of the first `n` entries from each of them, and return that mean.

    `ones` is a row of `padded` ones, whose sum of products with `row` is that row's sum.
    """
    cdef double mean = sum_of_products(row, ones, padded) / n
    cdef Py_ssize_t i
    for i in range(n):
        row[i] -= mean
    return mean
