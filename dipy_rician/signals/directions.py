"""Gradient directions, and how many of them count."""

import numpy as np

from dipy_rician.signals import basis

SAME_DIRECTION = np.cos(np.radians(1.0))
# Unit vectors that were written with four decimals or more are this close to length 1.
ROUNDED_LENGTH = 1e-4


def finite_vectors(bvecs: np.ndarray) -> np.ndarray:
    """With 0 for entries that are not finite, and no entry whose square would overflow."""
    return np.nan_to_num(np.asarray(bvecs, float), posinf=0, neginf=0).clip(-1e100, 1e100)


def unit_vectors(bvecs: np.ndarray) -> np.ndarray:
    """Normalised directions, with z in place of a missing one."""
    bvecs = finite_vectors(bvecs)
    lengths = np.linalg.norm(bvecs, axis=1, keepdims=True)
    return np.where(lengths > 0, bvecs / np.where(lengths > 0, lengths, 1), [0, 0, 1])


def weightings(bvals: np.ndarray, bvecs: np.ndarray) -> np.ndarray:
    """b·|g|², which is what DIPY's design matrices make of a direction g of any length."""
    lengths = np.linalg.norm(finite_vectors(bvecs), axis=1)
    return np.asarray(bvals, float) * np.where(np.abs(lengths - 1) > ROUNDED_LENGTH, lengths**2, 1)


def require_directions(directions: np.ndarray, order: int, subject: str) -> None:
    """Refuse unit vectors that do not determine an even polynomial of this order."""
    needed = basis.n_coefficients(order)
    repeats = np.tril(np.abs(directions @ directions.T) > SAME_DIRECTION, -1).any(axis=1)
    distinct = directions[~repeats]
    if len(distinct) < needed:
        raise ValueError(
            f"{subject} needs {needed} distinct diffusion-weighted directions, but the "
            f"gradient table has {len(distinct)}."
        )
    rank = np.linalg.matrix_rank(basis.harmonics(order, distinct), rtol=2e-3)
    if rank < needed:
        raise ValueError(
            f"{subject} needs {needed} independent directions, but the {len(distinct)} "
            f"distinct ones are coplanar or on a cone, and count as {rank}."
        )
