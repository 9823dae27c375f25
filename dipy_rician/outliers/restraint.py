"""Rejection stops short of leaving a voxel that cannot be fitted."""

import numpy as np

from dipy_rician.inputs.gradients import Protocol, identifiable

# Measurements beyond the parameters that stay to estimate σ, if the voxel had that many.
SPARE_FOR_SIGMA = 2


class Restraint:
    def __init__(self, protocol: Protocol, sigma_known: bool) -> None:
        self._protocol = protocol
        self._fewest = protocol.harmonics.shape[1] + 1 + (0 if sigma_known else SPARE_FOR_SIGMA)
        # Such as a lone b=0 beside one shell. Knowing it spares most voxels the search.
        self._dispensable = self._enough(~np.eye(len(protocol.bvals), dtype=bool))

    def _enough(self, kept: np.ndarray) -> np.ndarray:
        verdicts = np.count_nonzero(kept, axis=1) >= self._fewest
        verdicts[verdicts] = identifiable(self._protocol, kept[verdicts])
        return verdicts

    def affordable(self, odds: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Mark the likely outliers that each voxel can do without, the likeliest first."""
        odds = np.where(self._dispensable, odds, 0)
        marks = odds > 1
        rows = np.flatnonzero(marks.any(axis=1))
        rows = rows[~self._enough(present[rows] & ~marks[rows])]
        wanted = np.count_nonzero(marks[rows], axis=1)
        marks[rows] = False
        for rank, volumes in enumerate(np.argsort(-odds[rows], axis=1, kind="stable").T):
            if not (left := wanted > rank).any():
                break
            tried, volumes = rows[left], volumes[left]
            marks[tried, volumes] = True
            marks[tried, volumes] = self._enough(present[tried] & ~marks[tried])
        return marks
