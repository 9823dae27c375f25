"""The measured signal over the expected, for each slice and volume."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# Stands for a signal that is gone, whose log would outweigh all else.
LEAST_RATIO = 0.02


class SliceRatios(NamedTuple):
    """The arrays of shape (slices, volumes) are NaN where nothing was measured."""

    voxels: np.ndarray  # how many were compared in each slice
    measured: np.ndarray  # their mean
    log_ratio: np.ndarray  # of that to the mean that the fit expects
    error: np.ndarray  # the standard error of `log_ratio`, if voxels err independently


def slice_ratios(
    slices: np.ndarray, n_slices: int, measured: np.ndarray, expected: np.ndarray, sigma: np.ndarray
) -> SliceRatios:
    """From rows of voxels: the slice of each, its magnitudes and their expectations, and its σ."""
    n = len(slices)
    members = sparse.csr_array((np.ones(n), (slices, np.arange(n))), shape=(n_slices, n))
    present = np.isfinite(measured)
    counts = members @ present.astype(float)
    counts[counts == 0] = np.nan

    def means(values: np.ndarray) -> np.ndarray:
        return members @ np.where(present, values, 0) / counts

    mean, mean_expected = means(measured), means(expected)
    ratio = mean / mean_expected
    # A change in only a part of the slice scatters the voxels about its ratio.
    variance = np.maximum(
        means((measured - ratio[slices] * expected) ** 2), means(sigma[:, None] ** 2)
    )
    return SliceRatios(
        voxels=np.bincount(slices, minlength=n_slices),
        measured=mean,
        log_ratio=np.log(np.maximum(ratio, LEAST_RATIO)),
        error=np.sqrt(variance / counts) / mean_expected,
    )
