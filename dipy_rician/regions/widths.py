"""Measures the width of a map in a region: from its 5th to its 95th percentile, without the noise.

The unshrunk values are the true ones plus noise. The true variance is therefore theirs less that of
the noise, which the residuals show. Each value is drawn towards the mean until only the true
variance is left, and the percentiles are read off the result. Values far from the rest, as of a
lesion or of fluid, form groups with their own means and variances. They can make up most of the
region's variance, and would hide the noise in the bulk. See "The width of a region" in
doc/method.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dipy_rician.noise.choice import NoiseChoice
from dipy_rician.unshrunk.step import Step

# The width is the distance between these two quantiles, as PSMD is defined.
QUANTILES = np.array([0.05, 0.95])
# This is that distance in a standard Gaussian.
GAUSSIAN_WIDTH = np.ptp(special.ndtri(QUANTILES))
# In a region of fewer voxels than this, none lies beyond those quantiles.
FEWEST_VOXELS = 20
# A value is far from the rest beyond this many standard deviations. In simulated white matter with
# lesions and fluid, 2.5 and 3.5 did about as well.
FAR = 3.0
# This is the variance of a standard Gaussian without its far values.
TRUNCATED_VARIANCE = 1 - FAR * math.sqrt(2 / math.pi) * math.exp(-(FAR**2) / 2) / math.erf(
    FAR / math.sqrt(2)
)
# The far values and the variance of the rest are found in turn, at most this many times.
MOST_ROUNDS = 20
# A smaller share of far values than this does not reach the quantiles, and needs no groups. Noise
# alone puts 0.3 to 1% that far.
FEWEST_FAR = 0.015
# The voxels are shared out among the groups in this many rounds of the EM algorithm. Many more let
# a group take over the tail of the bulk, which did worse in simulations.
GROUPING_ROUNDS = 5
# A group's share of the voxels is about this many times less certain than it would be if its mean
# and variance were known. It is a judgement.
SHARE_ERROR_FACTOR = 3
# A residual shows little of the noise if its measurement has a leverage near 1, as a lone b=0 does.
# So the voxel's other residuals are added to each, with the weight of this many degrees of freedom.
BORROWED_FREEDOM = 0.05
# The noise's variance is known to about this share of the square of the map's standard error. That
# is how far the residuals were off in simulated scans, raw or resampled.
NOISE_ERROR = 0.02
# This is the same for scans that MP-PCA has denoised. It leaves more noise in a map than the
# residuals show, and removes about as much of the true spread.
DENOISED_NOISE_ERROR = 0.1
# A width is given only if its standard error is under this share of it. The limit is a judgement.
LARGEST_ERROR = 0.125


class NoisyValues(NamedTuple):
    """The unshrunk values of some voxels and their noise. NaN in any field leaves a voxel out."""

    values: np.ndarray
    # These are the squares of their standard errors, which follow from the fit's noise model.
    expected: np.ndarray
    # These are the variances that the voxels' own residuals show. Each is noisy, but their mean is
    # right even if σ was given wrongly, or interpolation has smoothed some volumes more than
    # others.
    observed: np.ndarray


def noisy_values(
    step: Step, values: np.ndarray, std: np.ndarray, influence: np.ndarray
) -> NoisyValues:
    """Return the values of a chunk of voxels with their noise, each as (voxels, entries).

    `influence` is the derivative of each value with respect to the voxel's standardised
    measurements, as (voxels, entries, volumes). The observed variance is the sandwich estimate HC2
    of MacKinnon and White (1985).
    """
    squares, freedom = step.residuals**2, (step.roots > 0) * (1 - step.leverages).clip(0)
    total = freedom.sum(axis=1, keepdims=True)
    # A voxel with no more measurements than unknowns has no residuals to show its noise.
    pooled = squares.sum(axis=1, keepdims=True) / np.where(total > 0.5, total, np.nan)
    by_volume = (squares + BORROWED_FREEDOM * pooled) / (freedom + BORROWED_FREEDOM)
    shares = influence**2
    ratios = np.vecdot(shares, by_volume[:, None]) / shares.sum(axis=-1).clip(1e-300)
    return NoisyValues(values, std**2, std**2 * ratios)


def _noise_error(noise: NoiseChoice) -> float:
    """Return how well a scan's residuals show the noise in its maps, or NaN if they do not."""
    if not noise.denoised:
        return NOISE_ERROR
    # A scan that was rebuilt by regression has its noise in the maps, and none in its residuals.
    return DENOISED_NOISE_ERROR if noise.raw_uncertainty and not noise.regressed else math.nan


class _Bulk(NamedTuple):
    """The voxels of a region that are not far from the rest."""

    members: np.ndarray
    centre: float
    true_variance: float
    # These are the variances of the noise in all of the region's voxels, far or not.
    variances: np.ndarray


