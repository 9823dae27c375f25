"""The mask ``auto``."""

import itertools
from collections.abc import Iterable

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.segment.mask import median_otsu

from dipy_rician.inputs.b_values import group_shells

# Of the mask's brightness. Otsu's threshold also splits an image that is all tissue.
BRIGHTEST_BACKGROUND = 0.25


def auto_mask(volumes: Iterable[np.ndarray], gtab: GradientTable) -> np.ndarray:
    """The largest bright part of the mean image at the lowest b-value, with its holes filled."""
    lowest = (gtab.bvals <= gtab.b0_threshold) | (group_shells(gtab.bvals) == 0)
    total = sum(volume.astype(float) for volume in itertools.compress(volumes, lowest))
    image = np.nan_to_num(total / lowest.sum(), posinf=0, neginf=0)
    everywhere = np.ones(image.shape, bool)
    if not np.ptp(image):
        return everywhere
    # DIPY's default filter is 25 times as slow, and gives much the same mask.
    mask = median_otsu(image, median_radius=2, numpass=1, finalize_mask=True)[1].astype(bool)
    if mask.all() or not mask.any():
        return everywhere
    has_background = np.median(image[~mask]) < BRIGHTEST_BACKGROUND * np.median(image[mask])
    return mask if has_background else everywhere
