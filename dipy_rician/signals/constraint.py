"""Tables with which the compiled samplers test the constraint of ``positive=True``.

The tests themselves are in kernels/density/positivity.pxd. Each matrix here multiplies a column of
coefficients from θ, whose harmonics are DIPY's times √(4π).
"""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.kurtosis_maps import MK_RULE


class KurtosisTables(NamedTuple):
    """The tables with which kernels/density/kurtosis_sign.pxd finds the sign of MK."""

    # This matrix maps D's harmonics to its entries xx, yy, zz, xy, xz, yz.
    to_tensor: np.ndarray
    # This matrix maps the harmonics of V = MD² W to its 6×6 quadratic form on such entries.
    to_form: np.ndarray
    # Each row holds a node and a weight of the quadrature rule for MK.
    rule: np.ndarray


class SphereTables(NamedTuple):
    """The tables with which kernels/density/sphere_sign.pxd searches for a negative diffusivity.

    It searches the directions through three faces of a cube, on each of which the diffusivity has
    the sign of a polynomial in two coordinates.
    """

    # This matrix maps the harmonics to the coefficients of a polynomial in x, y and z.
    to_polynomial: np.ndarray
    # For each face in turn, these are the indices of its terms in the order of Horner's rule.
    face_terms: np.ndarray


class Constraint(NamedTuple):
    """All that the kernels need to test whether a θ is allowed.

    The diffusivity is positive in every direction if its Gram matrix, `basis.tensor_to_matrix`, is
    positive definite. Above order 2 it can be positive otherwise too, which `sphere` decides.
    """

    # The order of the diffusivity function.
    order: int
    # The number of rows of the Gram matrix.
    gram_size: int
    # This matrix maps the diffusivity's harmonics to the Gram matrix's lower triangle, row by row.
    to_gram: np.ndarray
    sphere: SphereTables
    # The index in θ of the mean of V = MD² W, which must be above 0. It is 0 without kurtosis.
    bounded: int = 0
    kurtosis: KurtosisTables | None = None
    # The indices in θ of the fluids' fractions. Each must be above 0, and their sum under 1. The
    # range starts after the tissue's coefficients even if it is empty.
    fractions: range = range(0)

    @property
    def bounds(self) -> list[tuple[int, float, int]]:
        """The limits on single entries of θ, each as its index, its value and its side.

        The side is 1 for a lower limit, and −1 for an upper one.
        """
        of_kurtosis = [(self.bounded, 0.0, 1)] if self.bounded else []
        return of_kurtosis + [(j, *end) for j in self.fractions for end in ((0.0, 1), (1.0, -1))]


def _to_entries(order: int) -> np.ndarray:
    """Return a tensor's distinct entries for each coefficient of θ, as (coefficients, entries)."""
    return np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order)


@functools.cache
def positive_diffusivity(order: int) -> Constraint:
    """Return the constraint that a diffusivity of this order is positive in every direction.

    Its harmonics must come directly after log S0 in θ.
    """
    entries = _to_entries(order)
    gram = basis.tensor_to_matrix(entries)
    polynomial = entries * basis.multiplicities(order)
    powers = basis.exponents(order)
    # On the face where one coordinate is 1, sort the terms by falling powers of the other two.
    faces = [
        np.lexsort((-powers[:, (axis + 2) % 3], -powers[:, (axis + 1) % 3])) for axis in range(3)
    ]
    size, sphere = gram.shape[-1], SphereTables(polynomial.T, np.concatenate(faces))
    return Constraint(order, size, gram[:, *np.tril_indices(size)].T, sphere)


@functools.cache
def positive_kurtosis() -> Constraint:
    """Return the constraint that D is positive definite, and MK and the mean of W are above 0."""
    tensor, variance = _to_entries(2), _to_entries(4)
    # The kernel takes the entries xx, yy, zz, xy, xz and yz.
    to_tensor = basis.tensor_to_matrix(tensor)[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    # The 6×6 form expects xy, xz and yz to be multiplied by √2, and the kernel's entries are not.
    scales = np.sqrt([1, 1, 1, 2, 2, 2])
    to_form = basis.tensor_to_matrix(variance) * np.outer(scales, scales)
    tables = KurtosisTables(to_tensor.T, to_form.reshape(-1, 36).T, MK_RULE)
    return positive_diffusivity(2)._replace(bounded=1 + len(tensor), kurtosis=tables)
