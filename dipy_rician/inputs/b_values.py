"""b-values: their unit, which of them count as zero, and their shells."""

import itertools

import numpy as np

from dipy_rician.support.wording import list_volumes

# Scanners store b=0 as anything up to about this, in s/mm².
NOMINAL_ZERO = 10.0
# A few count their imaging gradients in, and store it as up to this.
HIGHEST_B0 = 200.0
# Of the largest b-value: wider than any unit in use, and within what float32 draws can hold.
B_RANGE = (1e-6, 1e15)
# A b-value starts a new shell if it is this many times the one below, or the shell's lowest.
SHELL_GAP, SHELL_WIDTH = 1.05, 1.2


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


def weighted_above(bvals: np.ndarray, b0_threshold: float) -> float:
    """DIPY's threshold in the table's unit. It is in s/mm², unless its size shows otherwise."""
    unit = b_unit(bvals)
    in_usual_unit = b0_threshold >= np.max(bvals, initial=0) or 1 < unit > b0_threshold
    return b0_threshold * (unit if in_usual_unit else 1)


def group_shells(bvals: np.ndarray) -> np.ndarray:
    """The shell of each volume, counting from the lowest."""
    rising = np.sort(bvals)
    starts = [rising[0]]
    for before, b in itertools.pairwise(rising):
        if b > SHELL_GAP * before or b > SHELL_WIDTH * starts[-1]:
            starts.append(b)
    return np.searchsorted(starts, bvals, side="right") - 1
