"""The bias that is left in a region's mean. It joins the standard error.

The unshrunk maps are right to second order. The terms beyond are not known, but their sizes follow
from those that are. Each factor below is a round number that made regions' intervals hold in three
kinds of simulated tissue, under five priors and noise levels; see doc/method.md.
"""

import numpy as np

from dipy_rician.unshrunk.maps import Unshrunk
from dipy_rician.unshrunk.step import Step

# The step is linear in the log signal. So it leaves some of the voxel's error, and of the prior's
# pull, each in proportion to the error of that log signal.
OF_THE_ERROR = 0.25
OF_THE_SHRINKAGE = 2.0
# Where a map bends within its own error, as FA does near 0, the term for its curvature falls short.
OF_THE_CURVATURE = 1.5
MOST_BENDING = 0.5


def bias_terms(step: Step, found: Unshrunk) -> np.ndarray:
    """Return what `remaining_bias` needs of each voxel, as (voxels, entries, terms)."""
    log_error, prior_share = step.log_error[:, None], step.prior_share[:, None]
    terms = log_error * prior_share * found.std, log_error * found.shrinkage
    return np.stack([*terms, found.curvature, found.std], axis=-1)


def remaining_bias(means: np.ndarray) -> np.ndarray:
    """Return its likely size, from each region's means of the `bias_terms`."""
    error, shrinkage, curvature, std = np.moveaxis(np.abs(means), -1, 0)
    bending = np.minimum(curvature / np.where(std > 0, std, np.inf), MOST_BENDING)
    sizes = (
        OF_THE_ERROR * error,
        OF_THE_SHRINKAGE * shrinkage,
        OF_THE_CURVATURE * bending * curvature,
    )
    return np.hypot.reduce(sizes)
