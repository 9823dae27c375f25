"""Denoising, as it shows in the residuals.

A scanner's noise is equally strong along every combination of volumes. A denoiser keeps a few
combinations and removes the rest: MP-PCA in each patch of voxels, and Patch2Self in the whole scan.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.support.arrays import product

PATCH_VOXELS, FEWEST_PATCHES, MOST_PATCHES = 125, 3, 40
REACH = {1: PATCH_VOXELS, 2: 8, 3: 8}  # of a patch from its centre, by the number of axes
FEWEST_CONTRASTS, MOST_CONTRASTS = 10, 64
# A shell of this many directions leaves no anisotropy in its contrasts, and then fewer will do.
FULL_SHELL, FEWEST_IF_FULL = 12, 6
# The upper eigenvalues also hold tissue, motion and the pulse, so the wide pair is less sure.
LOWER, WIDE = (0.1, 0.5), (0.05, 0.75)


class Unevenness(NamedTuple):
    """Log ratios of the residuals' eigenvalues at two quantiles. Raw noise gives about 0."""

    overall: float = 0.0  # beyond chance
    in_patches: float = 0.0  # beyond chance, and beyond what the whole scan has
    widely: float = 0.0  # the same between the `WIDE` quantiles


def _contrasts(scheme: Scheme) -> np.ndarray:
    """Orthonormal combinations of the volumes that cancel a tensor on each shell."""
    contrasts = noise_contrasts(scheme, scheme.bvals >= 0, 2)
    return contrasts[:, np.random.default_rng(0).permutation(contrasts.shape[1])[:MOST_CONTRASTS]]


def _patches(scan: Scan, centres: np.ndarray) -> np.ndarray:
    """Rows of the scan, as (patches, voxels): the nearest to each of some `centres`."""
    shape, found = scan.mask.shape, []
    reach = REACH[len(shape)]
    offsets = np.indices((2 * reach + 1,) * len(shape)).reshape(len(shape), -1).T - reach
    offsets = offsets[np.argsort(np.vecdot(offsets, offsets), kind="stable")]
    for centre in centres[: min(len(scan.voxels) // PATCH_VOXELS, MOST_PATCHES)]:
        places = offsets + np.unravel_index(scan.voxels[centre], shape)
        places = places[((places >= 0) & (places < shape)).all(axis=1)]
        voxels = np.ravel_multi_index(tuple(places.T), shape)
        rows = np.searchsorted(scan.voxels, voxels).clip(max=len(scan.voxels) - 1)
        if len(rows := rows[scan.voxels[rows] == voxels]) >= PATCH_VOXELS:
            found.append(rows[:PATCH_VOXELS])
    return np.array(found)


def _residuals(signal: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Gaps are filled with fresh noise, since a smooth filling would look denoised."""
    gaps = np.isnan(signal)
    filled = np.where(gaps, 0, signal)
    if gaps.any():
        to_noise = contrasts @ contrasts.T
        for _ in range(8):
            filled -= gaps * (filled @ to_noise)
        scatter = (filled @ contrasts).std(axis=-1, keepdims=True)
        filled += gaps * scatter * np.random.default_rng(0).normal(size=signal.shape)
    return product(filled, contrasts)


def _of_length_1(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-30)


def _standardised(residuals: np.ndarray) -> np.ndarray:
    return _of_length_1(residuals - residuals.mean(axis=1, keepdims=True))


def _overall_by_chance(patches: np.ndarray, n_contrasts: int) -> float:
    """It is high in a small mask, whose patches share their voxels."""
    voxels, places = np.unique(patches, return_inverse=True)
    noise = np.random.default_rng(0).normal(size=(len(voxels), n_contrasts))
    noise = _standardised(noise[places.reshape(patches.shape)])
    return _log_spread(np.linalg.eigvalsh((noise.mT @ noise).mean(axis=0)), LOWER)


def _log_spread(eigenvalues: np.ndarray, quantiles: tuple[float, float]) -> float:
    low, high = np.quantile(np.log(eigenvalues.clip(1e-12)), quantiles, axis=-1)
    return float(np.median(high - low))


def unevenness(scan: Scan, centres: np.ndarray) -> Unevenness:
    """Round these rows of the scan. It is 0 if there are too few voxels or volumes to tell."""
    contrasts, sizes = _contrasts(scan.scheme), np.bincount(scan.scheme.shells)[1:]
    fewest = FEWEST_IF_FULL if (sizes >= FULL_SHELL).all() else FEWEST_CONTRASTS
    if (k := contrasts.shape[1]) < fewest or scan.mask.ndim not in REACH:
        return Unevenness()
    if (n := len(patches := _patches(scan, centres))) < FEWEST_PATCHES:
        return Unevenness()
    signal = scan.signal(patches.ravel(), scan.maxima[patches.ravel()]).astype(float)
    residuals = _standardised(_residuals(signal, contrasts).reshape(n, PATCH_VOXELS, k))
    overall, axes = linalg.eigh(
        (residuals.mT @ residuals).mean(axis=0), driver="ev"
    )  # wakes no threads
    white = _of_length_1(residuals @ (axes / np.sqrt(overall.clip(1e-12))))
    # Chance is what remains if each component comes from another patch, in another order.
    others = np.add.outer(range(n), range(k))[:, None] % n
    shuffled = np.random.default_rng(0).permuted(np.take_along_axis(white, others, 0), axis=1)
    own, chance = (np.linalg.eigvalsh(each.mT @ each) for each in (white, shuffled))
    in_patches = (_log_spread(own, pair) - _log_spread(chance, pair) for pair in (LOWER, WIDE))
    return Unevenness(_log_spread(overall, LOWER) - _overall_by_chance(patches, k), *in_patches)
