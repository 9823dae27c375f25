"""The values of θ that ``positive=True`` allows."""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.signals import basis


class Constraint(NamedTuple):
    """Linear maps from the diffusivity's harmonics, with which the kernels test its sign.

    `to_gram` gives the packed matrix form, and `to_faces` the polynomial on three faces of a cube.
    The entry `bounded` of θ must be above 0 too, unless that is entry 0.
    """

    order: int
    gram_size: int
    to_gram: np.ndarray
    to_faces: np.ndarray
    bounded: int = 0


@functools.cache
def positive_diffusivity(order: int) -> Constraint:
    """For a model whose θ goes on, after log S0, with the harmonics of a diffusivity."""
    entries = np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order)
    gram = basis.tensor_to_matrix(entries)
    polynomial = entries * basis.multiplicities(order)
    powers = basis.exponents(order)
    faces = [
        polynomial[:, np.lexsort((-powers[:, (axis + 2) % 3], -powers[:, (axis + 1) % 3]))]
        for axis in range(3)
    ]
    size = gram.shape[-1]
    return Constraint(order, size, gram[:, *np.tril_indices(size)].T, np.hstack(faces).T)
