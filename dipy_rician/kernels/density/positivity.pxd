"""Is the diffusivity function positive on the whole sphere?

It is if its Gram matrix (3×3 at order 2, the paper's 6×6 at order 4) is positive definite. That
is cheap to test, and at order 2 also necessary. Otherwise the sign of the smallest Z-eigenvalue
decides (Gasbarra, Liu and Railavo, section 3.2). It is found by branch and bound on three faces
of a cube, which bounds the function between the points at which it is evaluated.

For kurtosis, the means of V and of the kurtosis must be above 0 as well.
"""

from libc.math cimport sqrt

from dipy_rician.kernels.density.kurtosis_sign cimport (
    KurtosisSign, has_positive_kurtosis, new_kurtosis_sign,
)
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, any_lane, choose, copy, every_lane, lane, lane_holds, less, maximum, new_lanes,
    reciprocal, set_lane, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, cholesky, dot, multiply, new_factor, new_matrix,
)


cdef enum:
    MAX_DEPTH = 6  # a cell is then 0.03° wide

cdef enum Positivity:
    UNCONSTRAINED
    REJECT                  # proposals that are not positive
    FILTER                  # let the chain go anywhere, and keep only its positive draws


cdef struct Constraint:
    int order
    int n                   # harmonic coefficients; the first is the mean diffusivity
    int bounded             # the entry of θ that is the mean of V; 0 without kurtosis
    KurtosisSign kurtosis
    int gram_size
    Matrix to_gram
    Matrix to_faces         # the polynomial in (s, t) on each face, highest powers first
    vfloat* coefficients
    vfloat* gram
    vfloat* faces
    float* face
    vfloat* across          # centres of the 4×4 children of the cell [−1, 1]²
    vfloat* down


cdef inline Positivity read_positivity(object problem):
    return {"UNCONSTRAINED": UNCONSTRAINED, "REJECT": REJECT, "FILTER": FILTER}[
        problem.positivity.name
    ]


