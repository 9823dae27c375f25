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
from dipy_rician.noise.neighbours import of_length_1, residuals, rows_at

PATCH_VOXELS, FEWEST_PATCHES, MOST_PATCHES = 125, 3, 40
REACH = {1: PATCH_VOXELS, 2: 8, 3: 8}  # of a patch from its centre, by the number of axes
FEWEST_CONTRASTS, MOST_CONTRASTS = 10, 64
# A shell of this many directions leaves no anisotropy in its contrasts, and then fewer will do.
FULL_SHELL, FEWEST_IF_FULL = 12, 6
# The upper eigenvalues also hold tissue, motion and the pulse, so the wide pair is less sure.
LOWER, WIDE = (0.1, 0.5), (0.05, 0.75)


class Unevenness(NamedTuple):
    """Log ratios of the residuals' eigenvalues at two quantiles. Raw noise gives about 0.

    The limits lie above what crops of raw real scans gave, which is up to 1.0, 0.32 and 0.64.
    """

    overall: float = 0.0  # Over the whole scan, beyond chance.
    in_patches: float = 0.0  # Beyond chance, and beyond what the whole scan has.
    widely: float = 0.0  # The same between the `WIDE` quantiles.

    @property
    def is_plain(self) -> bool:
        return self.overall > 1.2 or self.in_patches > 0.45 or self.widely > 0.75

    @property
    def is_faint_in_patches(self) -> bool:
        """Resampling blurs the unevenness to this, which raw real scans reach too at high b."""
        return self.widely > 0.35

    @property
    def is_faint(self) -> bool:
        return self.is_faint_in_patches or self.overall > 0.65

    @property
    def is_regressed(self) -> bool:
        """Whether the unevenness is that of the whole scan, which MP-PCA does not give."""
        return self.overall > max(0.65, 5 * self.in_patches) and self.in_patches < 0.55


def _contrasts(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal combinations of volumes that cancel a tensor, and the shell of each."""
    by_shell = [noise_contrasts(scheme, members, 2) for members in scheme.shell_members]
    shells = np.repeat(range(len(by_shell)), [each.shape[1] for each in by_shell])
    chosen = np.random.default_rng(0).permutation(len(shells))[:MOST_CONTRASTS]
    return np.hstack(by_shell)[:, chosen], shells[chosen]


def _patches(scan: Scan, centres: np.ndarray, upsampling: tuple[float, ...]) -> np.ndarray:
    """Return the rows of the scan that lie nearest to some `centres`, as (patches, voxels).

    They are a step of the acquired grid apart. Upsampled voxels repeat each other's noise, and that
    would pass for denoising.
    """
    shape, found = scan.mask.shape, []
    reach, steps = REACH[len(shape)], np.ceil(np.subtract(upsampling, 0.25)).astype(int)
    offsets = np.indices((2 * reach + 1,) * len(shape)).reshape(len(shape), -1).T - reach
    offsets = offsets[np.argsort(np.vecdot(offsets, offsets), kind="stable")] * steps
    for centre in centres[: min(len(scan.voxels) // steps.prod() // PATCH_VOXELS, MOST_PATCHES)]:
        rows = rows_at(scan, offsets + np.unravel_index(scan.voxels[centre], shape))
        if len(rows := rows[rows >= 0]) >= PATCH_VOXELS:
            found.append(rows[:PATCH_VOXELS])
    return np.array(found)


def _standardised(noise: np.ndarray) -> np.ndarray:
    return of_length_1(noise - noise.mean(axis=1, keepdims=True))


def _overall_by_chance(patches: np.ndarray, n_contrasts: int) -> float:
    """It is high in a small mask, whose patches share their voxels."""
    voxels, places = np.unique(patches, return_inverse=True)
    noise = np.random.default_rng(0).normal(size=(len(voxels), n_contrasts))
    noise = _standardised(noise[places.reshape(patches.shape)])
    return _log_spread(np.linalg.eigvalsh((noise.mT @ noise).mean(axis=0)), LOWER)


def _log_spread(eigenvalues: np.ndarray, quantiles: tuple[float, float]) -> float:
    low, high = np.quantile(np.log(eigenvalues.clip(1e-12)), quantiles, axis=-1)
    return float(np.median(high - low))


def unevenness(scan: Scan, centres: np.ndarray, upsampling: tuple[float, ...]) -> Unevenness:
    """Round these rows of the scan. It is 0 if there are too few voxels or volumes to tell."""
    (contrasts, shells), sizes = _contrasts(scan.scheme), np.bincount(scan.scheme.shells)[1:]
    fewest = FEWEST_IF_FULL if (sizes >= FULL_SHELL).all() else FEWEST_CONTRASTS
    if (k := contrasts.shape[1]) < fewest or scan.mask.ndim not in REACH:
        return Unevenness()
    if (n := len(patches := _patches(scan, centres, upsampling))) < FEWEST_PATCHES:
        return Unevenness()
    noise = _standardised(residuals(scan, patches.ravel(), contrasts).reshape(n, PATCH_VOXELS, k))
    # A scanner may average more often at high b, and that is no denoising.
    power = np.bincount(shells, (noise**2).mean(axis=(0, 1)))[shells] / np.bincount(shells)[shells]
    noise = of_length_1(noise / np.sqrt(power.clip(1e-30)))
    # This driver of LAPACK wakes no threads.
    overall, axes = linalg.eigh((noise.mT @ noise).mean(axis=0), driver="ev")
    white = of_length_1(noise @ (axes / np.sqrt(overall.clip(1e-12))))
    # Chance is what remains if each component comes from another patch, in another order.
    others = np.add.outer(range(n), range(k))[:, None] % n
    shuffled = np.random.default_rng(0).permuted(np.take_along_axis(white, others, 0), axis=1)
    own, chance = (np.linalg.eigvalsh(each.mT @ each) for each in (white, shuffled))
    in_patches = (_log_spread(own, pair) - _log_spread(chance, pair) for pair in (LOWER, WIDE))
    return Unevenness(_log_spread(overall, LOWER) - _overall_by_chance(patches, k), *in_patches)
