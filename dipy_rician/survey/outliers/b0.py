"""Extra rules for outliers among the b=0 volumes.

The reference model lets S0 take any value, so it passes through a lone b=0 measurement and cannot
judge it. Here the higher shells give a lower bound instead. Signals are (voxels, volumes).
"""

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.kernels.records import Judgement
from dipy_rician.support.significance import MARGIN_AT_LIMIT

# The bound is used for up to this many b=0 volumes. More of them can be judged by each other.
FEW_B0 = 3
# A shell needs as many directions as a tensor does, or its mean depends on the fibres' direction.
FEWEST_DIRECTIONS = 6
# Two shells are extrapolated by at most this many times the distance between their b-values, since
# the error grows with that reach.
LONGEST_REACH = 2.5
# A b=0 value is too dark if it lies under this share of the bound. The rest is room for errors in
# the bound that are not noise.
DARK_SHARE = 0.85
# Such a value gets these odds of being an outlier, which rank it among the clear ones.
DARK_ODDS = 100.0
# A bright b=0 value is rejected only if there are this many sound ones for each outlier.
MAJORITY = 2


def _moments(values: np.ndarray, sound: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return columns of the sound values' mean, their standard deviation, and the mean's error.

    The last is relative to the mean. All are NaN in a row with too few sound values.
    """
    count = np.count_nonzero(sound, axis=1, keepdims=True)
    count = np.where(count >= FEWEST_DIRECTIONS - 1, count, np.nan)
    mean = np.where(sound, values, 0).sum(axis=1, keepdims=True) / count
    sd = np.sqrt((np.where(sound, values - mean, 0) ** 2).sum(axis=1, keepdims=True) / (count - 1))
    return mean, sd, sd / (mean * np.sqrt(count))


def least_b0(
    signal: np.ndarray, sound: np.ndarray, scheme: Scheme
) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of a lower bound on the lowest shell's signal, and of its standard error.

    Free water can raise S0 without limit. But the log of a sum of exponentials is convex in b, so
    no tissue lies below the extrapolation of two higher shells, or below the level of one. The
    error is that of comparing one measurement with the bound. Both are NaN if no shell gives one.
    """
    members = scheme.shell_members
    b = members @ scheme.bvals / members.sum(axis=1)
    usable = [i for i in range(1, len(b)) if members[i].sum() >= FEWEST_DIRECTIONS]
    if not usable:
        return np.full((len(signal), 1), np.nan), np.full((len(signal), 1), np.nan)
    first, *higher = usable
    reaches = {i: (b[first] - b[0]) / (b[i] - b[first]) for i in higher}
    second = next((i for i in higher if reaches[i] <= LONGEST_REACH), first)
    reach = reaches.get(second, 0)  # Without a second shell, the bound is the first one's level.
    # Anisotropy counts as scatter here, which errs towards finding no fault.
    with np.errstate(all="ignore"):
        near, sd, near_error = _moments(signal[:, members[first]], sound[:, members[first]])
        far, _, far_error = _moments(signal[:, members[second]], sound[:, members[second]])
        bound = near * (near / far) ** reach
        return bound, np.hypot(sd, bound * np.hypot((1 + reach) * near_error, reach * far_error))


def mark_dark_b0(signal: np.ndarray, judgement: Judgement, scheme: Scheme) -> None:
    """Mark as outliers, in place, the b=0 values that are far darker than higher shells allow."""
    lowest = scheme.shells == 0
    if lowest.sum() > FEW_B0 or scheme.n_gains:  # Runs of unknown gain bound nothing.
        return
    bound, error = least_b0(signal, (judgement.odds <= 1) & (signal > 0), scheme)
    rows, columns = np.nonzero(signal[:, lowest] + MARGIN_AT_LIMIT * error < DARK_SHARE * bound)
    dark = rows, np.flatnonzero(lowest)[columns]
    judgement.odds[dark] = np.maximum(judgement.odds[dark], DARK_ODDS)
    judgement.ratio[dark] = signal[dark] / bound[rows, 0]


def keep_bright_b0(signal: np.ndarray, judgement: Judgement, scheme: Scheme) -> None:
    """Clear, in place, the bright b=0 outliers that no clear majority contradicts.

    At the brain's edge, motion can split the b=0 values into a bright and a dark group. The dark
    group is then no more likely to be right.
    """
    lowest = scheme.shells == 0
    odds = judgement.odds[:, lowest]
    n_outliers = np.count_nonzero(odds > 1, axis=1, keepdims=True)
    n_sound = np.count_nonzero(~np.isnan(signal[:, lowest]), axis=1, keepdims=True) - n_outliers
    kept = (n_sound < MAJORITY * n_outliers) & (judgement.ratio[:, lowest] > 1)
    judgement.odds[:, lowest] = np.where(kept, 0, odds)
