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
# Where the data hardly show a principal axis, FA and its kin have a kink, for which the term for
# their curvature falls short. And no step can then turn an axial map to the true axis.
OF_THE_CURVATURE = 1.25
OF_THE_AXIS = 0.15


def bias_terms(step: Step, found: Unshrunk) -> np.ndarray:
    """Return each voxel's part of each kind of bias, as (voxels, entries, kinds)."""
    log_error, axis_uncertainty = step.log_error[:, None], step.axis_uncertainty[:, None]
    terms = (
        OF_THE_ERROR * log_error * step.prior_share[:, None] * found.std,
        OF_THE_SHRINKAGE * log_error * found.shrinkage,
        OF_THE_CURVATURE * axis_uncertainty * found.curvature,
        OF_THE_AXIS * axis_uncertainty * found.std * found.is_axial,
    )
    return np.stack(terms, axis=-1)


def remaining_bias(means: np.ndarray) -> np.ndarray:
    """Return its likely size, from each region's means of the `bias_terms`."""
    return np.linalg.norm(means, axis=-1)
