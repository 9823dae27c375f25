"""How much evidence the checks of a scan ask for: in standard errors, and in voxels.

A check that asks whether an effect could be chance calls `is_significant`. Most also ask that the
effect is large enough to matter, because in a whole scan even a trivial one is significant.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

# An effect is significant if it exceeds this many standard errors, which Gaussian noise does once
# in 30,000 tries. That is stricter than is customary, because each scan of a study gets many
# checks, and most standard errors here ignore the noise that neighbouring voxels share.
SIGNIFICANT = 4.0
# Some checks ask instead whether a value lies beyond a limit that is already far from what a sound
# scan gives. The value must then pass that limit by this many standard errors. With `SIGNIFICANT`
# on top of the limit, gels and spline interpolation were missed in small simulated scans.
MARGIN_AT_LIMIT = 3.0
# Where no fault is in question, as when voxels are sorted or an estimate is bounded, an error in
# either direction costs about as much. The customary number of standard errors is allowed there.
MARGIN_OF_ERROR = 2.0

# A mean or a median over fewer voxels than this is not judged. The number is low, so that a small
# region can still be checked.
FEWEST_FOR_MEAN = 8
# A scan of fewer voxels is not surveyed, and no relation between neighbours is measured from fewer.
# The survey would take longer than the fit, and could tell little.
FEWEST_TO_SURVEY = 50
# The kind of noise is not judged from fewer voxels. It shows in variances and in the darkest
# voxels, which take a larger sample than a mean does.
FEWEST_FOR_NOISE = 100
# A typical value is read from this many voxels, which give it to 3% of their standard deviation.
SAMPLE_VOXELS = 1000


def is_significant(effect: ArrayLike, error: ArrayLike, n_comparisons: int = 1) -> np.ndarray:
    """Tell whether an effect is further above 0 than its standard error can explain.

    If any of `n_comparisons` may raise the alarm, Bonferroni's correction keeps the chance of a
    false one at that of a single comparison. For 100 comparisons, that takes 5 standard errors.
    """
    critical_value = -ndtri(ndtr(-SIGNIFICANT) / n_comparisons)
    return np.greater(effect, np.multiply(critical_value, error))


def median_with_error(values: np.ndarray) -> tuple[float, float]:
    """Return the median and its standard error, which is about the interquartile range over √n."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return median, (high - low) / np.sqrt(len(values))
