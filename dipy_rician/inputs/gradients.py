"""The gradient table: checked, and able to identify a signal model."""

from dataclasses import dataclass, replace

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_rician.inputs.b_values import (
    HIGHEST_B0,
    NOMINAL_ZERO,
    b_unit,
    check_bvals,
    group_shells,
    weighted_above,
)
from dipy_rician.signals import basis
from dipy_rician.signals.catalogue import SIMPLEST
from dipy_rician.signals.directions import finite_vectors, unit_vectors, weightings
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arrays import CHUNK_VALUES, chunks, left_singular
from dipy_rician.support.wording import list_volumes

# Of the design's information, as a share of the largest, for it to count as of full rank.
LEAST_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Scheme:
    """A checked gradient table, with the signal model that it is to identify."""

    signal: SignalModel
    gtab: GradientTable  # as it was given
    bvals: np.ndarray  # b·|g|², in the user's unit; exactly 0 for the unweighted volumes
    harmonics: np.ndarray  # see SignalModel.harmonics
    unit: float  # 1 s/mm², in the user's unit
    shells: np.ndarray  # of each volume, counting from the lowest
    later_runs: np.ndarray  # (volumes, runs − 1): 1 where a volume is in a run but the first

    def design(self, scale: float) -> np.ndarray:
        """Z, for coefficients in units of the diffusivity `scale`, and then the runs' log gains."""
        return np.c_[self.signal.design(self.bvals * scale, self.harmonics), self.later_runs]

    @property
    def n_unknowns(self) -> int:
        """The columns of Z."""
        return 1 + self.harmonics.shape[1] + self.n_gains

    @property
    def n_gains(self) -> int:
        return self.later_runs.shape[1]

    def predict(self, parameters: np.ndarray) -> np.ndarray:
        """The noise-free signal, for rows of a fit's parameters and at the first run's gain."""
        coefficients = parameters[:, 1:-1] / self.signal.units(1.0)
        design = self.signal.design(self.bvals, self.harmonics)
        return parameters[:, :1] * np.exp(coefficients @ design[:, 1:].T)

    @property
    def shell_members(self) -> np.ndarray:
        """Booleans of shape (shells, volumes)."""
        return self.shells == np.arange(self.shells.max() + 1)[:, None]

    @property
    def shell_bvals(self) -> np.ndarray:
        """For each volume, the mean b-value of its shell."""
        return (np.bincount(self.shells, self.bvals) / np.bincount(self.shells))[self.shells]


def shell_harmonics(scheme: Scheme, volumes: np.ndarray, most: float) -> np.ndarray:
    """Columns that span the harmonics at these volumes, up to the order that has `most` or fewer.

    The order is at least 2. Products of the quadratic harmonics span the higher ones.
    """
    columns = quadratic = scheme.harmonics[volumes, : basis.n_coefficients(2)]
    for order in (4, 6, 8):
        if (size := basis.n_coefficients(order)) <= most:
            products = (columns[:, :, None] * quadratic[:, None]).reshape(len(columns), -1)
            columns = left_singular(products)[0][:, :size]
    return columns


def refuse_raised_b0(bvals: np.ndarray, undirected: np.ndarray) -> None:
    """`undirected` marks volumes above the threshold that have no unit vector."""
    low = undirected & (bvals <= min(HIGHEST_B0 * b_unit(bvals), bvals.max(initial=0) / 4))
    if low.any():
        highest = f"{bvals[low].max():.10g}"
        raise ValueError(
            f"There is no unit direction for {list_volumes(low)}, at b up to {highest}, which is "
            f"above the threshold for b=0. If that is how b=0 was stored, give --b0_threshold "
            f"{highest}, or in Python gradient_table(..., b0_threshold={highest})."
        )


