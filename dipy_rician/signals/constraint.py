"""The values of θ that ``positive=True`` allows."""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.kurtosis_maps import NODES, WEIGHTS


class KurtosisTables(NamedTuple):
    """As kernels/density/kurtosis_sign.pxd describes them."""

    to_tensor: np.ndarray
    to_form: np.ndarray
    rule: np.ndarray


class SphereTables(NamedTuple):
    """As kernels/density/sphere_sign.pxd describes them."""

    to_polynomial: np.ndarray
    face_terms: np.ndarray


class Constraint(NamedTuple):
    """Linear maps from the diffusivity's harmonics, with which the kernels test its sign.

    `to_gram` gives the packed matrix form, and `sphere` the polynomial on three faces of a cube.
    With `kurtosis`, its mean must be above 0 too, and so must the entry `bounded` of θ.
    """

    order: int
    gram_size: int
    to_gram: np.ndarray
    sphere: SphereTables
    bounded: int = 0
    kurtosis: KurtosisTables | None = None


@functools.cache
def positive_diffusivity(order: int) -> Constraint:
    """For a model whose θ goes on, after log S0, with the harmonics of a diffusivity."""
    entries = np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order)
    gram = basis.tensor_to_matrix(entries)
    polynomial = entries * basis.multiplicities(order)
    powers = basis.exponents(order)
    faces = [
        np.lexsort((-powers[:, (axis + 2) % 3], -powers[:, (axis + 1) % 3])) for axis in range(3)
    ]
    size, sphere = gram.shape[-1], SphereTables(polynomial.T, np.concatenate(faces))
    return Constraint(order, size, gram[:, *np.tril_indices(size)].T, sphere)


@functools.cache
def positive_kurtosis() -> Constraint:
    """D is positive definite, and the means of K and of W are above 0."""
    tensor, variance = (np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order) for order in (2, 4))
    to_tensor = basis.tensor_to_matrix(tensor)[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    repeats = np.sqrt([1, 1, 1, 2, 2, 2])
    to_form = basis.tensor_to_matrix(variance) * np.outer(repeats, repeats)
    tables = KurtosisTables(to_tensor.T, to_form.reshape(-1, 36).T, np.c_[NODES, WEIGHTS])
    return positive_diffusivity(2)._replace(bounded=1 + len(tensor), kurtosis=tables)
