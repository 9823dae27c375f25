"""A test of whether a sum of even spherical harmonics is positive on the whole sphere.

The method is branch and bound. The function is even, so the directions through three faces of a
cube give all its values. On a face, with the coordinates (s, t), it is a polynomial divided by (1 +
s² + t²)^(order/2).

The slope is zero at the minimum, so a point at an angle δ from there is higher by at most curvature
· δ²/2. A cell whose centre is higher than that cannot hold a negative minimum. Other cells are
divided, so no dip between the points is missed.

The search takes one function at a time, with a different cell in each lane.
"""

from libc.math cimport sqrt

from dipy_rician.kernels.density.target cimport new_indices
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, allocate, any_lane, every_lane, lane, lane_holds, less, new_lanes, reciprocal, set_lane,
    splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, dot, multiply, new_matrix, set_entry, zero_matrix,
)


cdef enum:
    # Cells along a face at first. More cost more for every function, and leave fewer to divide.
    SIDE = 16
    # A cell is divided into 4×4 children.
    CHILDREN = 16
    # After this many divisions a cell is 0.03° wide. If it is still undecided, the test fails.
    MAX_DIVISIONS = 4
    # Vectors that hold the first cells of one face.
    FACE_VECTORS = SIDE * SIDE // LANES


cdef struct SphereSign:
    int order
    int n                   # the number of harmonics, and of terms of the polynomial
    Matrix to_polynomial    # from the harmonics to the coefficients of a polynomial in (x, y, z)
    int* face_terms         # for each face, the terms' indices in the order of Horner's rule
    vfloat* polynomial      # the coefficients of each lane's function
    float* faces            # those of the function at hand, in the order of `face_terms`
    # The t of each row of first cells. Vector i of a face has the s of column i % SIDE, and the t
    # of rows[i // SIDE].
    vfloat* rows
    Matrix powers_of_s      # for each column of cells, the powers of its s, highest first
    vfloat* inverse_norms   # 1 / (1 + s² + t²) at each first cell
    vfloat* scales          # the factor from the polynomial to the function, at each first cell
    vfloat* values          # the function at the first cells of all three faces
    vfloat* in_s            # the coefficient of each power of s at some t, highest first
    vfloat* child_s         # s at the centres of the children of the cell [−1, 1]²
    vfloat* child_t         # t at those centres


cdef inline float centre(int cell) noexcept nogil:
    """Return the coordinate of a first cell's centre, on a face that spans −1 to 1."""
    return (2 * cell + 1.0) / <int>SIDE - 1


