"""Draws the sample of a scan's tissue on which its noise is measured."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import GAUSSIAN, NoiseModel
from dipy_rician.noise.scatter import NOISE_FREE, Smoothed, sigma_from_scatter, smoothed
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.support.threads import in_order

# At most this many voxels are searched for fluid or for background. The darkest hundredth of them
# is then still 200 voxels.
VOXELS_SEARCHED = 20_000
# A long series gets fewer voxels, so that no more measurements than this are held in memory.
VALUES_SEARCHED = 1_500_000
# This many voxels give the scatter to about 1%.
VOXELS_FOR_SCATTER = 500
# The brightest voxels' signal is read at this quantile, which a few spikes do not move.
BRIGHT_QUANTILE = 0.98
# Tissue has at least this share of that signal at the lowest b-value. A lower limit would let in
# more background, and a higher one would lose white matter beside bright fluid.
DIMMEST_TISSUE = 0.15
# Tissue is also this many times as bright there as in the top shell, which the background is not.
LEAST_DECAY_FACTOR = 1.2
# The lowest b-values lie within this share of the highest one above the minimum, so that b = 5 or
# 50 counts as b=0 beside b = 1000.
LOWEST_B_SHARE = 0.05
# The top shell starts at this share of the highest b-value, which allows for b-values that vary.
TOP_B_SHARE = 0.85
# Splines leave a few negative values in magnitudes too, so real-valued data must pass three limits.
# Their tissue has more negative values than this, in a sample of `VOXELS_FOR_SIGNS` voxels.
FEWEST_NEGATIVE = 30
VOXELS_FOR_SIGNS = 2000
# The negative values are more than this share of all measurements.
LEAST_NEGATIVE = 0.002
# They are also more than this share of the number that Gaussian noise would give.
LIKE_GAUSSIAN = 0.35


def most_searched(n_volumes: int) -> int:
    """Return how many voxels of such a series are searched for fluid or for background."""
    return min(VOXELS_SEARCHED, VALUES_SEARCHED // n_volumes)


class EndShells(NamedTuple):
    """Booleans over the volumes that mark the lowest b-values, and the highest."""

    lowest: np.ndarray
    top: np.ndarray


def end_shells(scheme: Scheme) -> EndShells:
    """Mark the volumes at the lowest b-values, and those at the highest."""
    b = scheme.bvals
    return EndShells(b <= b.min() + LOWEST_B_SHARE * b.max(), b >= TOP_B_SHARE * b.max())


class Tissue(NamedTuple):
    """A sample of tissue voxels in random order, with a row for each.

    A level is in the image's unit, or in units of the voxel's σ if the user gave that.
    """

    scheme: Scheme
    rows: np.ndarray  # This is each voxel's row in the scan.
    signal: np.ndarray  # These are the measurements, in units of the voxel's largest.
    units: np.ndarray  # This is the level of that largest measurement.
    first: np.ndarray  # This is the mean level at the lowest b-values.
    last: np.ndarray  # This is the mean level in the top shell.

    def some(self, which: np.ndarray | slice) -> "Tissue":
        """Return the voxels that this index selects."""
        return Tissue(self.scheme, *(rows[which] for rows in self[1:]))

    def smoothed(self) -> Smoothed:
        return smoothed(self.signal, self.scheme)

    def is_noise_free(self) -> bool:
        """Tell whether no scatter shows, although there are residual degrees of freedom for it."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        return bool(len(some.rows) and some.smoothed().residual_dof.any() and not self.has_noise())

    def has_noise(self) -> bool:
        """Tell whether any scatter shows. A simulation may lack it, and a short table hides it."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        repeats = some.signal[:, self.scheme.bvals == 0]
        if not len(some.rows) or (repeats.shape[1] > 1 and (repeats == repeats[:, :1]).all()):
            return False
        return bool(np.median(some.smoothed().variance) > NOISE_FREE**2)

    def scatter(self, noise_model: NoiseModel) -> float:
        """Return the σ that would explain a typical voxel's scatter under this noise model."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        return float(np.median(sigma_from_scatter(some.smoothed(), noise_model) * some.units))


def sample_tissue(scan: Scan, most: int = VOXELS_SEARCHED) -> Tissue:
    """Draw voxels of the scan, and keep those that are bright and decay. Negative values stay."""
    rows = scan.sample(min(most, most_searched(len(scan.scheme.bvals))))
    signed, ends = replace(scan, signed=True), end_shells(scan.scheme)

    def read(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        signal = signed.signal(rows, scan.maxima[rows]).astype(float)
        units = scan.maxima[rows] / (1 if scan.sigma is None else scan.known_sigma(rows))
        return signal, units, *(units * np.nanmean(signal[:, each], axis=1) for each in ends)

    with warnings.catch_warnings(action="ignore"):  # A voxel may lack a whole shell.
        signal, units, first, last = scan.by_rows(read, rows)
        dimmest = DIMMEST_TISSUE * np.nanquantile(first, BRIGHT_QUANTILE)
    found = (first > max(dimmest, 0)) & (first > LEAST_DECAY_FACTOR * last)
    return Tissue(scan.scheme, rows, signal, units, first, last).some(found)


def looks_real_valued(scan: Scan) -> bool:
    """Tell whether the tissue has about as many negative values as Gaussian noise would give it."""
    if not (scan.negative_share and (tissue := sample_tissue(scan, VOXELS_FOR_SIGNS)).has_noise()):
        return False
    smooth, present = tissue.smoothed(), ~np.isnan(tissue.signal)
    sigma = sigma_from_scatter(smooth, GAUSSIAN)[:, None]
    expected = ndtr(-smooth.magnitudes / sigma).sum(where=present)
    least = max(FEWEST_NEGATIVE, LEAST_NEGATIVE * present.sum(), LIKE_GAUSSIAN * expected)
    return bool((tissue.signal < 0).sum() > least)


def scatter_by_voxel(scan: Scan) -> np.ndarray:
    """Return the standard deviation of each voxel about its smooth signal, in the image's unit."""
    signed = replace(scan, signed=True)

    def scatter(rows: slice) -> np.ndarray:
        smooth = smoothed(signed.signal(rows, scan.maxima[rows]).astype(float), scan.scheme)
        return np.sqrt(smooth.variance) * scan.maxima[rows]

    # `smoothed` chooses its fit by the median voxel, so it needs larger parts than `by_rows` makes.
    parts = chunks(len(scan.voxels), CHUNK_VALUES // len(scan.scheme.bvals))
    return np.concatenate([np.zeros(0), *in_order(scatter, parts, scan.n_threads)])
