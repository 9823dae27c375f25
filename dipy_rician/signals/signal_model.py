"""All that the rest of the package knows of a model of the signal."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.constraint import Constraint

# b-values within this ratio of each other cannot tell one power of b from another.
DISTINCT_B = 0.9


def count_b_values(bvals: np.ndarray) -> int:
    """How many are distinct, 0 included."""
    count = 0
    while len(bvals):
        bvals = bvals[bvals <= DISTINCT_B * bvals.max()] if bvals.any() else bvals[:0]
        count += 1
    return count


class Term(NamedTuple):
    """log S gains `factor` · b^`power` · f(u), for an even polynomial f of this `order`."""

    factor: float
    power: int
    order: int


class TissueKind(NamedTuple):
    """A kind of tissue in round figures, with diffusivities in units of the scale."""

    md: float
    md_sd: float
    fa: float
    mk: float
    mk_sd: float


class SignalModel(abc.ABC):
    r"""A model that is linear in the log of the signal.

    .. math:: \log S(b, u) = \log S_0 + \sum_t c_t\, b^{k_t} f_t(u) = z(b, u)^T \theta

    θ is log S0 and then the *coefficients*: the spherical harmonics of each term's f, scaled to a
    mean square of 1, in units of a diffusivity scale to the term's power. The first term is the
    diffusivity, so that θ₁ is the mean diffusivity. A fit's *parameters* are S0, the coefficients
    times their `units`, and σ.
    """

    name: ClassVar[str]
    default_prior: ClassVar[str]
    # The maps that a fit without draws keeps the mean and sd of, and all that have draws.
    moment_names: ClassVar[tuple[str, ...]]
    draw_names: ClassVar[tuple[str, ...]]
    # The maps in which a learned prior follows each neighbourhood. MD comes first.
    followed_maps: ClassVar[tuple[str, ...]] = ("md", "fa")
    # The maps that are read along or across the principal axis, and jump when that does.
    axial_maps: ClassVar[tuple[str, ...]] = ()
    # With fewer weighted measurements above the noise floor, a voxel is noise-limited.
    fewest_above_floor: ClassVar[int]
    # The b-value in s/mm² up to which the model describes living tissue.
    highest_b: ClassVar[float]
    # Empty if it can be fitted with regularization or a pooled σ.
    why_no_fields: ClassVar[str] = ""

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[Term, ...]: ...

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """For messages, after "the parameters of"."""

    @property
    @abc.abstractmethod
    def constraint(self) -> Constraint: ...

    @abc.abstractmethod
    def plausible(self, in_a_field: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A mean and a generous standard deviation for each coefficient, in any tissue."""

    @abc.abstractmethod
    def moments(self, tissue: TissueKind) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mean of each term, and for each of the `blocks` the covariance between its terms."""

    @abc.abstractmethod
    def check_table(self, bvals: np.ndarray, directions: np.ndarray) -> None:
        """Say what a table lacks. `directions` are those of its diffusion-weighted volumes."""

    def why_unidentified(self, n_volumes: int) -> str:
        """For a table that passes `check_table`, and yet does not determine θ."""
        return (
            f"The {n_volumes} volumes cannot tell S0 from the {len(self.degrees)} "
            f"coefficients of {self.label}. Add a b=0 volume."
        )

    @abc.abstractmethod
    def maps(self, parameters: np.ndarray) -> Any:
        """An object with the maps of `draw_names`, for parameters along the last axis."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of the user's model that choose among signal models of this name."""
        return {}

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        """The harmonic degree of each coefficient."""
        return np.concatenate([basis.degrees(term.order) for term in self.terms])

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """The power of a diffusivity that is each coefficient's unit."""
        return self._for_each_coefficient([term.power for term in self.terms])

    @functools.cached_property
    def blocks(self) -> list[np.ndarray]:
        """For each even degree l, its coefficients' indices as (terms that have it, 2l + 1).

        A rotation mixes the entries of a row, and all rows alike.
        """
        degrees = range(0, self.degrees.max() + 1, 2)
        return [np.flatnonzero(self.degrees == each).reshape(-1, 2 * each + 1) for each in degrees]

    @functools.cached_property
    def partners(self) -> np.ndarray:
        """For each coefficient, the same harmonic in the other term that has it, or else itself."""
        partners = np.arange(len(self.degrees))
        for block in self.blocks:
            assert len(block) <= 2, "the kernels couple coefficients in pairs"
            partners[block] = block[::-1]
        return partners

    def _for_each_coefficient(self, by_term: list) -> np.ndarray:
        return np.repeat(by_term, [basis.n_coefficients(term.order) for term in self.terms])

    def units(self, scale: float) -> np.ndarray:
        """From coefficients to harmonics in DIPY's basis and in the user's units."""
        return scale**self.powers * np.sqrt(4 * np.pi)

    def harmonics(self, directions: np.ndarray) -> np.ndarray:
        """How each coefficient's column of the design depends on the direction."""
        parts = [basis.harmonics(term.order, directions) for term in self.terms]
        return np.sqrt(4 * np.pi) * np.hstack(parts)

    def design(self, weightings: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
        """Z, from each volume's b-value times the diffusivity scale, and its `harmonics`."""
        factors = self._for_each_coefficient([term.factor for term in self.terms])
        columns = factors * weightings[:, None] ** self.powers * harmonics
        return np.c_[np.ones(len(weightings)), columns]

    @property
    def allows_deviations(self) -> bool:
        """Is the log signal a polynomial in √b times the direction?"""
        return all(term.order == 2 * term.power for term in self.terms)

    def to_apparent(self, deviations: np.ndarray, n_gains: int = 0) -> np.ndarray:
        r"""For each matrix L, the M with which gradients (I + L)g have the design Z M.

        The actual b-value and direction are :math:`b|u|^2` and :math:`u/|u|`, for
        :math:`u = (I + L)g`. A term of order 2k is then :math:`b^k f(u)`, and :math:`f(u)` is
        another polynomial of that order in g. M holds its harmonics, by exact quadrature.
        It leaves log S0 alone, and so many gains of runs after the coefficients.
        """
        start, size = 1, 1 + len(self.degrees) + n_gains
        to_apparent = np.tile(np.eye(size), (len(deviations), 1, 1))
        for term in self.terms:
            nominal, weights = basis.quadrature(2 * term.order)
            actual = nominal + nominal @ deviations.mT
            projection = basis.harmonics(term.order, nominal).T * weights
            part = slice(start, start + len(projection))
            to_apparent[:, part, part] = projection @ basis.harmonics(term.order, actual)
            start = part.stop
        return to_apparent

    def has_enough_b_values(self, bvals: np.ndarray, present: np.ndarray | bool = True) -> Any:
        """A polynomial in b needs one more than its highest power. For each row of `present`."""
        left = np.ones(len(bvals), bool) & present
        for _ in range(self.powers.max()):
            highest = (left * bvals).max(axis=-1, keepdims=True)
            left &= (bvals <= DISTINCT_B * highest) & (highest > 0)
        return left.any(axis=-1)