def check_directions(bvals: np.ndarray, bvecs: np.ndarray, b0_threshold: float) -> None:
    """Refuse diffusion-weighted volumes that have no direction."""
    lengths = np.linalg.norm(finite_vectors(bvecs), axis=1)
    missing = (bvals > weighted_above(bvals, b0_threshold)) & (lengths < 1e-6)
    refuse_raised_b0(bvals, missing)
    if not missing.any():
        return
    remedy = "Scanners append such trace images; remove them from the image and from both tables."
    if not (bvals < bvals[missing].min() / 2).any():
        remedy = f"If these are the unweighted volumes, set their b-value to 0. {remedy}"
    raise ValueError(
        f"There is a b-value above 0 but no direction for {list_volumes(missing)}. {remedy}"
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


def check_table(gtab: GradientTable) -> None:
    if not (hasattr(gtab, "bvals") and hasattr(gtab, "bvecs")):
        raise TypeError(
            f"gtab must be a GradientTable, not {type(gtab).__name__}. Make one with "
            f"dipy.core.gradients.gradient_table."
        )


def _identified(gtab: GradientTable, signal: SignalModel, bvals: np.ndarray) -> Scheme:
    threshold, unit = weighted_above(bvals, gtab.b0_threshold), b_unit(bvals)
    bvals = np.where(bvals <= min(threshold, NOMINAL_ZERO * unit), 0, bvals)
    directions = unit_vectors(gtab.bvecs)
    signal.check_table(bvals, directions[bvals > threshold])
    harmonics, one_run = signal.harmonics(directions), np.zeros((len(bvals), 0))
    scheme = Scheme(signal, gtab, bvals, harmonics, unit, group_shells(bvals), one_run)
    if not identifiable(scheme, np.ones((1, len(bvals)), bool))[0]:
        raise ValueError(signal.why_unidentified(len(bvals)))
    return scheme


def can_fit(gtab: GradientTable, signal: SignalModel, volumes: np.ndarray | slice) -> bool:
    """Would these volumes of a checked table be accepted? A remedy must not lead to a refusal."""
    bvals = weightings(gtab.bvals, gtab.bvecs)[volumes]
    gradients = bvals[:, None] * unit_vectors(gtab.bvecs)[volumes]
    try:
        _identified(GradientTable(gradients, b0_threshold=gtab.b0_threshold), signal, bvals)
    except ValueError:
        return False
    return True


def _instead(gtab: GradientTable, signal: SignalModel) -> str:
    if signal == SIMPLEST:
        return "Check that the table is whole, and is this scan's."
    if not can_fit(gtab, SIMPLEST, slice(None)):
        return "Neither tensors nor kurtosis can use this table: check that it is whole."
    return "Use a lower order." if signal.name == SIMPLEST.name else "Fit tensors to this scan."


def read_scheme(gtab: GradientTable, signal: SignalModel) -> Scheme:
    check_table(gtab)
    bvals = np.array(gtab.bvals, float)
    check_bvals(bvals)
    _check_linear_encoding(gtab)
    check_directions(bvals, gtab.bvecs, gtab.b0_threshold)
    bvals = weightings(bvals, gtab.bvecs)
    check_bvals(bvals)
    try:
        return _identified(gtab, signal, bvals)
    except ValueError as lack:
        raise ValueError(f"{lack} {_instead(gtab, signal)}") from None


def require_spare_volumes(n_volumes: int, scheme: Scheme) -> None:
    """For a fit that is to estimate σ."""
    if n_volumes <= scheme.n_unknowns:
        raise ValueError(
            f"The {n_volumes} volumes are used up by the {scheme.n_unknowns} parameters of "
            f"{scheme.signal.label}, which leaves none to estimate the noise from. Give sigma as "
            f"a number or a map."
        )


def _plainly_full_rank(rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A quick test that most voxels with a few gaps pass, and none of low rank.

    Gaps take at most a share λ of the information along any direction, where λ is the largest
    eigenvalue of their block of the hat matrix. Its largest row sum bounds λ.
    """
    left, singular, _ = np.linalg.svd(rows, full_matrices=False)
    gaps = (~present).astype(np.float32)
    bound = (gaps * (gaps @ np.abs(left @ left.T).astype(np.float32))).max(axis=1)
    return (0.999 - bound) * singular[-1] ** 2 > LEAST_EIGENVALUE * singular[0] ** 2


def _full_rank(rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    m, p = rows.shape
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    products = (rows[:, :, None] * rows[:, None]).reshape(m, -1)
    verdicts = np.zeros(len(first), bool)
    for part in chunks(len(first), CHUNK_VALUES // p**2):
        values = np.linalg.eigvalsh((present[first[part]] @ products).reshape(-1, p, p))
        verdicts[part] = values[:, 0] > LEAST_EIGENVALUE * values[:, -1]
    return verdicts[pattern]


def identifiable(scheme: Scheme, present: np.ndarray) -> np.ndarray:
    """Do the volumes marked in each row of `present` determine θ?"""
    if scheme.n_gains:  # b-values that scatter within a shell would lend the design a false rank
        scheme = replace(scheme, bvals=scheme.shell_bvals)
    rows = scheme.design(1 / np.median(scheme.bvals[scheme.bvals > 0]))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    verdicts = scheme.signal.has_enough_b_values(scheme.bvals, present)
    if scheme.n_gains:  # that of a run which is wholly missing may stay unknown
        rows = np.r_[rows, np.eye(rows.shape[1])[-scheme.n_gains :]]
        present = np.c_[present, present @ scheme.later_runs == 0]
    verdicts &= np.count_nonzero(present, axis=1) >= rows.shape[1]
    if (doubtful := verdicts & ~_plainly_full_rank(rows, present)).any():
        verdicts[doubtful] = _full_rank(rows, present[doubtful])
    return verdicts
