"""Dropout in a b=0 volume that has no sound twin to be compared with.

Free water can raise S0 without limit, but no tissue lowers it below what the next two shells
imply: the log of a sum of exponentials is convex in b.
"""

import numpy as np

from dipy_rician.inputs.gradients import Protocol
from dipy_rician.kernels.records import Judgement

FEW_B0 = 3  # of more, one will be sound
FEWEST_DIRECTIONS = 6  # for a shell's mean not to depend on the fibres' direction
LONGEST_REACH = 2.5  # of the extrapolation, in distances between the two shells
# A dark b=0 lies under this share of the bound, by this many of the first shell's deviations.
MARGIN, DEVIATIONS = 0.85, 3.0
ODDS = 100.0


def _shells_that_bound(protocol: Protocol) -> tuple[np.ndarray, np.ndarray, float] | None:
    members = protocol.shell_members
    if members[0].sum() > FEW_B0:
        return None
    b = members @ protocol.bvals / members.sum(axis=1)
    full = [i for i in range(1, len(b)) if members[i].sum() >= FEWEST_DIRECTIONS]
    for second in full[1:]:
        if (reach := (b[full[0]] - b[0]) / (b[second] - b[full[0]])) <= LONGEST_REACH:
            return members[full[0]], members[second], reach
    return None


def _mean(values: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """NaN if too few are sound."""
    count = np.count_nonzero(sound, axis=1, keepdims=True)
    total = np.where(sound, values, 0).sum(axis=1, keepdims=True)
    return total / np.where(count >= FEWEST_DIRECTIONS - 1, count, np.nan)


def mark_dark_b0(signal: np.ndarray, judgement: Judgement, protocol: Protocol) -> None:
    """Change the `judgement` of the lowest shell, where it lies under the bound."""
    if (shells := _shells_that_bound(protocol)) is None:
        return
    first, second, reach = shells
    lowest, sound = protocol.shells == 0, (judgement.odds <= 1) & (signal > 0)
    near, far = (_mean(signal[:, shell], sound[:, shell]) for shell in (first, second))
    bound = near * (near / far) ** reach
    # Anisotropy is in this deviation too, which errs towards keeping.
    deviation = np.sqrt(_mean((signal[:, first] - near) ** 2, sound[:, first]))
    rows, columns = np.nonzero(signal[:, lowest] + DEVIATIONS * deviation < MARGIN * bound)
    dark = rows, np.flatnonzero(lowest)[columns]
    judgement.odds[dark] = np.maximum(judgement.odds[dark], ODDS)
    judgement.ratio[dark] = signal[dark] / bound[rows, 0]
