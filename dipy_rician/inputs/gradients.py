"""The gradient table: checked, and able to identify a signal model."""

from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_rician.inputs.b_values import (
    NOMINAL_ZERO,
    b_unit,
    check_bvals,
    group_shells,
    weighted_above,
)
from dipy_rician.signals.directions import finite_vectors, unit_vectors
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.wording import list_volumes


@dataclass(frozen=True, eq=False)
class Protocol:
    """A checked gradient table, with the signal model that it is to identify."""

    signal: SignalModel
    bvals: np.ndarray  # in the user's unit; exactly 0 for the unweighted volumes
    harmonics: np.ndarray  # see SignalModel.harmonics
    unit: float  # 1 s/mm², in the user's unit
    shells: np.ndarray  # of each volume, counting from the lowest

    def design(self, scale: float) -> np.ndarray:
        """Z, for coefficients in units of the diffusivity `scale`."""
        return self.signal.design(self.bvals * scale, self.harmonics)

    def predict(self, parameters: np.ndarray) -> np.ndarray:
        """The noise-free signal, for rows of a fit's parameters."""
        coefficients = parameters[:, 1:-1] / self.signal.units(1.0)
        return parameters[:, :1] * np.exp(coefficients @ self.design(1.0)[:, 1:].T)

    @property
    def shell_members(self) -> np.ndarray:
        """Booleans of shape (shells, volumes)."""
        return self.shells == np.arange(self.shells.max() + 1)[:, None]


def check_directions(bvecs: np.ndarray, weighted: np.ndarray, tolerance: float = 0.1) -> None:
    """Refuse diffusion-weighted volumes whose direction is not a unit vector."""
    lengths = np.linalg.norm(finite_vectors(bvecs), axis=1)
    if (zero := weighted & (lengths < 1e-6)).any():
        raise ValueError(
            f"There is a b-value above 0 but no direction for {list_volumes(zero)}. Scanners "
            f"append such trace images; remove them from the image and from both tables."
        )
    if (far := weighted & (np.abs(lengths - 1) > tolerance)).any():
        raise ValueError(
            f"The direction of {list_volumes(far)} is not of unit length (lengths "
            f"{lengths[far].min():.3g} to {lengths[far].max():.3g}). Normalise the directions, "
            f"and if their length encodes the weighting, multiply each b-value by its square."
        )


def _check_linear_encoding(gtab: GradientTable) -> None:
    btens = getattr(gtab, "btens", None)
    if btens is not None:
        values = np.linalg.eigvalsh(btens)
        if (other := values[:, 1] > 0.05 * values[:, 2].max()).any():
            raise ValueError(
                f"Only linear encoding is modelled, but the b-tensor of {list_volumes(other)} "
                f"is planar or spherical. Leave those volumes out."
            )


def read_protocol(gtab: GradientTable, signal: SignalModel) -> Protocol:
    if not (hasattr(gtab, "bvals") and hasattr(gtab, "bvecs")):
        raise TypeError(
            f"gtab must be a GradientTable, not {type(gtab).__name__}. Make one with "
            f"dipy.core.gradients.gradient_table."
        )
    bvals = np.array(gtab.bvals, float)
    check_bvals(bvals)
    _check_linear_encoding(gtab)
    unit = b_unit(bvals)
    threshold = weighted_above(bvals, gtab.b0_threshold)
    bvals[bvals <= min(threshold, NOMINAL_ZERO * unit)] = 0
    weighted = bvals > threshold
    check_directions(gtab.bvecs, weighted)
    bvals[~finite_vectors(gtab.bvecs).any(axis=1)] = 0
    directions = unit_vectors(gtab.bvecs)
    signal.check_table(bvals, directions[weighted])
    protocol = Protocol(signal, bvals, signal.harmonics(directions), unit, group_shells(bvals))
    if not identifiable(protocol, np.ones((1, len(bvals)), bool))[0]:
        raise ValueError(signal.why_unidentified(len(bvals)))
    return protocol


def identifiable(protocol: Protocol, present: np.ndarray) -> np.ndarray:
    """Do the volumes marked in each row of `present` determine θ?"""
    rows = protocol.design(1 / np.median(protocol.bvals[protocol.bvals > 0]))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    packed, first, pattern = np.unique(
        np.packbits(present, axis=1), axis=0, return_index=True, return_inverse=True
    )
    verdicts = np.zeros(len(packed), bool)
    for i, kept in enumerate(present[first]):
        if kept.sum() >= rows.shape[1]:
            values = np.linalg.eigvalsh(rows[kept].T @ rows[kept])
            full_rank = values[0] > 1e-8 * values[-1]
            verdicts[i] = full_rank and protocol.signal.has_enough_b_values(protocol.bvals[kept])
    return verdicts[pattern.ravel()]
