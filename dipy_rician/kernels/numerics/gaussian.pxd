"""A multivariate Gaussian that approximates a voxel's posterior, and is refitted in warm-up.

`observe` collects weighted draws from all lanes, and `refit` pools them, so it needs the same
Gaussian in every lane.
"""

from dipy_rician.kernels.numerics.lanes cimport clear, copy, lane_sum, new_lanes, splat, vfloat
from dipy_rician.kernels.numerics.linalg cimport (
    cholesky, dot, invert, new_factor, solve_lower, times_lower, triangle,
)
from dipy_rician.kernels.numerics.rng cimport Generator, normals


cdef enum:
    # Points that `observe` takes at once, so that each sum is loaded and stored once for all of
    # them.
    BATCH = 4


cdef struct Gaussian:
    int n                   # the dimension
    vfloat* mean
    vfloat* factor          # the Cholesky factor L of the covariance
    vfloat weight           # Σ w over the draws observed since the last fit
    vfloat* first           # Σ w (x − mean) over those draws
    vfloat* second          # Σ w (x − mean)(x − mean)ᵀ, packed
    vfloat* offsets         # scratch


cdef inline Gaussian new_gaussian(list owner, int n):
    cdef Gaussian g
    g.n = n
    g.mean = new_lanes(owner, n)
    g.factor = new_factor(owner, n)
    g.weight = splat(0)
    g.first = new_lanes(owner, n)
    g.second = new_factor(owner, n)
    g.offsets = new_lanes(owner, BATCH * n)
    return g


cdef inline void forget_draws(Gaussian* g) noexcept nogil:
    g.weight = splat(0)
    clear(g.first, g.n)
    clear(g.second, triangle(g.n))


cdef inline void set_gaussian(
    Gaussian* g, const vfloat* mean, const vfloat* precision
) noexcept nogil:
    """Set the Gaussian from its mean and its packed precision matrix."""
    copy(mean, g.mean, g.n)
    copy(precision, g.second, triangle(g.n))
    cholesky(g.second, g.n)
    invert(g.second, g.factor, g.offsets, g.n)
    cholesky(g.factor, g.n)
    forget_draws(g)


cdef inline void draw_gaussian(const Gaussian* g, Generator* rng, vfloat* out) noexcept nogil:
    cdef int j
    normals(rng, out, g.n)
    times_lower(g.factor, out, g.n)
    for j in range(g.n):
        out[j] += g.mean[j]


cdef inline void standardise(const Gaussian* g, vfloat* x) noexcept nogil:
    """Replace x by L⁻¹ (x − mean)."""
    cdef int j
    for j in range(g.n):
        x[j] -= g.mean[j]
    solve_lower(g.factor, x, g.n)


cdef inline void observe(Gaussian* g, const vfloat* x, const vfloat* weights) noexcept nogil:
    """Add BATCH weighted points to the sums. The points lie one after another in `x`."""
    cdef vfloat weighted[BATCH]
    cdef vfloat* offsets = g.offsets
    cdef vfloat* second = g.second
    cdef vfloat total
    cdef int i, j, b, n = g.n
    for b in range(BATCH):
        g.weight += weights[b]
    for i in range(n):
        total = g.first[i]
        for b in range(BATCH):
            offsets[BATCH * i + b] = x[b * n + i] - g.mean[i]
            weighted[b] = weights[b] * offsets[BATCH * i + b]
            total += weighted[b]
        g.first[i] = total
        for j in range(i + 1):
            total = second[j]
            for b in range(BATCH):
                total += weighted[b] * offsets[BATCH * j + b]
            second[j] = total
        second += i + 1


cdef inline void refit(Gaussian* g, float mean_share, float covariance_share) noexcept nogil:
    """Move the mean and the covariance these shares of the way to those of the observed draws."""
    cdef float inverse = 1 / lane_sum(g.weight)
    cdef vfloat old, new
    cdef int i, j
    for i in range(g.n):
        g.first[i] = splat(lane_sum(g.first[i]) * inverse)
        g.mean[i] += mean_share * g.first[i]
        for j in range(i + 1):
            old = dot(g.factor + triangle(i), g.factor + triangle(j), j + 1)
            new = splat(lane_sum(g.second[triangle(i) + j]) * inverse) - g.first[i] * g.first[j]
            g.second[triangle(i) + j] = old + covariance_share * (new - old)
    copy(g.second, g.factor, triangle(g.n))
    cholesky(g.factor, g.n)
    forget_draws(g)
