"""Rules for b-values: which unit they are in, which count as b=0, and how they form shells."""

import itertools

import numpy as np

from dipy_rician.support.wording import list_volumes

# Scanners store b=0 as anything up to about this b-value, in s/mm².
NOMINAL_ZERO = 10.0
# A few scanners include their imaging gradients, and store b=0 as up to this b-value, in s/mm².
HIGHEST_STORED_B0 = 200.0
# A table's largest b-value is taken to lie between this and 1000 times this, in s/mm². That fixes
# the table's unit, since the units in use (ms/µm², s/mm², s/m²) differ by powers of 1000.
LEAST_LARGEST_B = 80
# In the table's own unit, its largest b-value must lie in this range. That is wider than any unit
# in use needs, and keeps diffusivities within what float32 draws can hold.
B_RANGE = (1e-6, 1e15)
# A b-value starts a new shell if it is over this many times the next lower one. Scanners' b-values
# vary by a few percent within a shell.
SHELL_GAP = 1.05
# A b-value also starts a new shell if it is over this many times the shell's lowest, so that a
# dense series of b-values does not become one shell.
SHELL_WIDTH = 1.2


def b_unit(bvals: np.ndarray) -> float:
    """Return 1 s/mm² in the table's unit, such as 0.001 for b-values in ms/µm²."""
    largest = np.max(bvals, initial=0)
    return (
        float(1000.0 ** np.floor(np.log10(largest / LEAST_LARGEST_B) / 3)) if largest > 0 else 1.0
    )


def check_bvals(bvals: np.ndarray) -> None:
    """Raise a ValueError if a b-value is negative or not finite, or if their size fits no unit."""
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
    """Return the b-value above which a volume is diffusion-weighted, in the table's unit.

    That is DIPY's `b0_threshold`. Users often leave it at its default in s/mm² although their table
    has another unit. So it is converted if it would cover every b-value, or if it is under 1 s/mm²
    in a table with larger numbers, such as one in s/m².
    """
    unit = b_unit(bvals)
    is_in_s_per_mm2 = b0_threshold >= np.max(bvals, initial=0) or 1 < unit > b0_threshold
    return b0_threshold * (unit if is_in_s_per_mm2 else 1)


def group_shells(bvals: np.ndarray) -> np.ndarray:
    """Return the index of each volume's shell, counting from 0 for the lowest."""
    rising = np.sort(bvals)
    starts = [rising[0]]
    for before, b in itertools.pairwise(rising):
        if b > SHELL_GAP * before or b > SHELL_WIDTH * starts[-1]:
            starts.append(b)
    return np.searchsorted(starts, bvals, side="right") - 1