cdef inline Constraint new_constraint(list owner, object tables):
    cdef Constraint constraint
    cdef int i
    constraint.order = tables.order
    constraint.n = tables.to_gram.shape[1]
    constraint.bounded = tables.bounded
    if tables.bounded:
        constraint.kurtosis = new_kurtosis_sign(owner, tables.kurtosis)
    constraint.gram_size = tables.gram_size
    constraint.to_gram = new_matrix(owner, tables.to_gram)
    constraint.to_faces = new_matrix(owner, tables.to_faces)
    constraint.coefficients = new_lanes(owner, constraint.n)
    constraint.gram = new_factor(owner, constraint.gram_size)
    constraint.faces = new_lanes(owner, 3 * constraint.n)
    constraint.face = <float*>allocate(owner, constraint.n * sizeof(float))
    constraint.across = new_lanes(owner, 16 // LANES)
    constraint.down = new_lanes(owner, 16 // LANES)
    for i in range(16):
        set_lane(&constraint.across[i // LANES], i % LANES, 0.5 * (i % 4) - 0.75)
        set_lane(&constraint.down[i // LANES], i % LANES, 0.5 * (i // 4) - 0.75)
    return constraint


cdef inline vfloat on_face(const Constraint* constraint, vfloat s, vfloat t) noexcept nogil:
    """The function in the direction (1, s, t)."""
    cdef const float* coefficient = constraint.face
    cdef vfloat total = splat(0), inner, shrink = reciprocal(1.0 + s * s + t * t)
    cdef int i, _j
    for i in range(constraint.order + 1):
        inner = splat(0)
        for _j in range(i + 1):
            inner = inner * t + coefficient[0]
            coefficient += 1
        total = total * s + inner
    for _j in range(constraint.order // 2):
        total *= shrink
    return total


cdef inline bint cell_is_clear(
    const Constraint* constraint, float s, float t, float half_width, float curvature, int depth
) noexcept nogil:
    """False if the function's minimum over the sphere may be in this cell and negative.

    The slope is zero at the minimum, so a point at an angle δ from it is higher by at most
    curvature · δ²/2. A child whose centre is higher than that cannot hold it.
    """
    cdef float child = half_width / 4
    cdef vfloat across, down, values
    cdef vmask undecided
    cdef int part, i
    for part in range(16 // LANES):
        across = s + half_width * constraint.across[part]
        down = t + half_width * constraint.down[part]
        values = on_face(constraint, across, down)
        undecided = ~less(splat(curvature * child * child), values)
        if not any_lane(undecided):
            continue
        if depth == MAX_DEPTH or any_lane(~less(splat(0), values)):
            return False
        for i in range(LANES):
            if lane_holds(undecided, i) and not cell_is_clear(
                constraint, lane(across, i), lane(down, i), child, curvature, depth + 1
            ):
                return False
    return True


cdef inline vfloat curvature_bound(const Constraint* constraint) noexcept nogil:
    """Bernstein's inequality: degree l bends by at most l² times its largest value."""
    cdef const vfloat* part = constraint.coefficients + 1
    cdef vfloat total = splat(0)
    cdef int degree, width
    for degree in range(2, constraint.order + 1, 2):
        width = 2 * degree + 1
        total += <float>(degree * degree * sqrt(width)) * square_root(dot(part, part, width))
        part += width
    return total


cdef inline vmask positive(Constraint* constraint, const vfloat* theta, vmask asked) noexcept nogil:
    """Those of the `asked` lanes that meet the constraint."""
    cdef int which, face, j
    copy(theta + 1, constraint.coefficients, constraint.n)
    constraint.coefficients[0] *= <float>(1 - 1e-5)  # a margin for float32 rounding
    multiply(&constraint.to_gram, constraint.coefficients, constraint.gram)
    cdef vmask sure = cholesky(constraint.gram, constraint.gram_size)
    cdef vmask undecided = asked & ~sure & less(splat(0), constraint.coefficients[0])
    if constraint.bounded:
        asked &= sure & less(splat(0), theta[constraint.bounded])
        return has_positive_kurtosis(&constraint.kurtosis, theta + 1, asked)
    if constraint.order == 2 or not any_lane(undecided):
        return asked & sure

    multiply(&constraint.to_faces, constraint.coefficients, constraint.faces)
    cdef vfloat curvature = curvature_bound(constraint), verdict = splat(0)
    for which in range(LANES):
        if not lane_holds(undecided, which):
            continue
        for face in range(3):
            for j in range(constraint.n):
                constraint.face[j] = lane(constraint.faces[face * constraint.n + j], which)
            if not cell_is_clear(constraint, 0, 0, 1, lane(curvature, which), 1):
                break
        else:
            set_lane(&verdict, which, 1)
    return asked & (sure | less(splat(0), verdict))


cdef inline void make_positive(Constraint* constraint, vfloat* theta, vmask asked) noexcept nogil:
    """Shrink the anisotropy of the `asked` lanes until they are positive. For starts only."""
    cdef int j, bounded = constraint.bounded
    cdef int end = bounded + constraint.kurtosis.to_form.columns if bounded else constraint.n + 1
    cdef vmask outside = asked & ~positive(constraint, theta, asked)
    cdef float keep = 0.98
    theta[1] = choose(outside, maximum(theta[1], splat(0.02)), theta[1])
    if bounded:
        theta[bounded] = choose(outside, maximum(theta[bounded], splat(0.02)), theta[bounded])
    while any_lane(outside) and keep > 0:
        keep = keep * keep if keep > 0.5 else 0
        for j in range(2, end):
            if j != bounded:
                theta[j] = choose(outside, theta[j] * keep if keep else splat(0), theta[j])
        outside &= ~positive(constraint, theta, outside)


cdef inline vmask allowed(
    Constraint* constraint, const vfloat* theta, vmask taken, vmask constrained
) noexcept nogil:
    """The `taken` lanes, less those that are constrained and not positive."""
    if not any_lane(taken & constrained):
        return taken
    return taken & (~constrained | positive(constraint, theta, taken & constrained))


cdef inline vmask all_positive(Constraint* constraint, const vfloat* theta) noexcept nogil:
    return positive(constraint, theta, every_lane(True))
