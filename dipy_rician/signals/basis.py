"""Symmetric tensors of even order, and the spherical harmonics of their diffusivity.

A tensor D of order n gives the diffusivity d(u) = Σ Dᵢⱼ… uᵢ uⱼ … along a unit vector u. The same
function is a sum of the spherical harmonics of even degree up to n. Both forms have equally many
coefficients, and this module converts between them by matrices that exact quadrature gives.

A tensor is stored as its distinct entries, in the order of `coefficient_names`. Harmonics are in
DIPY's default basis (``descoteaux07``, ``legacy=True``).
"""

from __future__ import annotations

import functools
import itertools
import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import lpmv

__all__ = [
    "coefficient_names",
    "project_to_order_2",
    "sh_to_tensor",
    "tensor_to_matrix",
    "tensor_to_sh",
]


def n_coefficients(order: int) -> int:
    """Count the harmonics of an even polynomial of this order, which is 1 at order 0."""
    return (order + 1) * (order + 2) // 2


def order_of(coefficients: np.ndarray) -> int:
    """Return the order that has as many coefficients as the last axis, or raise a ValueError."""
    count = coefficients.shape[-1] if coefficients.ndim else 0
    order = (math.isqrt(8 * count + 1) - 3) // 2
    if order < 2 or order % 2 or n_coefficients(order) != count:
        raise ValueError(
            f"The last axis must hold the 6, 15, 28, 45, ... coefficients of an even order, "
            f"but it has {count}."
        )
    return order


