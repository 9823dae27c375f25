"""Is the diffusivity function positive on the whole sphere?

It is if its Gram matrix (3×3 at order 2, the paper's 6×6 at order 4) is positive definite. That
is cheap to test, and at order 2 also necessary. Otherwise, and at higher orders, the sign of the
smallest Z-eigenvalue decides (Gasbarra, Liu and Railavo, section 3.2): see sphere_sign.pxd.

For kurtosis, the means of V and of the kurtosis must be above 0 as well.
"""

from dipy_rician.kernels.density.kurtosis_sign cimport (
    KurtosisSign, has_positive_kurtosis, new_kurtosis_sign,
)
from dipy_rician.kernels.density.sphere_sign cimport (
    SphereSign, has_positive_minimum, new_sphere_sign,
)
from dipy_rician.kernels.numerics.lanes cimport (
    any_lane, choose, copy, every_lane, less, maximum, new_lanes, splat, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, cholesky, diagonal, eliminate, least_pivot, multiply, new_factor, new_matrix,
)


cdef enum:
    # Above this order the Gram matrix is seldom definite, and costs as much as the search.
    HIGHEST_GRAM_ORDER = 4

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
    SphereSign sphere
    vfloat* coefficients
    vfloat* gram


cdef inline Positivity read_positivity(object problem):
    return {"UNCONSTRAINED": UNCONSTRAINED, "REJECT": REJECT, "FILTER": FILTER}[
        problem.positivity.name
    ]


cdef inline Constraint new_constraint(list owner, object tables):
    cdef Constraint constraint
    constraint.order = tables.order
    constraint.n = tables.to_gram.shape[1]
    constraint.bounded = tables.bounded
    if tables.bounded:
        constraint.kurtosis = new_kurtosis_sign(owner, tables.kurtosis)
    constraint.gram_size = tables.gram_size
    constraint.to_gram = new_matrix(owner, tables.to_gram)
    if tables.order > 2:
        constraint.sphere = new_sphere_sign(owner, tables.order, tables.sphere)
    constraint.coefficients = new_lanes(owner, constraint.n)
    constraint.gram = new_factor(owner, constraint.gram_size)
    return constraint


cdef inline vmask has_definite_gram(Constraint* constraint) noexcept nogil:
    cdef vfloat* gram = constraint.gram
    multiply(&constraint.to_gram, constraint.coefficients, gram)
    if constraint.order > 2:
        return cholesky(gram, constraint.gram_size)
    # The same test without square roots or loops, because every proposal takes it.
    cdef vfloat first = least_pivot(gram[diagonal(0)]), second = least_pivot(gram[diagonal(1)])
    cdef vfloat third = least_pivot(gram[diagonal(2)])
    cdef vmask definite = less(first, eliminate(gram, 0, 3, first))
    definite &= less(second, eliminate(gram, 1, 3, second))
    return definite & less(third, gram[diagonal(2)])


cdef inline vmask positive(Constraint* constraint, const vfloat* theta, vmask asked) noexcept nogil:
    """Those of the `asked` lanes that meet the constraint."""
    cdef vmask sure = every_lane(False)
    copy(theta + 1, constraint.coefficients, constraint.n)
    constraint.coefficients[0] *= <float>(1 - 1e-5)  # a margin for float32 rounding
    if constraint.order <= HIGHEST_GRAM_ORDER:
        sure = has_definite_gram(constraint)
    cdef vmask undecided = asked & ~sure & less(splat(0), constraint.coefficients[0])
    if constraint.bounded:
        asked &= sure & less(splat(0), theta[constraint.bounded])
        return has_positive_kurtosis(&constraint.kurtosis, theta + 1, asked)
    if constraint.order > 2 and any_lane(undecided):
        sure |= has_positive_minimum(&constraint.sphere, constraint.coefficients, undecided)
    return asked & sure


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
