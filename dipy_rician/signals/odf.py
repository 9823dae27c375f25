"""The constant-solid-angle ODF of a diffusivity function d: 1/4π + FRT(∇² log d) / 16π²."""

import functools

import numpy as np
from scipy.special import eval_legendre

from dipy_rician.signals import basis
from dipy_rician.support.arrays import chunks, product

ODF_ORDER = 8


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray]:
    """From harmonics of d to its values on a grid, and from log d there to the ODF's harmonics."""
    directions, weights = basis.quadrature(38)
    degree = basis.degrees(ODF_ORDER)
    # The Laplacian and the Funk-Radon transform both act on a degree as a factor.
    factor = -degree * (degree + 1) * eval_legendre(degree, 0) / (8 * np.pi)
    analysis = weights[:, None] * basis.harmonics(ODF_ORDER, directions) * factor
    return basis.harmonics(order, directions).T.copy(), analysis


def odf_harmonics(diffusivity_sh: np.ndarray) -> np.ndarray:
    """One row of ODF coefficients for each row of the diffusivity's."""
    synthesis, analysis = _tables(basis.order_of(diffusivity_sh))
    out = np.empty((len(diffusivity_sh), analysis.shape[1]))
    for rows in chunks(len(out), 128):
        values = product(diffusivity_sh[rows], synthesis)
        # An unconstrained fit can dip below 0, where the logarithm needs a floor.
        floor = np.maximum(1e-3 * values.max(axis=1, keepdims=True), 1e-300)
        np.log(np.maximum(values, floor, out=values), out=values)
        out[rows] = product(values, analysis)
    out[:, 0] = 1 / np.sqrt(4 * np.pi)
    return out


def tensor_odf(evals: np.ndarray, evecs: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The closed form at order 2, for rows of tensors; 0 for those that are not positive."""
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
