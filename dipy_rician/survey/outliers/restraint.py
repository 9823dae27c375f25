"""Limits the rejection of outliers, so that each voxel keeps enough measurements to be fitted."""

import functools

import numpy as np

from dipy_rician.inputs.gradients import Scheme, identifiable

# If σ is unknown, rejection leaves this many residual degrees of freedom. That is one more than a
# fit needs at the least.
DOF_FOR_SIGMA = 2


def _can_be_fitted(kept: np.ndarray, scheme: Scheme, sigma_known: bool) -> np.ndarray:
    """Tell for each row of marks whether the marked measurements suffice for a fit."""
    fewest = scheme.n_unknowns + (0 if sigma_known else DOF_FOR_SIGMA)
    enough = np.count_nonzero(kept, axis=1) >= fewest
    if enough.any():
        enough[enough] = identifiable(scheme, kept[enough])
    return enough


@functools.lru_cache(maxsize=4)
def _dispensable(scheme: Scheme, sigma_known: bool) -> np.ndarray:
    """Mark the volumes that a fit can do without, unlike a lone b=0 beside a single shell."""
    return _can_be_fitted(~np.eye(len(scheme.bvals), dtype=bool), scheme, sigma_known)


def affordable(
    odds: np.ndarray, present: np.ndarray, scheme: Scheme, sigma_known: bool
) -> np.ndarray:
    """Mark the likely outliers that each voxel can do without, as (voxels, volumes)."""
    # Ruling out the indispensable volumes first keeps most voxels out of the loop below.
    odds = np.where(_dispensable(scheme, sigma_known), odds, 0)
    marks = odds > 1
    rows = np.flatnonzero(marks.any(axis=1))
    rows = rows[~_can_be_fitted(present[rows] & ~marks[rows], scheme, sigma_known)]
    # These voxels cannot lose all their outliers, so try one at a time, the likeliest first.
    n_outliers = np.count_nonzero(marks[rows], axis=1)
    marks[rows] = False
    for rank, volumes in enumerate(np.argsort(-odds[rows], axis=1, kind="stable").T):
        if not (has_more := n_outliers > rank).any():
            break
        tried, volumes = rows[has_more], volumes[has_more]
        marks[tried, volumes] = True
        marks[tried, volumes] = _can_be_fitted(present[tried] & ~marks[tried], scheme, sigma_known)
    return marks