cdef inline SphereSign new_sphere_sign(list owner, int order, object tables):
    cdef SphereSign sign
    cdef int i, j
    cdef vfloat t
    sign.order, sign.n = order, len(tables.to_polynomial)
    sign.to_polynomial = new_matrix(owner, tables.to_polynomial)
    sign.face_terms = new_indices(owner, tables.face_terms)
    sign.polynomial = new_lanes(owner, sign.n)
    sign.faces = <float*>allocate(owner, 3 * sign.n * sizeof(float))
    sign.rows = new_lanes(owner, SIDE // LANES)
    sign.powers_of_s = zero_matrix(owner, SIDE, order + 1)
    for i in range(SIDE):
        set_lane(&sign.rows[i // LANES], i % LANES, centre(i))
        for j in range(order + 1):
            set_entry(&sign.powers_of_s, i, j, centre(i) ** (order - j))
    sign.inverse_norms = new_lanes(owner, FACE_VECTORS)
    sign.scales = new_lanes(owner, FACE_VECTORS)
    for i in range(FACE_VECTORS):
        t = sign.rows[i // SIDE]
        sign.inverse_norms[i] = reciprocal(1.0 + t * t + centre(i % SIDE) * centre(i % SIDE))
        sign.scales[i] = scale_of(sign.inverse_norms[i], order)
    sign.values = new_lanes(owner, 3 * FACE_VECTORS)
    sign.in_s = new_lanes(owner, order + 1)
    sign.child_s = new_lanes(owner, CHILDREN // LANES)
    sign.child_t = new_lanes(owner, CHILDREN // LANES)
    for i in range(CHILDREN):
        set_lane(&sign.child_s[i // LANES], i % LANES, 0.5 * (i % 4) - 0.75)
        set_lane(&sign.child_t[i // LANES], i % LANES, 0.5 * (i // 4) - 0.75)
    return sign


cdef inline vfloat scale_of(vfloat inverse_norm, int order) noexcept nogil:
    """Return inverse_norm^(order/2), the factor from the polynomial to the function."""
    cdef vfloat scale = inverse_norm
    cdef int _power
    for _power in range(1, order // 2):
        scale *= inverse_norm
    return scale


cdef inline vfloat curvature_bound(const vfloat* harmonics, int order) noexcept nogil:
    """Return a bound on the function's second derivative along any great circle.

    By the addition theorem, the squared second derivatives of the 2l + 1 harmonics of degree l sum
    to 2l + 1 times the fourth derivative of Pₗ(cos φ) at 0. That derivative is λ (3λ − 2)/8, for λ
    = l (l + 1). The Cauchy-Schwarz inequality then bounds each degree's part.
    """
    cdef const vfloat* part = harmonics + 1
    cdef vfloat total = splat(0)
    cdef int degree, width, eigenvalue
    for degree in range(2, order + 1, 2):
        width, eigenvalue = 2 * degree + 1, degree * (degree + 1)
        total += (
            <float>sqrt(width * eigenvalue * (3 * eigenvalue - 2) / 8.0)
            * square_root(dot(part, part, width))
        )
        part += width
    return total


cdef inline vmask may_hold_a_dip(
    vfloat values, vfloat inverse_norm, float half_width, float curvature
) noexcept nogil:
    """Return the cells whose central `values` are too low to rule out a negative minimum.

    Within a cell, the angle δ from its centre has sin²δ ≤ 2 half_width² inverse_norm, and δ²
    exceeds sin²δ by under 1%.
    """
    return ~less(<float>(1.01 * curvature * half_width * half_width) * inverse_norm, values)


cdef inline void collect_in_s(SphereSign* sign, const float* terms, vfloat t) noexcept nogil:
    """Set `sign.in_s` to a face's polynomial at this t, as a polynomial in s alone."""
    cdef vfloat inner
    cdef int i, _j
    for i in range(sign.order + 1):
        inner = splat(terms[0])
        for _j in range(i):
            terms += 1
            inner = inner * t + terms[0]
        terms += 1
        sign.in_s[i] = inner


cdef inline bint cell_is_clear(
    SphereSign* sign, const float* terms, float s, float t, float half_width, float curvature,
    int divisions,
) noexcept nogil:
    """Divide the cell at (s, t), and return whether it is proven to hold no negative minimum."""
    cdef float child = half_width / 4
    cdef vfloat s_values, t_values, values, inverse_norm
    cdef vmask undecided
    cdef int part, i
    for part in range(CHILDREN // LANES):
        s_values = s + half_width * sign.child_s[part]
        t_values = t + half_width * sign.child_t[part]
        inverse_norm = reciprocal(1.0 + s_values * s_values + t_values * t_values)
        collect_in_s(sign, terms, t_values)
        values = sign.in_s[0]
        for i in range(sign.order):
            values = values * s_values + sign.in_s[i + 1]
        values *= scale_of(inverse_norm, sign.order)
        undecided = may_hold_a_dip(values, inverse_norm, child, curvature)
        if not any_lane(undecided):
            continue
        if divisions == MAX_DIVISIONS or any_lane(~less(splat(0), values)):
            return False
        for i in range(LANES):
            if lane_holds(undecided, i) and not cell_is_clear(
                sign, terms, lane(s_values, i), lane(t_values, i), child, curvature, divisions + 1
            ):
                return False
    return True


cdef inline bint first_cells_are_positive(SphereSign* sign, int face) noexcept nogil:
    """Set a face's `values`, and return whether all are positive.

    The cells of a row share their sums over t, which makes them cheap.
    """
    cdef vfloat* values = sign.values + face * FACE_VECTORS
    cdef const vfloat* scales = sign.scales
    cdef vmask above = every_lane(True)
    cdef int i
    for i in range(SIDE // LANES):
        collect_in_s(sign, sign.faces + face * sign.n, sign.rows[i])
        multiply(&sign.powers_of_s, sign.in_s, values + i * SIDE)
    for i in range(FACE_VECTORS):
        values[i] *= scales[i]
        above &= less(splat(0), values[i])
    return not any_lane(~above)


cdef inline bint faces_are_clear(SphereSign* sign, float curvature) noexcept nogil:
    """Return whether the function in `sign.faces` is proven positive on the whole sphere."""
    cdef float half_width = 1.0 / <int>SIDE
    cdef vmask undecided
    cdef int face, i, k
    for face in range(3):
        if not first_cells_are_positive(sign, face):
            return False
    for face in range(3):
        for i in range(FACE_VECTORS):
            undecided = may_hold_a_dip(
                sign.values[face * FACE_VECTORS + i], sign.inverse_norms[i], half_width, curvature
            )
            if not any_lane(undecided):
                continue
            for k in range(LANES):
                if lane_holds(undecided, k) and not cell_is_clear(
                    sign, sign.faces + face * sign.n, centre(i % SIDE),
                    lane(sign.rows[i // SIDE], k), half_width, curvature, 1,
                ):
                    return False
    return True


cdef inline vmask has_positive_minimum(
    SphereSign* sign, const vfloat* harmonics, vmask asked
) noexcept nogil:
    """Return those of the `asked` lanes whose function is positive on the whole sphere."""
    cdef vfloat curvature = curvature_bound(harmonics, sign.order), passed = splat(0)
    cdef int which, j
    multiply(&sign.to_polynomial, harmonics, sign.polynomial)
    for which in range(LANES):
        if lane_holds(asked, which):
            for j in range(3 * sign.n):
                sign.faces[j] = lane(sign.polynomial[sign.face_terms[j]], which)
            set_lane(&passed, which, faces_are_clear(sign, lane(curvature, which)))
    return less(splat(0), passed)
