"""Keeps the pulsation of fluid at b=0 from passing for noise.

Flow makes fluid's unweighted signal vary between volumes by several times the noise. A fit takes
that scatter for a larger σ, and so for a higher noise floor. Weighted signals that are well above
the true floor then seem lost in it, and MD comes out too high: by almost half, in the fluid of one
real scan under the prior for dim voxels.

So a voxel's b=0 values are pulled towards their mean, which stays as it is, until their scatter no
longer moves the floor. Far above the floor it does no harm, and is kept, since it rightly widens
the intervals. survey/pulsation.py decides whether a scan needs this.
"""

import numpy as np

from dipy_rician.inputs.b_values import NOMINAL_ZERO, weighted_above
from dipy_rician.inputs.gradients import Scheme

# The scatter at b=0 may raise the mean signal that the fit expects in the top shell by this many of
# its standard errors. A lower limit would also narrow the scatter that is only noise.
LARGEST_LIFT = 0.25
# A tensor and S0 take this many degrees of freedom. The count is the same for every model, so that
# all fit the same values, and their DICs compare.
TENSOR_UNKNOWNS = 7


def repeated_b0(scheme: Scheme) -> list[np.ndarray]:
    """Return the indices of the unweighted volumes, for each run that has at least two of them."""
    threshold = weighted_above(np.asarray(scheme.gtab.bvals), scheme.gtab.b0_threshold)
    unweighted = scheme.bvals <= min(threshold, scheme.bvals.min() + NOMINAL_ZERO * scheme.unit)
    by_run = (np.flatnonzero(unweighted & members) for members in scheme.run_members.values())
    return [volumes for volumes in by_run if len(volumes) > 1]


def _mean_and_count(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of each row's mean and of its number of values, without those that are NaN.

    A row without any values counts as having one, so that it has no degrees of freedom.
    """
    count = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True).clip(1)
    return np.nansum(values, axis=1, keepdims=True) / count, count


def centred(values: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each group of columns less its mean, and a column of their degrees of freedom."""
    means, counts = zip(*(_mean_and_count(values[:, volumes]) for volumes in groups), strict=True)
    deviations = [values[:, volumes] - mean for volumes, mean in zip(groups, means, strict=True)]
    return np.hstack(deviations), np.sum(counts, axis=0) - len(groups)


def limit_pulsation(values: np.ndarray, scheme: Scheme, usual_sigma: float) -> None:
    """Narrow each voxel's b=0 values in place, until their scatter no longer raises the floor.

    `values` are (voxels, volumes), with NaN for missing ones. A voxel's own noise is taken to be
    its scatter in the top shell, but at least the `usual_sigma` of the scan's fluid.
    """
    if not (runs := repeated_b0(scheme)):
        return
    deviations, b0_dof = centred(values, runs)
    top = values[:, scheme.shell_members[-1]] / usual_sigma
    mean, n = _mean_and_count(top)
    with np.errstate(all="ignore"):  # Squares may overflow, and a voxel may have no scatter.
        variance = np.fmax(np.nansum((top - mean) ** 2, axis=1, keepdims=True) / (n - 1), 1)
        # Adding v to σ² raises the mean of a magnitude S by about v / 2S.
        harmless = 2 * np.maximum(mean, 1) * LARGEST_LIFT * np.sqrt(variance / n)
        # Noise explains the first term. Any excess is shared over the fit's degrees of freedom.
        allowed = b0_dof * variance + harmless * max(len(scheme.bvals) - TENSOR_UNKNOWNS, 1)
        squares = np.nansum((deviations / usual_sigma) ** 2, axis=1, keepdims=True)
        kept_share = np.sqrt(np.fmin(allowed / squares, 1))
    values[:, np.concatenate(runs)] -= (1 - kept_share) * deviations
