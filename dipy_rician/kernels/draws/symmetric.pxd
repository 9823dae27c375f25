"""Symmetric 3×3 matrices as plain values, so that the compiler can vectorise a loop over many."""


cdef struct Symmetric:
    # This is the lower triangle, in DIPY's order.
    double xx
    double xy
    double yy
    double xz
    double yz
    double zz


cdef inline Symmetric in_column(const double* rows, Py_ssize_t n, Py_ssize_t i) noexcept nogil:
    """Return the matrix in column i of six rows that have `n` entries each."""
    return Symmetric(
        rows[i], rows[n + i], rows[2 * n + i], rows[3 * n + i], rows[4 * n + i], rows[5 * n + i]
    )


cdef inline Symmetric isotropic(double value) noexcept nogil:
    return Symmetric(value, 0, value, 0, 0, value)


cdef inline Symmetric outer(double x, double y, double z) noexcept nogil:
    """Return uuᵀ for the vector u = (x, y, z)."""
    return Symmetric(x * x, x * y, y * y, x * z, y * z, z * z)


cdef inline Symmetric scaled(Symmetric a, double factor) noexcept nogil:
    return Symmetric(
        factor * a.xx, factor * a.xy, factor * a.yy, factor * a.xz, factor * a.yz, factor * a.zz
    )


cdef inline Symmetric minus(Symmetric a, Symmetric b) noexcept nogil:
    return Symmetric(a.xx - b.xx, a.xy - b.xy, a.yy - b.yy, a.xz - b.xz, a.yz - b.yz, a.zz - b.zz)


cdef inline double trace_of(Symmetric a) noexcept nogil:
    return a.xx + a.yy + a.zz


cdef inline double inner(Symmetric a, Symmetric b) noexcept nogil:
    """Return Σ aᵢⱼ bᵢⱼ over all nine entries."""
    return a.xx * b.xx + a.yy * b.yy + a.zz * b.zz + 2 * (a.xy * b.xy + a.xz * b.xz + a.yz * b.yz)


cdef inline Symmetric adjugate_of(Symmetric a) noexcept nogil:
    """Return the adjugate, which is the inverse times the determinant."""
    return Symmetric(
        a.yy * a.zz - a.yz * a.yz,
        a.xz * a.yz - a.xy * a.zz,
        a.xx * a.zz - a.xz * a.xz,
        a.xy * a.yz - a.xz * a.yy,
        a.xy * a.xz - a.yz * a.xx,
        a.xx * a.yy - a.xy * a.xy,
    )


cdef inline double determinant_of(Symmetric a) noexcept nogil:
    cdef Symmetric b = adjugate_of(a)
    return a.xx * b.xx + a.xy * b.xy + a.xz * b.xz


cdef inline Symmetric main_projector(Symmetric a, double largest) noexcept nogil:
    """Return vvᵀ for the unit eigenvector v of the `largest` eigenvalue.

    The adjugate of a − largest · I is a multiple of vvᵀ, so its longest column gives v. Where
    eigenvalues are equal, v is one of their eigenvectors.
    """
    cdef Symmetric b = adjugate_of(minus(a, isotropic(largest)))
    cdef bint y_is_longer = b.yy > b.xx
    cdef double longest = b.yy if y_is_longer else b.xx
    cdef double x = b.xy if y_is_longer else b.xx
    cdef double y = b.yy if y_is_longer else b.xy
    cdef double z = b.yz if y_is_longer else b.xz
    x = b.xz if b.zz > longest else x
    y = b.yz if b.zz > longest else y
    z = b.zz if b.zz > longest else z
    x += 1e-150  # An isotropic matrix has an adjugate of 0, and gets the x axis.
    return scaled(outer(x, y, z), 1 / (x * x + y * y + z * z))
