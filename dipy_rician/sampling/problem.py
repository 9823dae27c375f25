"""What the kernels are told, and what they give back."""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dipy_rician.priors.weak import LocalPrior
from dipy_rician.signals import basis
from dipy_rician.signals.noise import Noise

# Least squares on log signals is sound below b = 5000 s/mm² in living tissue.
START_BELOW = 5.0


class Positivity(IntEnum):
    """As in kernels/positivity.pxd."""

    UNCONSTRAINED = 0
    REJECT = 1
    FILTER = 2


class Cone(NamedTuple):
    """Linear maps from the diffusivity's harmonics that kernels/positivity.pxd needs."""

    order: int
    gram_size: int
    to_gram: np.ndarray
    to_faces: np.ndarray


@functools.cache
def positive_cone(order: int) -> Cone:
    entries = np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order)
    gram = basis.tensor_to_matrix(entries)
    polynomial = entries * basis.multiplicities(order)
    powers = basis.exponents(order)
    faces = [
        polynomial[:, np.lexsort((-powers[:, (axis + 2) % 3], -powers[:, (axis + 1) % 3]))]
        for axis in range(3)
    ]
    size = gram.shape[-1]
    return Cone(order, size, gram[:, *np.tril_indices(size)].T, np.hstack(faces).T)


@dataclass(frozen=True)
class Problem:
    """The posterior of one voxel, but for its data."""

    design: np.ndarray
    noise: Noise
    prior: LocalPrior
    start_prior: LocalPrior
    constraint: Cone
    positivity: Positivity
    sigma_known: bool

    @functools.cached_property
    def products(self) -> np.ndarray:
        """Column i is zᵢzᵢᵀ, packed by rows."""
        rows, columns = np.nonzero(np.tri(self.design.shape[1], dtype=bool))
        return (self.design[:, rows] * self.design[:, columns]).T

    @functools.cached_property
    def volume_products(self) -> np.ndarray:
        ridge, rows, _, _ = self.prior.volume
        return self.products[: len(ridge) * (len(ridge) + 1) // 2, rows]

    @functools.cached_property
    def start_weights(self) -> np.ndarray:
        """The low b-values, or all of them if those do not determine θ."""
        low = -self.design[:, 1] < START_BELOW
        if low.all() or np.linalg.matrix_rank(self.design[low], rtol=1e-4) < self.design.shape[1]:
            return np.ones(len(low))
        return np.where(low, 1.0, 1e-6)  # not 0, for a voxel that lacks the low ones