def _find_bulk(voxels: NoisyValues, inflation: float) -> _Bulk:
    """Find the bulk and its moments in turn, from medians, which far values cannot move."""
    values, expected, observed = voxels
    centre, near = np.median(values), np.zeros(len(values), bool)
    deviation = np.median(np.abs(values - centre)) / special.ndtri(0.75)
    variances = expected * observed.sum() / expected.sum()
    true_variance = max(deviation**2 - np.median(variances), 0)
    for _ in range(MOST_ROUNDS):
        before, near = near, (values - centre) ** 2 <= FAR**2 * (true_variance + variances)
        if (near == before).all():
            break
        centre, variances = (
            values[near].mean(),
            expected * observed[near].sum() / expected[near].sum(),
        )
        # The noise that is in the region's mean does not spread the values around that mean.
        spreading = variances[near].mean() * max(1 - inflation / near.sum(), 0)
        true_variance = max(values[near].var() / TRUNCATED_VARIANCE - spreading, 0)
    return _Bulk(near, centre, true_variance, variances)


def _error_of_bulk(voxels: NoisyValues, bulk: _Bulk, inflation: float, noise_error: float) -> float:
    """Return the standard error of the bulk's width."""
    values, expected, observed = (each[bulk.members] for each in voxels)
    noise, true = observed.mean(), bulk.true_variance
    by_chance = (2 * noise**2 + 4 * noise * true + observed.var()) * inflation / len(values)
    unseen = noise_error * expected.mean()
    # The noise's variance takes the map as linear. The next order is about (noise / value)² of it.
    nonlinear = noise**2 / np.mean(values**2)
    error = math.sqrt(by_chance + unseen**2 + nonlinear**2)
    return GAUSSIAN_WIDTH * (math.sqrt(true + error) - math.sqrt(max(true - error, 0))) / 2


def _width_with_groups(values: np.ndarray, bulk: _Bulk) -> tuple[float, float]:
    """Return the width of the bulk and of the far values on each side together, and an error.

    Each voxel has a probability of belonging to each group, and is drawn towards each group's mean
    with that weight. The error is from the groups' uncertain sizes. It is large if a group holds
    about 5% of the voxels, since a quantile may then lie on either side of the gap.
    """
    sides = (~bulk.members & side for side in (values < bulk.centre, values > bulk.centre))
    updated = np.array([bulk.members, *filter(np.any, sides)], float)  # (groups, voxels)
    for _ in range(GROUPING_ROUNDS):
        chances, sizes = updated, updated.sum(axis=1, keepdims=True).clip(1e-300)
        centres = np.vecdot(chances, values)[:, None] / sizes
        squares = (values - centres) ** 2
        true = (np.vecdot(chances, squares - bulk.variances)[:, None] / sizes).clip(0)
        total = true + bulk.variances
        updated = special.softmax(np.log(sizes) - (np.log(total) + squares / total) / 2, axis=0)
    shrunk = centres + (values - centres) * np.sqrt(true / total)
    share_error = SHARE_ERROR_FACTOR * np.sqrt(np.vecdot(chances[0], 1 - chances[0])) / len(values)
    levels = (QUANTILES + share_error * np.outer([0, 1, -1], [1, -1])).clip(0, 1)
    ends = np.quantile(shrunk.ravel(), levels, weights=chances.ravel(), method="inverted_cdf")
    found, narrower, wider = np.ptp(ends, axis=1)
    return found, (wider - narrower) / 2


def width(voxels: NoisyValues, noise: NoiseChoice, inflation: float = 1.0) -> float:
    """Return the width of one map in one region, or NaN if it cannot be known.

    `inflation` is the factor by which noise that neighbours share raises the variance of the mean.
    """
    fields, noise_error = np.array(voxels, float), _noise_error(noise)
    # A map that does not depend on the measurements has neither noise nor a width.
    voxels = NoisyValues(*fields[:, np.isfinite(fields).all(axis=0) & (fields[1:] > 0).all(axis=0)])
    if len(voxels.values) < FEWEST_VOXELS or math.isnan(noise_error):
        return math.nan
    bulk = _find_bulk(voxels, inflation)
    if 1 - bulk.members.mean() < FEWEST_FAR:
        factors = np.sqrt(bulk.true_variance / (bulk.true_variance + bulk.variances))
        found, error = np.ptp(np.quantile((voxels.values - bulk.centre) * factors, QUANTILES)), 0.0
    else:
        found, error = _width_with_groups(voxels.values, bulk)
    error = math.hypot(error, _error_of_bulk(voxels, bulk, inflation, noise_error))
    return float(found) if error < LARGEST_ERROR * found else math.nan
