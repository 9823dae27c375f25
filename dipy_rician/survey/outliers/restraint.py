"""Rejection stops short of leaving a voxel that cannot be fitted."""

import functools

import numpy as np

from dipy_rician.inputs.gradients import Scheme, identifiable

# Measurements beyond the parameters that stay to estimate σ, if the voxel had that many.
SPARE_FOR_SIGMA = 2


def _enough(kept: np.ndarray, scheme: Scheme, sigma_known: bool) -> np.ndarray:
    fewest = scheme.n_unknowns + (0 if sigma_known else SPARE_FOR_SIGMA)
    verdicts = np.count_nonzero(kept, axis=1) >= fewest
    if verdicts.any():
        verdicts[verdicts] = identifiable(scheme, kept[verdicts])
    return verdicts


@functools.lru_cache(maxsize=4)
def _dispensable(scheme: Scheme, sigma_known: bool) -> np.ndarray:
    """All volumes but such as a lone b=0 beside one shell. It spares most voxels the search."""
    return _enough(~np.eye(len(scheme.bvals), dtype=bool), scheme, sigma_known)


def affordable(
    odds: np.ndarray, present: np.ndarray, scheme: Scheme, sigma_known: bool
) -> np.ndarray:
    """Mark the likely outliers that each voxel can do without, the likeliest first."""
    odds = np.where(_dispensable(scheme, sigma_known), odds, 0)
    marks = odds > 1
    rows = np.flatnonzero(marks.any(axis=1))
    rows = rows[~_enough(present[rows] & ~marks[rows], scheme, sigma_known)]
    wanted = np.count_nonzero(marks[rows], axis=1)
    marks[rows] = False
    for rank, volumes in enumerate(np.argsort(-odds[rows], axis=1, kind="stable").T):
        if not (left := wanted > rank).any():
            break
        tried, volumes = rows[left], volumes[left]
        marks[tried, volumes] = True
        marks[tried, volumes] = _enough(present[tried] & ~marks[tried], scheme, sigma_known)
    return marks
