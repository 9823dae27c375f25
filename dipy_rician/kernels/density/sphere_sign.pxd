"""The sign of a sum of harmonics at its minimum over the sphere, by branch and bound.

The function is even, so three faces of a cube hold all its values. On each, it is a polynomial in
(s, t) over a power of 1 + s² + t². Its slope is zero at the minimum, so a point at an angle δ from
there is higher by at most curvature · δ²/2. A cell whose centre is higher than that cannot hold a
negative minimum. Other cells are divided, so no dip between the points is missed.

The lanes are points here, and functions are taken one at a time.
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
    SIDE = 16               # cells along a face, at first
    CHILDREN = 16           # 4×4 of a cell that is divided
    MAX_DIVISIONS = 4       # a cell is then 0.03° wide
    FACE_VECTORS = SIDE * SIDE // LANES


cdef struct SphereSign:
    int order
    int n                   # harmonics, and terms of the polynomial
    Matrix to_polynomial
    int* face_terms         # for each face, the terms in the order of Horner's rule
    vfloat* polynomial
    float* faces            # one function's terms, in that order
    # The first cells of a face. Vector i has the s of column i % SIDE and the t of rows[i // SIDE].
    vfloat* rows
    Matrix powers_of_s      # of each column, the highest first
    vfloat* shrinks         # 1 / (1 + s² + t²)
    vfloat* scales          # from the polynomial to the function
    vfloat* values          # of the three faces
    vfloat* in_s            # the coefficient of each power of s
    vfloat* across          # centres of the children of the cell [−1, 1]²
    vfloat* down


cdef inline float centre(int cell) noexcept nogil:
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
    sign.shrinks = new_lanes(owner, FACE_VECTORS)
    sign.scales = new_lanes(owner, FACE_VECTORS)
    for i in range(FACE_VECTORS):
        t = sign.rows[i // SIDE]
        sign.shrinks[i] = reciprocal(1.0 + t * t + centre(i % SIDE) * centre(i % SIDE))
        sign.scales[i] = scale_of(sign.shrinks[i], order)
    sign.values = new_lanes(owner, 3 * FACE_VECTORS)
    sign.in_s = new_lanes(owner, order + 1)
    sign.across = new_lanes(owner, CHILDREN // LANES)
    sign.down = new_lanes(owner, CHILDREN // LANES)
    for i in range(CHILDREN):
        set_lane(&sign.across[i // LANES], i % LANES, 0.5 * (i % 4) - 0.75)
        set_lane(&sign.down[i // LANES], i % LANES, 0.5 * (i // 4) - 0.75)
    return sign


cdef inline vfloat scale_of(vfloat shrink, int order) noexcept nogil:
    cdef vfloat scale = shrink
    cdef int _power
    for _power in range(1, order // 2):
        scale *= shrink
    return scale


cdef inline vfloat curvature_bound(const vfloat* harmonics, int order) noexcept nogil:
    """On the second derivative along any great circle.

    By the addition theorem, those of the 2l + 1 harmonics of degree l have a sum of squares of
    2l + 1 times the fourth derivative of Pₗ(cos φ) at 0, which is λ (3λ − 2)/8 for λ = l (l + 1).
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
    vfloat values, vfloat shrink, float half_width, float curvature
) noexcept nogil:
    """In a cell, sin²δ is at most 2 half_width² shrink, and δ² is within 1% of that."""
    return ~less(<float>(1.01 * curvature * half_width * half_width) * shrink, values)


cdef inline void collect_in_s(SphereSign* sign, const float* terms, vfloat t) noexcept nogil:
    """Set `sign.in_s` for a face's `terms`."""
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
    """False if the function's minimum over the sphere may be in this cell and negative."""
    cdef float child = half_width / 4
    cdef vfloat across, down, values, shrink
    cdef vmask undecided
    cdef int part, i
    for part in range(CHILDREN // LANES):
        across = s + half_width * sign.across[part]
        down = t + half_width * sign.down[part]
        shrink = reciprocal(1.0 + across * across + down * down)
        collect_in_s(sign, terms, down)
        values = sign.in_s[0]
        for i in range(sign.order):
            values = values * across + sign.in_s[i + 1]
        values *= scale_of(shrink, sign.order)
        undecided = may_hold_a_dip(values, shrink, child, curvature)
        if not any_lane(undecided):
            continue
        if divisions == MAX_DIVISIONS or any_lane(~less(splat(0), values)):
            return False
        for i in range(LANES):
            if lane_holds(undecided, i) and not cell_is_clear(
                sign, terms, lane(across, i), lane(down, i), child, curvature, divisions + 1
            ):
                return False
    return True


cdef inline bint first_cells_are_positive(SphereSign* sign, int face) noexcept nogil:
    """Set the face's `values`. Cells of one row share the sums over t, which makes them cheap."""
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
    cdef float half_width = 1.0 / <int>SIDE
    cdef vmask undecided
    cdef int face, i, k
    for face in range(3):
        if not first_cells_are_positive(sign, face):
            return False
    for face in range(3):
        for i in range(FACE_VECTORS):
            undecided = may_hold_a_dip(
                sign.values[face * FACE_VECTORS + i], sign.shrinks[i], half_width, curvature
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
    """Those of the `asked` lanes that have. Each lane of `harmonics` is a function."""
    cdef vfloat curvature = curvature_bound(harmonics, sign.order), verdict = splat(0)
    cdef int which, j
    multiply(&sign.to_polynomial, harmonics, sign.polynomial)
    for which in range(LANES):
        if lane_holds(asked, which):
            for j in range(3 * sign.n):
                sign.faces[j] = lane(sign.polynomial[sign.face_terms[j]], which)
            set_lane(&verdict, which, faces_are_clear(sign, lane(curvature, which)))
    return less(splat(0), verdict)
