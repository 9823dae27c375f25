"""How much of their noise neighbouring voxels share, along each axis of the image."""

from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.support.arrays import product

# The correlations are averaged over this many voxels, which gives them to about 0.01.
VOXELS = 600
FEWEST_PAIRS = 50
# The noise is compared over these distances, in voxels.
STEPS = (1, 2, 4, 8)
# Each roughness, as `_upsampling` defines it, with the factor of upsampling that gave it. Real and
# simulated scans at their acquired size gave 0.45 to 1, whether raw, denoised or unringed.
ROUGHNESS = (0.15, 0.22, 0.45)
FACTORS = (2.0, 1.5, 1.0)
# Noise that has under this roughness at a step of two voxels was upsampled more than twofold.
SMOOTH = 0.3
# The correlation of next neighbours is 0.13 after splines, and 0.26 after linear interpolation.
CORRELATED = 0.05


class Neighbours(NamedTuple):
    """Each field has an entry for each axis."""

    correlation: tuple[float, ...]  # That of the noise in next neighbours.
    upsampling: tuple[float, ...]  # How many voxels one acquired voxel became.

    @property
    def correlated(self) -> bool:
        return max(self.correlation) > CORRELATED


def rows_at(scan: Scan, places: np.ndarray) -> np.ndarray:
    """Return the scan's row for each place, or -1 if it has none. The last axis is the image's."""
    shape = scan.mask.shape
    voxels = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), shape, mode="clip")
    rows = np.searchsorted(scan.voxels, voxels).clip(max=len(scan.voxels) - 1)
    inside = ((places >= 0) & (places < shape)).all(axis=-1)
    return np.where(inside & (scan.voxels[rows] == voxels), rows, -1)


def residuals(scan: Scan, rows: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Return combinations of each voxel's measurements, in units of its largest one.

    Gaps are filled with fresh noise, since a smooth filling would look denoised.
    """
    signal = scan.signal(rows, scan.maxima[rows]).astype(float)
    gaps = np.isnan(signal)
    filled = np.where(gaps, 0, signal)
    if gaps.any():
        to_noise = contrasts @ contrasts.T
        for _ in range(8):
            filled -= gaps * product(filled, to_noise)
        scatter = product(filled, contrasts).std(axis=-1, keepdims=True)
        filled += gaps * scatter * np.random.default_rng(0).normal(size=signal.shape)
    return product(filled, contrasts)


def of_length_1(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _upsampling(correlation: np.ndarray) -> float:
    """Return the factor of upsampling along an axis, from the correlations at the `STEPS`.

    The roughness at a step is the variance of second differences at that step, over that at twice
    the step. Second differences cancel the slow part of the noise, which a denoiser leaves.
    """
    variances = (3 - 4 * correlation[:-1] + correlation[1:]).clip(1e-9)
    at_1, at_2 = variances[:-1] / variances[1:]
    step, roughness = (2, at_2) if max(at_1, at_2) < SMOOTH else (1, at_1)
    return round(step * float(np.interp(roughness, ROUGHNESS, FACTORS)), 2)


def neighbours(scan: Scan, centres: np.ndarray) -> Neighbours:
    """Compare the noise in these rows of the scan with that in the voxels beyond them."""
    n_axes, centres = scan.mask.ndim, centres[:VOXELS]
    if not (contrasts := noise_contrasts(scan.scheme, scan.scheme.bvals > 0, 4)).size:
        return Neighbours((0.0,) * n_axes, (1.0,) * n_axes)
    own = of_length_1(residuals(scan, centres, contrasts))
    places = np.transpose(np.unravel_index(scan.voxels[centres], scan.mask.shape))

    def correlation(offset: np.ndarray) -> float:
        others = rows_at(scan, places + offset)
        if (paired := others >= 0).sum() < FEWEST_PAIRS:
            return 0.0
        return np.vecdot(
            own[paired], of_length_1(residuals(scan, others[paired], contrasts))
        ).mean()

    found = np.array([[correlation(k * axis) for k in STEPS] for axis in np.eye(n_axes, dtype=int)])
    return Neighbours(tuple(found[:, 0].tolist()), tuple(map(_upsampling, found)))
