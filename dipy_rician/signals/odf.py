"""The constant-solid-angle orientation distribution function (ODF) of Aganj et al. (2010).

For a diffusivity function d, the ODF is 1/4π + FRT(∇² log d) / 16π², where FRT is the Funk-Radon
transform and ∇² the Laplacian on the sphere. At order 2 that has a closed form. In general, log d
is evaluated on a grid and expanded in spherical harmonics, on which both operators are diagonal.
"""

import functools

import numpy as np
from scipy.special import eval_legendre

from dipy_rician.signals import basis
from dipy_rician.support.arrays import chunks, product

# The ODF's series of harmonics ends at this order, which is the default of DIPY's peaks.
ODF_ORDER = 8
# The grid for log d integrates polynomials of this degree exactly, with 390 directions. Since log d
# is no polynomial, a finer grid would be more accurate, and slower.
GRID_DEGREE = 38
# An unconstrained fit can have negative diffusivities, for which there is no ODF. They are raised
# to this share of the voxel's largest diffusivity.
LEAST_RELATIVE_DIFFUSIVITY = 1e-3


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from d's harmonics to the grid, and from log d there to the ODF's."""
    directions, weights = basis.quadrature(GRID_DEGREE)
    degree = basis.degrees(ODF_ORDER)
    # The Laplacian multiplies a harmonic of degree l by −l(l + 1), and the FRT by 2π Pₗ(0).
    factor = -degree * (degree + 1) * eval_legendre(degree, 0) / (8 * np.pi)
    analysis = weights[:, None] * basis.harmonics(ODF_ORDER, directions) * factor
    return basis.harmonics(order, directions).T.copy(), analysis


def odf_harmonics(diffusivity_sh: np.ndarray) -> np.ndarray:
    """Return the ODF's harmonics, with a row for each row of the diffusivity's harmonics."""
    synthesis, analysis = _tables(basis.order_of(diffusivity_sh))
    out = np.empty((len(diffusivity_sh), analysis.shape[1]))
    for rows in chunks(len(out), 128):
        values = product(diffusivity_sh[rows], synthesis)
        floor = np.maximum(LEAST_RELATIVE_DIFFUSIVITY * values.max(axis=1, keepdims=True), 1e-300)
        np.log(np.maximum(values, floor, out=values), out=values)
        out[rows] = product(values, analysis)
    out[:, 0] = 1 / np.sqrt(4 * np.pi)  # This is the constant term, 1/4π.
    return out


def tensor_odf(evals: np.ndarray, evecs: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Evaluate the ODF of tensors of order 2, as (tensors, directions).

    It is 1 / (4π √det D (uᵀD⁻¹u)^(3/2)), and 0 for a tensor that is not positive definite.
    """
    out = np.zeros((len(evals), len(directions)))
    pairs = (directions[:, :, None] * directions[:, None, :]).reshape(-1, 9)
    positive = np.flatnonzero(evals[:, 2] > 0)
    for part in chunks(len(positive), 512):
        rows = positive[part]
        relative = evals[rows] / evals[rows, :1]
        inverse = (evecs[rows] / relative[:, None, :]) @ evecs[rows].transpose(0, 2, 1)
        forms = inverse.reshape(-1, 9) @ pairs.T
        out[rows] = 1 / (4 * np.pi * forms * np.sqrt(forms * relative.prod(axis=1)[:, None]))
    return out
