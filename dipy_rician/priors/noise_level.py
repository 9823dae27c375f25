"""The prior on σ that goes with a learned prior: one for each scan, from that scan's voxels.

With few volumes or one high shell, a voxel cannot tell more noise from less anisotropy or faster
diffusion. Its scan's usual noise level settles that.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from dipy_rician.kernels.records import ComponentFits

# σ varies over any image by at least about this much in its log.
LEAST_SCALE = 0.15
# This many voxels with a spread of 1 join the real ones, so that a few say little.
PSEUDO_VOXELS = 2.0


class NoiseLevel(NamedTuple):
    """Student's t with 4 degrees of freedom on log σ, so that a far noisier voxel can say so."""

    centre: float  # of log σ, in the image's unit
    scale: float


def noise_level(fits: ComponentFits, log_units: np.ndarray) -> NoiseLevel:
    """From voxels' posteriors under a flat prior: their spread, less what their errors explain."""
    shares = softmax(fits.log_evidence.astype(float), axis=0)
    means = (shares * fits.log_sigma).sum(axis=0)
    errors = (shares * (fits.log_sigma_variance + (fits.log_sigma - means) ** 2)).sum(axis=0)
    low, centre, high = np.quantile(means + log_units, [0.25, 0.5, 0.75])
    variance = max(((high - low) / (2 * ndtri(0.75))) ** 2 - np.median(errors), LEAST_SCALE**2)
    variance = np.average([variance, 1], weights=[len(means), PSEUDO_VOXELS])
    return NoiseLevel(float(centre), float(np.sqrt(variance)))
