"""Tools that normalise gradient directions, and check that there are enough for a model."""

import numpy as np

from dipy_rician.signals import basis

# Two directions whose axes have a larger cosine than this, and so lie within 1°, count as one. That
# allows for the rounding of a repeated direction.
SAME_DIRECTION = np.cos(np.radians(1.0))
# Singular values under this share of the largest do not count towards the rank of a set of
# directions. Rounding would otherwise give full rank to directions that lie on a plane or a cone.
RANK_TOLERANCE = 2e-3
# Unit vectors that were written with four decimals or more are this close to length 1.
ROUNDED_LENGTH = 1e-4


def finite_vectors(bvecs: np.ndarray) -> np.ndarray:
    """Return the vectors with 0 for NaN and infinity, clipped so that no square overflows."""
    return np.nan_to_num(np.asarray(bvecs, float), posinf=0, neginf=0).clip(-1e100, 1e100)


def unit_vectors(bvecs: np.ndarray) -> np.ndarray:
    """Return the directions at length 1, with the z axis in place of a zero vector."""
    bvecs = finite_vectors(bvecs)
    lengths = np.linalg.norm(bvecs, axis=1, keepdims=True)
    return np.where(lengths > 0, bvecs / np.where(lengths > 0, lengths, 1), [0, 0, 1])


def weightings(bvals: np.ndarray, bvecs: np.ndarray) -> np.ndarray:
    """Return the effective b-values b·|g|², as DIPY's design matrices use them.

    A direction g whose length differs from 1 by rounding alone leaves its b-value as it is.
    """
    lengths = np.linalg.norm(finite_vectors(bvecs), axis=1)
    return np.asarray(bvals, float) * np.where(np.abs(lengths - 1) > ROUNDED_LENGTH, lengths**2, 1)


def require_directions(directions: np.ndarray, order: int, subject: str) -> None:
    """Raise a ValueError unless the unit vectors determine an even polynomial of this order.

    `subject` names the model at the start of the message.
    """
    needed = basis.n_coefficients(order)
    repeats = np.tril(np.abs(directions @ directions.T) > SAME_DIRECTION, -1).any(axis=1)
    distinct = directions[~repeats]
    if len(distinct) < needed:
        raise ValueError(
            f"{subject} needs {needed} distinct diffusion-weighted directions, but the "
            f"gradient table has {len(distinct)}."
        )
    rank = np.linalg.matrix_rank(basis.harmonics(order, distinct), rtol=RANK_TOLERANCE)
    if rank < needed:
        raise ValueError(
            f"{subject} needs {needed} independent directions, but the {len(distinct)} "
            f"distinct ones are coplanar or on a cone, so that only {rank} are independent."
        )
