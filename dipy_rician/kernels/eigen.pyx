"""Eigenvalues and eigenvectors of symmetric 3×3 matrices, in closed form.

LAPACK is slow on small matrices, which counts when a map is asked for in every posterior draw.
"""

import numpy as np

from libc.math cimport acos, cos, fabs, sqrt


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef inline void cross(const double* a, const double* b, double* out) noexcept nogil:
    out[0] = a[1] * b[2] - a[2] * b[1]
    out[1] = a[2] * b[0] - a[0] * b[2]
    out[2] = a[0] * b[1] - a[1] * b[0]


cdef inline void normalise(double* a) noexcept nogil:
    cdef double inverse = 1 / sqrt(dot(a, a))
    cdef int i
    for i in range(3):
        a[i] *= inverse


cdef inline double bilinear(const double* m, const double* a, const double* b) noexcept nogil:
    """Return aᵀ m b, for a 3×3 matrix m."""
    return a[0] * dot(m, b) + a[1] * dot(m + 3, b) + a[2] * dot(m + 6, b)


cdef inline void null_vector(const double* m, double value, double* out) noexcept nogil:
    """Set `out` to the unit eigenvector of m for the simple eigenvalue `value`.

    It is normal to the rows of m − value · I. The longest cross product of two rows is the most
    accurate.
    """
    cdef double rows[9]
    cdef double candidate[3]
    cdef double longest = 0
    cdef int i, j
    for i in range(9):
        rows[i] = m[i] - (value if i % 4 == 0 else 0)
    for i in range(3):
        cross(rows + 3 * i, rows + 3 * ((i + 1) % 3), candidate)
        if i == 0 or dot(candidate, candidate) > longest:
            longest = dot(candidate, candidate)
            for j in range(3):
                out[j] = candidate[j]
    normalise(out)


cdef inline void decompose(const double* tensor, double* out) noexcept nogil:
    """Write one tensor's row of `eigensystems` into `out`, which must be zeroed.

    Without its trace, and divided by `size`, the tensor has the characteristic equation
    x³ − 3x = determinant, which the trigonometric formula for a cubic solves.
    """
    cdef double m[9]
    cdef double axis[3]
    cdef double u[3]
    cdef double v[3]
    cdef double mean = (tensor[0] + tensor[4] + tensor[8]) / 3
    cdef int i
    for i in range(9):
        m[i] = tensor[i] - (mean if i % 4 == 0 else 0)
    cdef double size = sqrt((dot(m, m) + dot(m + 3, m + 3) + dot(m + 6, m + 6)) / 6)
    if not size > 1e-14 * fabs(mean):  # isotropic, so any axes will do
        out[0] = out[1] = out[2] = mean
        out[3] = out[7] = out[11] = tensor[0] != 0
        return
    for i in range(9):
        m[i] *= 1 / size

    # The eigenvalue farthest from the other two is always well conditioned.
    cross(m + 3, m + 6, u)
    cdef double determinant = dot(m, u)
    cdef double isolated = 2 * cos(acos(min(fabs(determinant) / 2, 1.0)) / 3)
    cdef bint prolate = determinant >= 0
    isolated = isolated if prolate else -isolated
    null_vector(m, isolated, axis)

    # The other two are those of a 2×2 matrix in the plane across that axis, which u and v span.
    # (c, s) is the eigenvector of the larger one.
    if fabs(axis[0]) > fabs(axis[1]):
        u[0], u[1], u[2] = -axis[2], 0, axis[0]
    else:
        u[0], u[1], u[2] = 0, axis[2], -axis[1]
    normalise(u)
    cross(axis, u, v)
    cdef double half = (bilinear(m, u, u) - bilinear(m, v, v)) / 2, mixed = bilinear(m, u, v)
    cdef double radius = sqrt(half * half + mixed * mixed)
    cdef double c = radius + half + 1e-100 if half >= 0 else mixed
    cdef double s = mixed if half >= 0 else radius - half
    cdef double inverse = 1 / sqrt(c * c + s * s)
    cdef int lone = 0 if prolate else 2, larger = 1 if prolate else 0
    out[lone] = mean + size * isolated
    out[larger] = mean + size * (radius - isolated / 2)
    out[larger + 1] = mean - size * (radius + isolated / 2)
    for i in range(3):
        out[3 + 3 * i + lone] = axis[i]
        out[3 + 3 * i + larger] = (c * u[i] + s * v[i]) * inverse
        out[4 + 3 * i + larger] = (c * v[i] - s * u[i]) * inverse


def eigensystems(const double[:, ::1] tensors):
    """Return DIPY's 12 tensor parameters for each row of 9 matrix entries.

    They are the eigenvalues in falling order, and then a 3×3 matrix with the eigenvectors as its
    columns. A zero matrix gives zeros.
    """
    cdef double[:, ::1] out = np.zeros((tensors.shape[0], 12))
    cdef Py_ssize_t i
    with nogil:
        for i in range(tensors.shape[0]):
            decompose(&tensors[i, 0], &out[i, 0])
    return np.asarray(out)