@functools.cache
def degrees(order: int) -> np.ndarray:
    """Return the degree l of each harmonic up to this order: 0, five times 2, and so on."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def _harmonics_by_legendre(order: int, directions: np.ndarray) -> np.ndarray:
    """Evaluate the harmonics from their definition, as (directions, harmonics)."""
    x, y, z = directions.T[:, :, None]
    degree = degrees(order)
    signed_m = np.arange(len(degree)) - degree * (degree + 1) // 2
    m = np.abs(signed_m)
    ratio = [math.factorial(a - b) / math.factorial(a + b) for a, b in zip(degree, m, strict=True)]
    norm = np.sqrt((2 * degree + 1) / (4 * np.pi) * ratio * np.where(m, 2, 1))
    angle = m * np.arctan2(y, x)
    azimuthal = np.where(signed_m > 0, np.sin(angle), np.cos(angle))
    return norm * lpmv(m, degree, z.clip(-1, 1)) * azimuthal


@functools.cache
def quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return directions and weights that integrate even polynomials exactly over the sphere.

    The polynomials may have up to this degree. The rule is Gauss-Legendre in z and uniform in the
    azimuth. It covers one hemisphere, because an even function is the same on the other.
    """
    z, weights = np.polynomial.legendre.leggauss(2 * (degree // 4 + 1))
    z, weights = z[z > 0], weights[z > 0]
    angle = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    ring = np.sqrt(1 - z**2)[:, None]
    directions = np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z[:, None])
    weights = np.repeat(weights, degree + 1) * (4 * np.pi / (degree + 1))
    return np.stack(directions, -1).reshape(-1, 3), weights


def _axes(order: int) -> list[tuple[int, ...]]:
    """Return the indices of each distinct entry, such as (0, 1) for Dxy.

    At order 2 they come in the order of DIPY's ``lower_triangular``.
    """
    entries = itertools.combinations_with_replacement(range(3), order)
    return sorted(entries, key=lambda entry: entry[::-1])


@functools.cache
def exponents(order: int) -> np.ndarray:
    """Count how often x, y and z occur in each distinct entry, as (entries, 3)."""
    return np.array([[entry.count(axis) for axis in range(3)] for entry in _axes(order)])


@functools.cache
def multiplicities(order: int) -> np.ndarray:
    """Count how often each distinct entry occurs in the full tensor, such as twice for Dxy."""
    repeats = [math.prod(map(math.factorial, powers)) for powers in exponents(order)]
    return np.array([math.factorial(order) / count for count in repeats])


def _monomials(order: int, directions: np.ndarray) -> np.ndarray:
    """Return each distinct entry's factor in the diffusivity, as (directions, entries)."""
    x, y, z = (np.vander(axis, order + 1, increasing=True) for axis in directions.T)
    i, j, k = exponents(order).T
    return multiplicities(order) * x[:, i] * y[:, j] * z[:, k]


@functools.cache
def tensor_to_sh_matrix(order: int) -> np.ndarray:
    """Return the matrix M for which ``entries @ M`` gives a tensor's harmonics."""
    directions, weights = quadrature(2 * order)
    return (_monomials(order, directions).T * weights) @ _harmonics_by_legendre(order, directions)


@functools.cache
def sh_to_tensor_matrix(order: int) -> np.ndarray:
    """Return the matrix M for which ``harmonics @ M`` gives a tensor's distinct entries."""
    matrix = np.linalg.inv(tensor_to_sh_matrix(order))
    # Most entries are 0 but for rounding, and the kernels skip those that are exactly 0.
    return np.where(np.abs(matrix) > 1e-12, matrix, 0)


def harmonics(order: int, directions: ArrayLike) -> np.ndarray:
    """Evaluate the harmonics at unit vectors of shape (..., 3), as (..., harmonics).

    They are evaluated as polynomials in x, y and z, which is faster than by Legendre functions.
    """
    vectors = np.asarray(directions, float)
    monomials = _monomials(order, vectors.reshape(-1, 3))
    return (
        monomials.reshape(*vectors.shape[:-1], n_coefficients(order)) @ sh_to_tensor_matrix(order).T
    )


def coefficient_names(order: int) -> tuple[str, ...]:
    """Name the distinct entries of a symmetric tensor.

    Parameters
    ----------
    order : int
        An even order.

    Returns
    -------
    tuple of str
        At order 2, ``Dxx, Dxy, Dyy, Dxz, Dyz, Dzz``, as in DIPY's ``lower_triangular``.
    """
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 2 or order % 2:
        raise ValueError(f"The order must be an even integer from 2 on, not {order!r}.")
    return tuple("D" + "".join("xyz"[axis] for axis in entry) for entry in _axes(order))


def tensor_to_sh(coefficients: ArrayLike) -> np.ndarray:
    """Expand a tensor's diffusivity function in spherical harmonics.

    Parameters
    ----------
    coefficients : array_like (..., n)
        Distinct tensor entries, in the order of `coefficient_names`; n gives the order.

    Returns
    -------
    ndarray (..., n)
        Coefficients in DIPY's default basis.
    """
    coefficients = np.asarray(coefficients)
    return coefficients @ tensor_to_sh_matrix(order_of(coefficients))


def sh_to_tensor(sh: ArrayLike) -> np.ndarray:
    """Convert the spherical harmonics of a diffusivity function to a tensor's entries.

    Parameters
    ----------
    sh : array_like (..., n)
        Coefficients of the diffusivity function in DIPY's default basis.

    Returns
    -------
    ndarray (..., n)
        Distinct tensor entries, in the order of `coefficient_names`.
    """
    sh = np.asarray(sh)
    return sh @ sh_to_tensor_matrix(order_of(sh))


def project_to_order_2(coefficients: ArrayLike) -> np.ndarray:
    """Find the second-order tensor whose diffusivity is nearest in the mean square.

    Parameters
    ----------
    coefficients : array_like (..., n)
        Distinct entries of a tensor of any even order.

    Returns
    -------
    ndarray (..., 6)
        Its projection, in the order of DIPY's ``lower_triangular``.
    """
    return sh_to_tensor(tensor_to_sh(coefficients)[..., :6])


@functools.cache
def _matrix_layout(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each cell of `tensor_to_matrix`, the index of its entry and its weight.

    The rows and the columns stand for the monomials of half the order. A cell holds the entry that
    belongs to the product of its two monomials.
    """
    powers, counts = exponents(order // 2), multiplicities(order // 2)
    # Pure powers such as xx come first, as in the 6×6 form of the literature.
    rank = sorted(range(len(powers)), key=lambda i: (-max(powers[i]), *-powers[i]))
    powers, weight = powers[rank], np.sqrt(counts[rank])
    place = {tuple(entry): i for i, entry in enumerate(exponents(order))}
    cells = np.array([[place[tuple(a + b)] for b in powers] for a in powers])
    return cells, np.outer(weight, weight)


def tensor_to_matrix(coefficients: ArrayLike) -> np.ndarray:
    """Write a tensor as a symmetric matrix that has its eigenvalues.

    Parameters
    ----------
    coefficients : array_like (..., n)
        Distinct entries of a tensor of any even order.

    Returns
    -------
    ndarray (..., k, k)
        The tensor itself at order 2, and the 6×6 form at order 4, with rows xx, yy, zz, xy,
        xz, yz. If it is positive definite so is the diffusivity; above order 2 the converse
        fails.
    """
    coefficients = np.asarray(coefficients)
    cells, weights = _matrix_layout(order_of(coefficients))
    return coefficients[..., cells] * weights
