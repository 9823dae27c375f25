"""MK, AK, RK and RTK of many pairs of D and V = MD² W, without a full eigensystem of D.

Write V(A, B) for Σ Vᵢⱼₖₗ Aᵢⱼ Bₖₗ. The kurtosis along a unit vector u is V(uuᵀ, uuᵀ) / D(u)², and
each map is a mean of it, which takes V of only a few matrices. The maps mean nothing unless D is
positive definite.
"""

from libc.math cimport sqrt

from dipy_rician.kernels.draws.symmetric cimport (
    Symmetric, adjugate_of, determinant_of, in_column, inner, isotropic, main_projector, minus,
    scaled, trace_of,
)
from dipy_rician.kernels.draws.tensor_scalars cimport AD, BLOCK, HALF_GAP, N_SCALARS, RD


cdef enum:
    # The rows of V's entries, in DIPY's order.
    XXXX = 0
    YYYY = 1
    ZZZZ = 2
    XXXY = 3
    XXXZ = 4
    XYYY = 5
    YYYZ = 6
    XZZZ = 7
    YZZZ = 8
    XXYY = 9
    XXZZ = 10
    YYZZ = 11
    XXYZ = 12
    XYYZ = 13
    XYZZ = 14
    # The rows of the maps.
    MK = 0
    AK = 1
    RK = 2
    RTK = 3
    N_KURTOSES = 4


cdef struct KurtosisBlock:
    # Each array has a column for each of BLOCK pairs of D and V.
    double d[6][BLOCK]
    double v[15][BLOCK]
    double scalars[N_SCALARS][BLOCK]  # D's maps, from `scalars_of_tensors`
    double maps[N_KURTOSES][BLOCK]


cdef inline Symmetric contracted(const KurtosisBlock* b, int i, Symmetric a) noexcept nogil:
    """Return Σₖₗ Vᵢⱼₖₗ aₖₗ for the V in column i. Its inner product with c is V(a, c)."""
    cdef double xxxy = b.v[XXXY][i], xxxz = b.v[XXXZ][i], xyyy = b.v[XYYY][i], yyyz = b.v[YYYZ][i]
    cdef double xzzz = b.v[XZZZ][i], yzzz = b.v[YZZZ][i], xxyy = b.v[XXYY][i], xxzz = b.v[XXZZ][i]
    cdef double yyzz = b.v[YYZZ][i], xxyz = b.v[XXYZ][i], xyyz = b.v[XYYZ][i], xyzz = b.v[XYZZ][i]
    return Symmetric(
        inner(a, Symmetric(b.v[XXXX][i], xxxy, xxyy, xxxz, xxyz, xxzz)),
        inner(a, Symmetric(xxxy, xxyy, xyyy, xxyz, xyyz, xyzz)),
        inner(a, Symmetric(xxyy, xyyy, b.v[YYYY][i], xyyz, yyyz, yyzz)),
        inner(a, Symmetric(xxxz, xxyz, xyyz, xxzz, xyzz, xzzz)),
        inner(a, Symmetric(xxyz, xyyz, yyyz, xyzz, yyzz, yzzz)),
        inner(a, Symmetric(xxzz, xyzz, yyzz, xzzz, yzzz, b.v[ZZZZ][i])),
    )


