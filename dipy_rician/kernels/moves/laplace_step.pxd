"""The Metropolis step for θ whose proposal is a Laplace approximation.

One step of Fisher scoring from the current θ gives the proposal's centre and precision. One
from the proposed θ gives those of the way back: the paper's reverse-mode correction.

A move covers the share `relaxation` of the way to the centre and adds the noise that leaves the
approximation invariant. Relaxation 1 is the paper's step, less is a local move for a skewed
voxel, and more is over-relaxation.
"""

from dipy_rician.kernels.density.posterior cimport full_score
from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.numerics.lanes cimport copy, new_lanes, splat, square_root, vfloat
from dipy_rician.kernels.numerics.linalg cimport (
    cholesky, diagonal, dot, log_determinant, new_factor, solve_lower, solve_upper, times_upper,
    triangle,
)
from dipy_rician.kernels.numerics.rng cimport Generator, normals


cdef struct Laplace:
    int first               # 1 holds S0 fixed, else 0
    int end                 # p, or p + 1 to move log σ too
    vfloat* factor          # of the posterior precision of x[first:end]
    vfloat* pull
    vfloat* move


cdef inline Laplace new_laplace(list owner, int p):
    cdef Laplace laplace
    laplace.first = 0
    laplace.end = p
    laplace.factor = new_factor(owner, p + 1)
    laplace.pull = new_lanes(owner, p + 1)
    laplace.move = new_lanes(owner, p + 1)
    return laplace


cdef inline void factor_precision(
    const Target* t, Laplace* laplace, const vfloat* information
) noexcept nogil:
    """Add the Gaussian prior to the likelihood's information, and factor."""
    cdef int i, first = laplace.first
    for i in range(laplace.end - first):
        copy(information + triangle(i + first) + first, laplace.factor + triangle(i), i + 1)
        laplace.factor[diagonal(i)] += t.precision[i + first]
    cholesky(laplace.factor, laplace.end - first)


cdef inline void scoring_step(const Target* t, Laplace* laplace, const Point* at) noexcept nogil:
    """Set `pull` to the way from `at` to the centre, in standard deviations."""
    cdef int j, first = laplace.first
    for j in range(first, laplace.end):
        laplace.pull[j - first] = full_score(t, at, j)
    solve_lower(laplace.factor, laplace.pull, laplace.end - first)


cdef inline vfloat propose_theta(
    const Target* t, Laplace* laplace, Generator* rng, vfloat relaxation, const Point* old, Point* new
) noexcept nogil:
    """Set `new.x`. Returns the log density of the move, up to a constant."""
    cdef int j, first = laplace.first, n = laplace.end - laplace.first
    cdef vfloat spread = square_root(relaxation * (2.0 - relaxation))
    scoring_step(t, laplace, old)
    normals(rng, laplace.move, n)
    cdef vfloat squares = dot(laplace.move, laplace.move, n)
    for j in range(n):
        laplace.move[j] = relaxation * laplace.pull[j] + spread * laplace.move[j]
    solve_upper(laplace.factor, laplace.move, n)
    copy(old.x, new.x, t.p + 1)
    for j in range(n):
        new.x[first + j] += laplace.move[j]
    return log_determinant(laplace.factor, n) - 0.5 * squares


cdef inline vfloat log_reverse_density(
    const Target* t, Laplace* laplace, vfloat relaxation, const Point* old, const Point* new
) noexcept nogil:
    """Of the move from `new` back to `old`. The factor must be that at `new`."""
    cdef int j, first = laplace.first, n = laplace.end - laplace.first
    cdef vfloat squares = splat(0), noise
    scoring_step(t, laplace, new)
    for j in range(n):
        laplace.move[j] = old.x[first + j] - new.x[first + j]
    times_upper(laplace.factor, laplace.move, n)
    for j in range(n):
        noise = laplace.move[j] - relaxation * laplace.pull[j]
        squares += noise * noise
    return log_determinant(laplace.factor, n) - 0.5 * squares / (relaxation * (2.0 - relaxation))
