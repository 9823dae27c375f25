"""Symmetric tensors of even order, and the spherical harmonics of their diffusivity.

A tensor of order n is given by its distinct entries, in the order of `coefficient_names`.
Harmonics are in DIPY's default basis (``descoteaux07``, ``legacy=True``). Every table here is
derived by exact quadrature.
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
    """The degree of each harmonic."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def _harmonics_by_legendre(order: int, directions: np.ndarray) -> np.ndarray:
    x, y, z = directions.T[:, :, None]
    degree = degrees(order)
    signed = np.arange(len(degree)) - degree * (degree + 1) // 2
    m = np.abs(signed)
    ratio = [math.factorial(a - b) / math.factorial(a + b) for a, b in zip(degree, m, strict=True)]
    norm = np.sqrt((2 * degree + 1) / (4 * np.pi) * ratio * np.where(m, 2, 1))
    angle = m * np.arctan2(y, x)
    return (
        norm * lpmv(m, degree, z.clip(-1, 1)) * np.where(signed > 0, np.sin(angle), np.cos(angle))
    )


@functools.cache
def quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions on a hemisphere, and weights that integrate even polynomials over the sphere."""
    z, weights = np.polynomial.legendre.leggauss(2 * (degree // 4 + 1))
    z, weights = z[z > 0], weights[z > 0]
    angle = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    ring = np.sqrt(1 - z**2)[:, None]
    directions = np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z[:, None])
    return np.stack(directions, -1).reshape(-1, 3), np.repeat(weights, degree + 1) * (
        4 * np.pi / (degree + 1)
    )


def _axes(order: int) -> list[tuple[int, ...]]:
    """The axes of each distinct entry. At order 2 this is DIPY's lower triangle."""
    entries = itertools.combinations_with_replacement(range(3), order)
    return sorted(entries, key=lambda entry: entry[::-1])


@functools.cache
def exponents(order: int) -> np.ndarray:
    """How often x, y and z occur in each distinct entry."""
    return np.array([[entry.count(axis) for axis in range(3)] for entry in _axes(order)])


@functools.cache
def multiplicities(order: int) -> np.ndarray:
    """How often each distinct entry occurs in the full tensor."""
    repeats = [math.prod(map(math.factorial, powers)) for powers in exponents(order)]
    return np.array([math.factorial(order) / count for count in repeats])


def _monomials(order: int, directions: np.ndarray) -> np.ndarray:
    """What each distinct entry is multiplied by in the diffusivity."""
    x, y, z = (np.vander(axis, order + 1, increasing=True) for axis in directions.T)
    i, j, k = exponents(order).T
    return multiplicities(order) * x[:, i] * y[:, j] * z[:, k]


@functools.cache
def tensor_to_sh_matrix(order: int) -> np.ndarray:
    directions, weights = quadrature(2 * order)
    return (_monomials(order, directions).T * weights) @ _harmonics_by_legendre(order, directions)


@functools.cache
def sh_to_tensor_matrix(order: int) -> np.ndarray:
    return np.linalg.inv(tensor_to_sh_matrix(order))


def harmonics(order: int, directions: ArrayLike) -> np.ndarray:
    """The basis at unit vectors (..., 3), as (..., coefficients). Polynomials are the quick way."""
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
    """Invert `tensor_to_sh`.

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
    """Which entry each cell of the square form holds, and with what weight."""
    powers, counts = exponents(order // 2), multiplicities(order // 2)
    # Pure powers lead, as in the 6×6 form of the literature.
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