cdef inline void mean_kurtoses(KurtosisBlock* b, const double[:, ::1] rule) noexcept nogil:
    """Set MK = ¾ ∫ τ V(A, A) det(I + τD)^(−5/2) dτ, where A is the adjugate of I + τD.

    The kurtosis does not depend on the length of u, so u may be a standard Gaussian vector. The
    formula follows from its fourth moments, since 1 / D(u)² = ¼ ∫ τ exp(−τ D(u) / 2) dτ.

    Each row of `rule` holds a node and its weight. density/kurtosis_sign.pxd takes the same
    integral in float32, for the samplers.
    """
    cdef double form[5][BLOCK]          # the coefficients of V(A, A), a quartic in τ
    cdef double determinant[3][BLOCK]   # those of τ, τ² and τ³ in det(I + τD)
    cdef Symmetric d, linear, square, of_identity, of_linear
    cdef double tau, value, inverse, unit, weight
    cdef int i, node
    for i in range(BLOCK):
        # Counting τ in this unit, 1 / √(λ₁λ₃), centres the nodes on the peak of the integrand.
        unit = 1 / sqrt(b.scalars[AD][i] * (b.scalars[RD][i] - b.scalars[HALF_GAP][i]))
        d = scaled(in_column(&b.d[0][0], BLOCK, i), unit)
        # A = I + τ · linear + τ² · square.
        linear, square = minus(isotropic(trace_of(d)), d), adjugate_of(d)
        of_identity, of_linear = contracted(b, i, isotropic(1)), contracted(b, i, linear)
        value = 0.75 * unit * unit
        form[0][i] = value * trace_of(of_identity)
        form[1][i] = value * 2 * trace_of(of_linear)
        form[2][i] = value * (inner(of_linear, linear) + 2 * inner(of_identity, square))
        form[3][i] = value * 2 * inner(of_linear, square)
        form[4][i] = value * inner(contracted(b, i, square), square)
        determinant[0][i], determinant[1][i] = trace_of(d), trace_of(square)
        determinant[2][i] = determinant_of(d)
        b.maps[MK][i] = 0
    for node in range(rule.shape[0]):
        tau, weight = rule[node, 0], rule[node, 0] * rule[node, 1]
        for i in range(BLOCK):
            value = form[2][i] + tau * (form[3][i] + tau * form[4][i])
            value = form[0][i] + tau * (form[1][i] + tau * value)
            inverse = determinant[0][i] + tau * (determinant[1][i] + tau * determinant[2][i])
            inverse = 1 / (1 + tau * inverse)
            b.maps[MK][i] += weight * value * inverse * inverse * sqrt(inverse)


cdef inline void axial_and_radial_kurtoses(KurtosisBlock* b) noexcept nogil:
    """Set AK, RK and RTK, from the projectors on the main direction and on the plane across it.

    With a² = λ₂ and c² = λ₃, and V in the frame of D's eigenvectors, the mean round that plane is

        RK = ((2a + c) / a³ · V₂₂₂₂ + (2c + a) / c³ · V₃₃₃₃ + 6 / (ac) · V₂₂₃₃) / (2 (a + c)²).

    Those three entries follow from V of `plane` and `uneven`, and λ₂ − λ₃ then cancels.
    """
    cdef Symmetric d, axis, plane, uneven, of_plane
    cdef double ad, rd, half_gap, p, q, total
    cdef int i
    for i in range(BLOCK):
        ad, rd, half_gap = b.scalars[AD][i], b.scalars[RD][i], b.scalars[HALF_GAP][i]
        d = in_column(&b.d[0][0], BLOCK, i)
        axis = main_projector(d, ad)
        plane = minus(isotropic(1), axis)
        # This is the part of D in that plane, without its trace.
        uneven = minus(minus(d, scaled(axis, ad)), scaled(plane, rd))
        of_plane = contracted(b, i, plane)
        b.maps[AK][i] = inner(contracted(b, i, axis), axis) / (ad * ad)
        b.maps[RTK][i] = 0.375 * inner(of_plane, plane) / (rd * rd)
        # These are √(λ₂λ₃) and (√λ₂ + √λ₃)².
        p = sqrt((rd + half_gap) * (rd - half_gap))
        q = 2 * (rd + p)
        total = q * (rd * rd + rd * p + p * p) * inner(of_plane, plane)
        total += (q + 2 * p) * inner(contracted(b, i, uneven), uneven)
        total -= q * q * inner(of_plane, uneven)
        b.maps[RK][i] = total / (2 * q * q * p * p * p)
