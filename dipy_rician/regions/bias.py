"""Estimates the size of the bias that is left in a region's mean of an unshrunk map.

An unshrunk map takes the prior's shrinkage out by one step of Fisher scoring, from the posterior
mean towards the data's own estimate. It is right to second order in the error of the fitted log
signal. The bias from higher orders does not average out over a region. Its sign is unknown, but its
size follows from the terms that are known, so it is added to the mean's standard error in
quadrature. See "Unshrunk maps" in doc/method.md.
"""

import numpy as np

from dipy_rician.unshrunk.maps import Unshrunk
from dipy_rician.unshrunk.step import Step

# The four factors have no unit, and are not derived. They are round numbers that made regions'
# intervals hold in three kinds of simulated tissue, under five priors and noise levels.

# The scoring step is linear in the log signal, so its bias grows with that signal's standard error.
# This factor scales the part that is in proportion to the map's own standard error and to the
# prior's share of the posterior's precision.
STANDARD_ERROR_FACTOR = 0.25
# This factor scales the part that is in proportion to the prior's shrinkage of the map.
SHRINKAGE_FACTOR = 2.0
# FA and similar maps have a kink at isotropy. So where the data hardly show a principal axis, the
# correction for a map's curvature falls short. This factor scales that correction.
CURVATURE_FACTOR = 1.25
# Where the principal axis is unclear, maps such as AK and RK are also read along the wrong axis.
# This factor scales their standard error.
AXIS_FACTOR = 0.15


def bias_terms(step: Step, unshrunk: Unshrunk) -> np.ndarray:
    """Return each voxel's four terms of bias, in the shape (voxels, values in a voxel, 4).

    `log_error` is the standard error of the fitted log signal. `axis_uncertainty` runs from 0 for a
    clear principal axis to 1 for none.
    """
    log_error, axis_uncertainty = step.log_error[:, None], step.axis_uncertainty[:, None]
    terms = (
        STANDARD_ERROR_FACTOR * log_error * step.prior_share[:, None] * unshrunk.std,
        SHRINKAGE_FACTOR * log_error * unshrunk.shrinkage,
        CURVATURE_FACTOR * axis_uncertainty * unshrunk.curvature,
        AXIS_FACTOR * axis_uncertainty * unshrunk.std * unshrunk.is_axial,
    )
    return np.stack(terms, axis=-1)


def remaining_bias(mean_terms: np.ndarray) -> np.ndarray:
    """Return the likely size of each region's bias, given its means of the four `bias_terms`."""
    return np.linalg.norm(mean_terms, axis=-1)
