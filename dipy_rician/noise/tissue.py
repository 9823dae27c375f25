"""A sample of a scan's tissue, and the scatter of its measurements."""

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

# At most this many voxels are searched for fluid or for background, and fewer in a long series.
MOST_VOXELS = 20_000
MOST_VALUES = 1_500_000
# This many voxels give the scatter to about 1%.
VOXELS_FOR_SCATTER = 500
# Tissue has at least this share of the brightest voxels' signal at the lowest b-value.
DIMMEST = 0.15
# It also loses at least this factor by the top shell, which the background does not.
LEAST_DECAY = 1.2
# Splines leave a few negative values in magnitudes too. Real-valued tissue has at least this number
# of them, this share of all its measurements, and this share of what Gaussian noise would give.
FEWEST_NEGATIVE = 30
LEAST_NEGATIVE = 0.002
LIKE_GAUSSIAN = 0.35


def most_searched(n_volumes: int) -> int:
    """Return how many voxels of such a series are searched for fluid or for background."""
    return min(MOST_VOXELS, MOST_VALUES // n_volumes)


def end_shells(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Mark the volumes at the lowest b-values, and those at the highest."""
    b = scheme.bvals
    return b <= b.min() + 0.05 * b.max(), b >= 0.85 * b.max()


class Tissue(NamedTuple):
    """Voxels in random order, with a row for each.

    A level is in the image's unit, or in units of the voxel's σ if the user gave that.
    """

    scheme: Scheme
    rows: np.ndarray  # Each voxel's row in the scan.
    signal: np.ndarray  # The measurements, in units of the voxel's largest.
    units: np.ndarray  # The level of that largest measurement.
    first: np.ndarray  # The mean level at the lowest b-values.
    last: np.ndarray  # The mean level at the highest.

    def some(self, which: np.ndarray | slice) -> "Tissue":
        return Tissue(self.scheme, *(rows[which] for rows in self[1:]))

    def smoothed(self) -> Smoothed:
        return smoothed(self.signal, self.scheme)

    def is_flawless(self) -> bool:
        """Tell whether the table has volumes to spare for showing scatter, and yet shows none."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        return bool(len(some.rows) and some.smoothed().spare.any() and not self.has_noise())

    def has_noise(self) -> bool:
        """Tell whether any scatter shows. A simulation may lack it, and a short table hides it."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        repeats = some.signal[:, self.scheme.bvals == 0]
        if not len(some.rows) or (repeats.shape[1] > 1 and (repeats == repeats[:, :1]).all()):
            return False
        return bool(np.median(some.smoothed().variance) > NOISE_FREE**2)

    def scatter(self, noise_model: NoiseModel) -> float:
        """Return the σ that would explain a typical voxel's scatter under this law."""
        some = self.some(slice(VOXELS_FOR_SCATTER))
        return float(np.median(sigma_from_scatter(some.smoothed(), noise_model) * some.units))


def sample_tissue(scan: Scan, most: int = MOST_VOXELS) -> Tissue:
    """Draw voxels of the scan, and keep those that are bright and decay. Negative values stay."""
    rows = scan.sample(min(most, most_searched(len(scan.scheme.bvals))))
    signal = replace(scan, signed=True).signal(rows, scan.maxima[rows]).astype(float)
    units = scan.maxima[rows] / (1 if scan.sigma is None else scan.known_sigma(rows))
    with warnings.catch_warnings(action="ignore"):  # A voxel may lack a whole shell.
        first, last = (units * np.nanmean(signal[:, v], axis=1) for v in end_shells(scan.scheme))
        dimmest = DIMMEST * np.nanquantile(first, 0.98)
    found = (first > max(dimmest, 0)) & (first > LEAST_DECAY * last)
    return Tissue(scan.scheme, rows, signal, units, first, last).some(found)


def looks_real_valued(scan: Scan) -> bool:
    """Tell whether the tissue has about as many negative values as Gaussian noise would give it."""
    if not (scan.negative_share and (tissue := sample_tissue(scan, 2000)).has_noise()):
        return False
    smooth, present = tissue.smoothed(), ~np.isnan(tissue.signal)
    sigma = sigma_from_scatter(smooth, GAUSSIAN)[:, None]
    expected = ndtr(-smooth.magnitudes / sigma).sum(where=present)
    least = max(FEWEST_NEGATIVE, LEAST_NEGATIVE * present.sum(), LIKE_GAUSSIAN * expected)
    return bool((tissue.signal < 0).sum() > least)


def scatter_by_voxel(scan: Scan) -> np.ndarray:
    """Return the standard deviation of each row round its smooth signal, in the image's unit."""
    scatter, signed = np.zeros(len(scan.voxels)), replace(scan, signed=True)
    for rows in chunks(len(scatter), CHUNK_VALUES // len(scan.scheme.bvals)):
        smooth = smoothed(signed.signal(rows, scan.maxima[rows]).astype(float), scan.scheme)
        scatter[rows] = np.sqrt(smooth.variance) * scan.maxima[rows]
    return scatter
