"""Is the mean kurtosis above 0?

signals/kurtosis_maps.py writes it as an integral over τ. With the adjugate of I + τD, which is
I + τ (tr D − D) + τ² adj D, that needs no eigenvectors:

    MK = ¾ ∫ τ f(τ) det(I + τD)^(−5/2) dτ,    f(τ) = Σ Vᵢⱼₖₗ adjᵢⱼ adjₖₗ.

The quartic f has five positive coefficients in nearly all tissue, and then nothing is integrated.
"""

from dipy_rician.kernels.numerics.lanes cimport (
    any_lane, every_lane, less, new_lanes, reciprocal, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport Matrix, dot, entry, multiply, new_matrix


cdef extern from *:
    # Above the error of the quadrature, so that no draw's map comes out below 0.
    const float LEAST_MK "1e-3f"


cdef struct KurtosisSign:
    # From θ[1:] to D's entries xx, yy, zz, xy, xz, yz; and from V's harmonics to the 6×6 matrix
    # of its quadratic form on such entries.
    Matrix to_tensor
    Matrix to_form
    Matrix rule             # a row of a node and its weight for each τ
    vfloat* tensor
    vfloat* form


cdef inline KurtosisSign new_kurtosis_sign(list owner, object tables):
    return KurtosisSign(
        to_tensor=new_matrix(owner, tables.to_tensor),
        to_form=new_matrix(owner, tables.to_form),
        rule=new_matrix(owner, tables.rule),
        tensor=new_lanes(owner, 6),
        form=new_lanes(owner, 36),
    )


cdef inline void adjugate(const vfloat* d, vfloat* out) noexcept nogil:
    out[0], out[3] = d[1] * d[2] - d[5] * d[5], d[4] * d[5] - d[3] * d[2]
    out[1], out[4] = d[0] * d[2] - d[4] * d[4], d[3] * d[5] - d[4] * d[1]
    out[2], out[5] = d[0] * d[1] - d[3] * d[3], d[3] * d[4] - d[5] * d[0]


cdef inline vmask has_positive_kurtosis(
    KurtosisSign* sign, const vfloat* coefficients, vmask asked
) noexcept nogil:
    """Those of the `asked` lanes, which must have a positive definite D."""
    multiply(&sign.to_tensor, coefficients, sign.tensor)
    multiply(&sign.to_form, coefficients + 6, sign.form)
    cdef const vfloat* d = sign.tensor
    cdef vfloat trace = d[0] + d[1] + d[2], tau, value, determinant
    cdef vfloat terms[3][6]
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
    cdef vmask sure = every_lane(True)
    for i in range(5):
        sure &= less(splat(0), f[i])
    if not any_lane(asked & ~sure):
        return asked

    cdef vfloat minors = terms[2][0] + terms[2][1] + terms[2][2], total = splat(0)
    cdef vfloat volume = d[0] * terms[2][0] + d[3] * terms[2][3] + d[4] * terms[2][4]
    cdef vfloat unit = square_root(minors / (trace * volume))  # about 1 / √(λ₁λ₃)
    for i in range(sign.rule.rows):
        tau = entry(&sign.rule, i, 0) * unit
        value = f[0] + tau * (f[1] + tau * (f[2] + tau * (f[3] + tau * f[4])))
        determinant = reciprocal(1.0 + tau * (trace + tau * (minors + tau * volume)))
        value = value * determinant * determinant * square_root(determinant)
        total += entry(&sign.rule, i, 1) * tau * value
    return asked & (sure | less(splat(LEAST_MK), 0.75 * unit * total))
