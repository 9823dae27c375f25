"""The gradient table: what it can identify, and in which unit."""

import itertools
from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_rician.signals import basis

# Scanners store b=0 as anything up to about this, in s/mm².
NOMINAL_ZERO = 10.0
# Of the largest b-value: wider than any unit in use, and within what float32 draws can hold.
B_RANGE = (1e-6, 1e15)
SAME_DIRECTION = np.cos(np.radians(1.0))


@dataclass(frozen=True, eq=False)
class Protocol:
    """A checked gradient table."""

    bvals: np.ndarray  # in the user's unit; exactly 0 for the unweighted volumes
    harmonics: np.ndarray  # of the directions, each with a mean square of 1 on the sphere
    unit: float  # 1 s/mm², in the user's unit
    shells: np.ndarray  # of each volume, counting from the lowest

    def design(self, scale: float) -> np.ndarray:
        """Z, for θ = (log S0, harmonics of the diffusivity in units of `scale`)."""
        return np.c_[np.ones(len(self.bvals)), -(self.bvals * scale)[:, None] * self.harmonics]


def list_volumes(flags: np.ndarray) -> str:
    """Name the flagged volumes for a message."""
    volumes = np.flatnonzero(flags)
    more = f" and {len(volumes) - 10} more" if len(volumes) > 10 else ""
    noun = "volume" if len(volumes) == 1 else "volumes"
    return f"{noun} {', '.join(map(str, volumes[:10]))}{more} (counting from 0)"


def b_unit(bvals: np.ndarray) -> float:
    """1 s/mm² in the table's unit: the power of 1000 that puts its largest b in 80..80,000."""
    largest = np.max(bvals, initial=0)
    return float(1000.0 ** np.floor(np.log10(largest / 80) / 3)) if largest > 0 else 1.0


def check_bvals(bvals: np.ndarray) -> None:
    bad = ~(np.isfinite(bvals) & (bvals >= 0))
    if bad.any():
        raise ValueError(
            f"The b-value of {list_volumes(bad)} is negative or not a number. Correct the table."
        )
    largest = np.max(bvals, initial=0)
    if largest and not B_RANGE[0] <= largest <= B_RANGE[1]:
        raise ValueError(
            f"The largest b-value, {largest:g}, is plausible in no unit. Give them in s/mm²."
        )


def _finite(bvecs: np.ndarray) -> np.ndarray:
    """With 0 for entries that are not finite, and no entry whose square would overflow."""
    return np.nan_to_num(np.asarray(bvecs, float), posinf=0, neginf=0).clip(-1e100, 1e100)


def check_directions(bvecs: np.ndarray, weighted: np.ndarray, tolerance: float = 0.1) -> None:
    """Refuse diffusion-weighted volumes whose direction is not a unit vector."""
    lengths = np.linalg.norm(_finite(bvecs), axis=1)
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


def unit_vectors(bvecs: np.ndarray) -> np.ndarray:
    """Normalised directions, with z in place of a missing one."""
    bvecs = _finite(bvecs)
    lengths = np.linalg.norm(bvecs, axis=1, keepdims=True)
    return np.where(lengths > 0, bvecs / np.where(lengths > 0, lengths, 1), [0, 0, 1])


def _check_linear_encoding(gtab: GradientTable) -> None:
    btens = getattr(gtab, "btens", None)
    if btens is not None:
        values = np.linalg.eigvalsh(btens)
        if (other := values[:, 1] > 0.05 * values[:, 2].max()).any():
            raise ValueError(
                f"Only linear encoding is modelled, but the b-tensor of {list_volumes(other)} "
                f"is planar or spherical. Leave those volumes out."
            )


def _check_identifiable(bvals: np.ndarray, directions: np.ndarray, order: int) -> None:
    """`directions` are those of the diffusion-weighted volumes."""
    needed = basis.n_coefficients(order)
    repeats = np.tril(np.abs(directions @ directions.T) > SAME_DIRECTION, -1).any(axis=1)
    distinct = directions[~repeats]
    remedy = "Use a lower order." if order > 2 else "Check the table, or acquire more."
    if len(distinct) < needed:
        raise ValueError(
            f"Order {order} needs {needed} distinct diffusion-weighted directions, but the "
            f"gradient table has {len(distinct)}. {remedy}"
        )
    rank = np.linalg.matrix_rank(basis.harmonics(order, distinct), rtol=2e-3)
    if rank < needed:
        raise ValueError(
            f"Order {order} needs {needed} independent directions, but the {len(distinct)} "
            f"distinct ones are coplanar or on a cone, and count as {rank}. {remedy}"
        )
    if bvals.min() > 0.9 * bvals.max():
        raise ValueError(
            f"All {len(bvals)} volumes lie on one shell (b = {bvals.min():g} to {bvals.max():g}), "
            f"so S0 cannot be told from the mean diffusivity. Add a b=0 volume or a second shell."
        )


def _shells(bvals: np.ndarray) -> np.ndarray:
    """b-values within 5% of the next share a shell, up to a width of 20%."""
    rising = np.sort(bvals)
    starts = [rising[0]]
    for before, b in itertools.pairwise(rising):
        if b > 1.05 * before or b > 1.2 * starts[-1]:
            starts.append(b)
    return np.searchsorted(starts, bvals, side="right") - 1


def read_protocol(gtab: GradientTable, order: int) -> Protocol:
    """Check that `gtab` can identify a tensor of this order."""
    if not (hasattr(gtab, "bvals") and hasattr(gtab, "bvecs")):
        raise TypeError(
            f"gtab must be a GradientTable, not {type(gtab).__name__}. Make one with "
            f"dipy.core.gradients.gradient_table."
        )
    bvals = np.array(gtab.bvals, float)
    check_bvals(bvals)
    _check_linear_encoding(gtab)
    unit = b_unit(bvals)
    # DIPY's threshold is meant in s/mm², and in ms/µm² it would take every volume for a b=0.
    threshold = gtab.b0_threshold * (unit if gtab.b0_threshold >= bvals.max(initial=0) else 1)
    bvals[bvals <= min(threshold, NOMINAL_ZERO * unit)] = 0
    weighted = bvals > threshold
    check_directions(gtab.bvecs, weighted)
    bvals[~_finite(gtab.bvecs).any(axis=1)] = 0
    directions = unit_vectors(gtab.bvecs)
    _check_identifiable(bvals, directions[weighted], order)
    harmonics = np.sqrt(4 * np.pi) * basis.harmonics(order, directions)
    protocol = Protocol(bvals, harmonics, unit, _shells(bvals))
    if not identifiable(protocol, np.ones((1, len(bvals)), bool))[0]:
        raise ValueError(
            f"The {len(bvals)} volumes cannot tell S0 from the {basis.n_coefficients(order)} "
            f"coefficients of order {order}. Add a b=0 volume."
        )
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
            b = protocol.bvals[kept]
            verdicts[i] = values[0] > 1e-8 * values[-1] and b.min() <= 0.9 * b.max()
    return verdicts[pattern.ravel()]
