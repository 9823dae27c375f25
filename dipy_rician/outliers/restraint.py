"""Rejection stops short of leaving a voxel that cannot be fitted."""

import numpy as np

from dipy_rician.inputs.gradients import Protocol, identifiable

# Measurements beyond the parameters that stay to estimate σ, if the voxel had that many.
SPARE_FOR_SIGMA = 2


def affordable(
    odds: np.ndarray, present: np.ndarray, protocol: Protocol, sigma_known: bool
) -> np.ndarray:
    """Mark the likely outliers that each voxel can do without, beginning with the likeliest."""
    fewest = protocol.harmonics.shape[1] + 1 + (0 if sigma_known else SPARE_FOR_SIGMA)

    def enough(kept: np.ndarray) -> np.ndarray:
        verdicts = np.count_nonzero(kept, axis=1) >= fewest
        verdicts[verdicts] = identifiable(protocol, kept[verdicts])
        return verdicts

    marks = odds > 1
    rows = np.flatnonzero(marks.any(axis=1))
    rows = rows[~enough(present[rows] & ~marks[rows])]
    wanted = np.count_nonzero(marks[rows], axis=1)
    marks[rows] = False
    for rank, volumes in enumerate(np.argsort(-odds[rows], axis=1, kind="stable").T):
        if not (left := wanted > rank).any():
            break
        tried, volumes = rows[left], volumes[left]
        marks[tried, volumes] = True
        marks[tried, volumes] = enough(present[tried] & ~marks[tried])
    return marks
