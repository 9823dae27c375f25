"""The prior on σ that goes with a learned prior. Each scan's is estimated from its own voxels.

With few volumes or one high shell, a voxel's data cannot tell more noise from less anisotropy or
faster diffusion. The noise level of the other voxels settles that.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from dipy_rician.kernels.records import ComponentFits

# The prior's scale is at least this, since log σ varies by about this much over any image.
LEAST_SCALE = 0.15
# The variance of log σ is averaged with a variance of 1 that has the weight of this many voxels.
# That keeps the prior broad when it is estimated from only a few.
WEIGHT_OF_BROAD_PRIOR = 2.0


class NoiseLevel(NamedTuple):
    """The location and the scale of Student's t prior on log σ, with σ in the image's unit.

    It has 4 degrees of freedom. Its heavy tails let the data of a far noisier voxel overrule it.
    """

    centre: float
    scale: float


def noise_level(fits: ComponentFits, log_units: np.ndarray) -> NoiseLevel:
    """Estimate the prior from voxels' posteriors under a flat prior on log σ.

    Its centre is the median of their estimates of log σ. Its variance is that of the estimates,
    minus the part that is due to their errors. Each voxel was fitted in a unit of its own, whose
    log is in `log_units`.
    """
    memberships = softmax(fits.log_evidence.astype(float), axis=0)
    means = (memberships * fits.log_sigma).sum(axis=0)
    squared_errors = fits.log_sigma_variance + (fits.log_sigma - means) ** 2
    posterior_variances = (memberships * squared_errors).sum(axis=0)
    low, centre, high = np.quantile(means + log_units, [0.25, 0.5, 0.75])
    # The interquartile range gives a standard deviation that outlying voxels do not affect.
    robust_sd = (high - low) / (2 * ndtri(0.75))
    variance = max(robust_sd**2 - np.median(posterior_variances), LEAST_SCALE**2)
    variance = np.average([variance, 1], weights=[len(means), WEIGHT_OF_BROAD_PRIOR])
    return NoiseLevel(float(centre), float(np.sqrt(variance)))
