"""A test of whether the mean kurtosis (MK) is positive, for the positivity constraint.

draws/kurtosis_scalars.pxd writes MK as an integral over τ from 0 to ∞. With D the diffusion tensor,
V = MD² W, and A the adjugate of I + τD,

    MK = ¾ ∫ τ f(τ) det(I + τD)^(−5/2) dτ,    f(τ) = Σ Vᵢⱼₖₗ Aᵢⱼ Aₖₗ.

Since A = I + τ (tr D − D) + τ² adj D, this needs no eigenvectors, and f is a quartic in τ. In
nearly all tissue its five coefficients are positive, which settles the sign with no integration.
"""

from dipy_rician.kernels.numerics.lanes cimport (
    any_lane, every_lane, less, new_lanes, reciprocal, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport Matrix, dot, entry, multiply, new_matrix


cdef extern from *:
    # The least MK that passes by integration. It is above the error of the quadrature, so that no
    # draw's MK comes out negative in the maps.
    const float LEAST_MK "1e-3f"


cdef struct KurtosisSign:
    Matrix to_tensor        # from D's harmonics to its entries xx, yy, zz, xy, xz, yz
    Matrix to_form          # from V's harmonics to its 6×6 quadratic form on such entries
    Matrix rule             # the quadrature rule, with a node and its weight in each row
    vfloat* tensor          # scratch: the result of `to_tensor`
    vfloat* form            # scratch: the result of `to_form`


cdef inline KurtosisSign new_kurtosis_sign(list owner, object tables):
    return KurtosisSign(
        to_tensor=new_matrix(owner, tables.to_tensor),
        to_form=new_matrix(owner, tables.to_form),
        rule=new_matrix(owner, tables.rule),
        tensor=new_lanes(owner, 6),
        form=new_lanes(owner, 36),
    )


cdef inline void adjugate(const vfloat* d, vfloat* out) noexcept nogil:
    """Set `out` to the adjugate of a symmetric 3×3 matrix. Both are as xx, yy, zz, xy, xz, yz."""
    out[0], out[3] = d[1] * d[2] - d[5] * d[5], d[4] * d[5] - d[3] * d[2]
    out[1], out[4] = d[0] * d[2] - d[4] * d[4], d[3] * d[5] - d[4] * d[1]
    out[2], out[5] = d[0] * d[1] - d[3] * d[3], d[3] * d[4] - d[5] * d[0]


cdef inline vmask has_positive_kurtosis(
    KurtosisSign* sign, const vfloat* coefficients, vmask asked
) noexcept nogil:
    """Return those of the `asked` lanes in which MK is positive.

    `coefficients` is θ without log S0. D must be positive definite in those lanes.
    """
    multiply(&sign.to_tensor, coefficients, sign.tensor)
    multiply(&sign.to_form, coefficients + 6, sign.form)
    cdef const vfloat* d = sign.tensor
    cdef vfloat trace = d[0] + d[1] + d[2], tau, value, determinant
    cdef vfloat terms[3][6]  # the coefficients of 1, τ and τ² in A
    cdef vfloat image[6]
    cdef vfloat f[5]
    cdef int i, j, k
    for j in range(6):
        terms[0][j] = splat(j < 3)
        terms[1][j] = terms[0][j] * trace - d[j]
    adjugate(d, terms[2])
    for i in range(5):
        f[i] = splat(0)
    for i in range(3):
        for j in range(6):
            image[j] = dot(sign.form + 6 * j, terms[i], 6)
        for k in range(i + 1):
            f[i + k] += <float>(1 if k == i else 2) * dot(image, terms[k], 6)
    cdef vmask proven = every_lane(True)
    for i in range(5):
        proven &= less(splat(0), f[i])
    if not any_lane(asked & ~proven):
        return asked

    cdef vfloat minors = terms[2][0] + terms[2][1] + terms[2][2], total = splat(0)
    cdef vfloat det_d = d[0] * terms[2][0] + d[3] * terms[2][3] + d[4] * terms[2][4]
    cdef vfloat unit = square_root(minors / (trace * det_d))  # of τ: about 1 / √(λ₁λ₃)
    for i in range(sign.rule.rows):
        tau = entry(&sign.rule, i, 0) * unit
        value = f[0] + tau * (f[1] + tau * (f[2] + tau * (f[3] + tau * f[4])))
        determinant = reciprocal(1.0 + tau * (trace + tau * (minors + tau * det_d)))
        value = value * determinant * determinant * square_root(determinant)
        total += entry(&sign.rule, i, 1) * tau * value
    return asked & (proven | less(splat(LEAST_MK), 0.75 * unit * total))
