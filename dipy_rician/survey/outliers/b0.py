"""What the b=0 volumes need beyond the reference, which lets S0 lie anywhere."""

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.kernels.records import Judgement

FEW_B0 = 3  # of more, one will be sound
FEWEST_DIRECTIONS = 6  # for a shell's mean not to depend on the fibres' direction
LONGEST_REACH = 2.5  # of the extrapolation, in distances between the two shells
# A dark b=0 lies under this share of the bound, by this many standard deviations.
MARGIN, DEVIATIONS = 0.85, 3.0
ODDS = 100.0
MAJORITY = 2  # sound b=0 values for each bad one, without which none counts as too bright


def _moments(values: np.ndarray, sound: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns: the mean, the sd, and the mean's relative error. NaN if too few are sound."""
    count = np.count_nonzero(sound, axis=1, keepdims=True)
    count = np.where(count >= FEWEST_DIRECTIONS - 1, count, np.nan)
    mean = np.where(sound, values, 0).sum(axis=1, keepdims=True) / count
    sd = np.sqrt((np.where(sound, values - mean, 0) ** 2).sum(axis=1, keepdims=True) / (count - 1))
    return mean, sd, sd / (mean * np.sqrt(count))


def least_b0(
    signal: np.ndarray, sound: np.ndarray, scheme: Scheme
) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of the least signal that the lowest shell can have, and of its error.

    Free water can raise S0 without limit. But the log of a sum of exponentials is convex in b, so
    no tissue lies below the extrapolation of two higher shells, or below the level of one. The
    error is that of comparing one measurement with the bound. Both are NaN if nothing gives one.
    """
    members = scheme.shell_members
    b = members @ scheme.bvals / members.sum(axis=1)
    full = [i for i in range(1, len(b)) if members[i].sum() >= FEWEST_DIRECTIONS]
    if not full:
        return np.full((len(signal), 1), np.nan), np.full((len(signal), 1), np.nan)
    reaches = {i: (b[full[0]] - b[0]) / (b[i] - b[full[0]]) for i in full[1:]}
    second = next((i for i in reaches if reaches[i] <= LONGEST_REACH), full[0])
    reach, first, last = reaches.get(second, 0), members[full[0]], members[second]
    # Anisotropy counts as scatter here, which errs towards finding no fault.
    with np.errstate(all="ignore"):
        near, sd, near_error = _moments(signal[:, first], sound[:, first])
        far, _, far_error = _moments(signal[:, last], sound[:, last])
        bound = near * (near / far) ** reach
        return bound, np.hypot(sd, bound * np.hypot((1 + reach) * near_error, reach * far_error))


def mark_dark_b0(signal: np.ndarray, judgement: Judgement, scheme: Scheme) -> None:
    """Change the `judgement` of the b=0 values that are far darker than the higher shells allow."""
    if (lowest := scheme.shells == 0).sum() > FEW_B0 or scheme.n_gains:
        return
    bound, error = least_b0(signal, (judgement.odds <= 1) & (signal > 0), scheme)
    rows, columns = np.nonzero(signal[:, lowest] + DEVIATIONS * error < MARGIN * bound)
    dark = rows, np.flatnonzero(lowest)[columns]
    judgement.odds[dark] = np.maximum(judgement.odds[dark], ODDS)
    judgement.ratio[dark] = signal[dark] / bound[rows, 0]


def spare_bright_b0(signal: np.ndarray, judgement: Judgement, scheme: Scheme) -> None:
    """At the brain's edge the b=0 values can fall into camps, and the dark one is no better."""
    lowest = scheme.shells == 0
    odds = judgement.odds[:, lowest]
    n_bad = np.count_nonzero(odds > 1, axis=1, keepdims=True)
    n_sound = np.count_nonzero(~np.isnan(signal[:, lowest]), axis=1, keepdims=True) - n_bad
    spared = (n_sound < MAJORITY * n_bad) & (judgement.ratio[:, lowest] > 1)
    judgement.odds[:, lowest] = np.where(spared, 0, odds)
