"""Products with a voxel's own design matrix.

That is Z M, where Z is the gradient table's, and the voxel's warp M allows for gradients that
deviate from the table's. Without a warp, M is the identity. See `SignalModel.warps`.
"""

from dipy_rician.kernels.density.target cimport Target, load_rows
from dipy_rician.kernels.numerics.lanes cimport new_lanes, splat, vfloat
from dipy_rician.kernels.numerics.linalg cimport dot, multiply, packed, triangle


cdef inline void allow_warps(list owner, Target* t, object warps):
    """Make room for them, unless they are None."""
    if warps is not None:
        t.warp = new_lanes(owner, t.p * t.p)
        t.warp_scratch = new_lanes(owner, t.p * t.p)


cdef inline void load_warps(Target* t, const float[:, ::1] warps, int first) noexcept nogil:
    if t.warp:
        load_rows(warps, first, t.warp)


cdef inline void log_signal(Target* t, const vfloat* theta, vfloat* out) noexcept nogil:
    """out = Z M θ"""
    cdef int i
    if t.warp:
        for i in range(t.p):
            t.warp_scratch[i] = dot(t.warp + i * t.p, theta, t.p)
        theta = t.warp_scratch
    multiply(&t.design, theta, out)


cdef inline void sum_rows(Target* t, const vfloat* weights, vfloat* out) noexcept nogil:
    """out = Mᵀ Σᵢ wᵢ zᵢ"""
    cdef int i, j
    multiply(&t.transpose, weights, t.warp_scratch if t.warp else out)
    if t.warp:
        for j in range(t.p):
            out[j] = splat(0)
            for i in range(t.p):
                out[j] += t.warp[i * t.p + j] * t.warp_scratch[i]


cdef inline void sandwich(Target* t, vfloat* matrix, int down, int across) noexcept nogil:
    """matrix ← Bᵀ matrix B, packed, where B is the warp read with these strides."""
    cdef vfloat* right = t.warp_scratch
    cdef vfloat total
    cdef int i, j, k
    for i in range(t.p):
        for j in range(t.p):
            total = splat(0)
            for k in range(t.p):
                total += matrix[packed(i, k)] * t.warp[k * down + j * across]
            right[i * t.p + j] = total
    for i in range(t.p):
        for j in range(i + 1):
            total = splat(0)
            for k in range(t.p):
                total += t.warp[k * down + i * across] * right[k * t.p + j]
            matrix[triangle(i) + j] = total


cdef inline void sum_products(Target* t, const vfloat* weights, vfloat* out) noexcept nogil:
    """out = Mᵀ (Σᵢ wᵢ zᵢzᵢᵀ) M, packed"""
    multiply(&t.products, weights, out)
    if t.warp:
        sandwich(t, out, t.p, 1)


cdef inline void warp_covariance(Target* t, vfloat* covariance) noexcept nogil:
    """From that of θ to that of M θ, packed."""
    if t.warp:
        sandwich(t, covariance, 1, t.p)
