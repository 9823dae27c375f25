"""Detects denoising, by how uneven the covariance of the residuals is.

A scanner's noise is equally strong along every combination of volumes. A denoiser keeps a few
combinations and removes the rest: MP-PCA in each patch of voxels, and Patch2Self in the whole scan.
So the eigenvalues of the covariance between volumes spread further than chance would have them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.noise.neighbours import normalised, residuals, rows_at

# A patch has this many voxels, like the 5 × 5 × 5 window that is usual in MP-PCA.
PATCH_VOXELS = 125
# The result is a median over at least this many patches, so that no single one decides.
FEWEST_PATCHES = 3
# At most this many patches are read, to bound the time.
MOST_PATCHES = 40
# A patch's voxels are sought up to this many steps from its centre, by the image's number of axes.
# That is enough to fill a patch in a single slice.
REACH = {1: PATCH_VOXELS, 2: 8, 3: 8}
# At most this many contrasts are used, so that a patch has about two voxels for each.
MOST_CONTRASTS = 64
# At least this many are needed, because anisotropy passed for denoising in shorter scans.
FEWEST_CONTRASTS = 10
# A shell of this many directions leaves no anisotropy in its contrasts.
FULL_SHELL = 12
# If all shells are such, the contrasts that one of them has are enough.
FEWEST_IF_FULL = 6
# The spread of the eigenvalues is taken between these quantiles. They avoid the upper eigenvalues,
# which also hold tissue, motion and pulsation.
LOWER_QUANTILES = (0.1, 0.5)
# This pair shows fainter denoising, but is more easily misled.
WIDE_QUANTILES = (0.05, 0.75)

# The remaining constants are limits on the fields of `Unevenness`. The first three show denoising
# plainly. They lie above the most that crops of raw real scans gave, which is 1.0, 0.32 and 0.64.
PLAIN_OVERALL = 1.2
PLAIN_IN_PATCHES = 0.45
PLAIN_WIDELY = 0.75
# Resampling blurs a denoiser's traces to these levels. Raw real scans can reach them too, so they
# count only beside other evidence.
FAINT_OVERALL = 0.65
FAINT_WIDELY = 0.35
# A scan was denoised as a whole if its overall unevenness is this many times that in patches.
OVERALL_DOMINATES = 5
# The unevenness in patches must then be under this, since more is the mark of MP-PCA.
MOST_IN_PATCHES = 0.55


class Unevenness(NamedTuple):
    """Log ratios of the residuals' eigenvalues at two quantiles, less what chance gives.

    Raw noise gives about 0.
    """

    overall: float = 0.0  # This is for the covariance over the whole scan.
    in_patches: float = 0.0  # This is for the median patch, beyond what the whole scan has.
    widely: float = 0.0  # This is like `in_patches`, but between the `WIDE_QUANTILES`.

    @property
    def is_plain(self) -> bool:
        """Whether the unevenness alone shows that the scan was denoised."""
        return (
            self.overall > PLAIN_OVERALL
            or self.in_patches > PLAIN_IN_PATCHES
            or self.widely > PLAIN_WIDELY
        )

    @property
    def is_faint_in_patches(self) -> bool:
        """Whether the patches are uneven enough to suggest denoising."""
        return self.widely > FAINT_WIDELY

    @property
    def is_faint(self) -> bool:
        """Whether the patches or the whole scan are uneven enough to suggest denoising."""
        return self.is_faint_in_patches or self.overall > FAINT_OVERALL

    @property
    def is_regressed(self) -> bool:
        """Whether the unevenness is that of the whole scan, as after Patch2Self and not MP-PCA."""
        least = max(FAINT_OVERALL, OVERALL_DOMINATES * self.in_patches)
        return self.overall > least and self.in_patches < MOST_IN_PATCHES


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
    """Subtract each patch's mean from (patches, voxels, contrasts), and normalise each voxel."""
    return normalised(noise - noise.mean(axis=1, keepdims=True))


def _overall_by_chance(patches: np.ndarray, n_contrasts: int) -> float:
    """Return the overall spread that white noise gives in these patches.

    That is high in a small mask, whose patches share their voxels.
    """
    voxels, places = np.unique(patches, return_inverse=True)
    noise = np.random.default_rng(0).normal(size=(len(voxels), n_contrasts))
    noise = _standardised(noise[places.reshape(patches.shape)])
    return _log_spread(np.linalg.eigvalsh((noise.mT @ noise).mean(axis=0)), LOWER_QUANTILES)


def _log_spread(eigenvalues: np.ndarray, quantiles: tuple[float, float]) -> float:
    """Return the log ratio of the eigenvalues at two quantiles, as a median over the rows."""
    low, high = np.quantile(np.log(eigenvalues.clip(1e-12)), quantiles, axis=-1)
    return float(np.median(high - low))


def unevenness(scan: Scan, centres: np.ndarray, upsampling: tuple[float, ...]) -> Unevenness:
    """Measure the unevenness in patches around these rows of the scan.

    It is 0 if there are too few voxels or volumes to tell.
    """
    contrasts, shells = _contrasts(scan.scheme)
    sizes = np.bincount(scan.scheme.shells)[1:]
    fewest = FEWEST_IF_FULL if (sizes >= FULL_SHELL).all() else FEWEST_CONTRASTS
    if (k := contrasts.shape[1]) < fewest or scan.mask.ndim not in REACH:
        return Unevenness()
    if (n := len(patches := _patches(scan, centres, upsampling))) < FEWEST_PATCHES:
        return Unevenness()
    noise = _standardised(residuals(scan, patches.ravel(), contrasts).reshape(n, PATCH_VOXELS, k))
    # Equalise the shells, since a scanner may average more often at high b, which is no denoising.
    power = np.bincount(shells, (noise**2).mean(axis=(0, 1)))[shells] / np.bincount(shells)[shells]
    noise = normalised(noise / np.sqrt(power.clip(1e-30)))
    # This driver of LAPACK wakes no threads.
    overall, axes = linalg.eigh((noise.mT @ noise).mean(axis=0), driver="ev")
    white = normalised(noise @ (axes / np.sqrt(overall.clip(1e-12))))
    # Whitened by the overall covariance, the patches show only their own unevenness. To see what
    # chance gives, take each component from another patch, and shuffle its voxels.
    others = np.add.outer(range(n), range(k))[:, None] % n
    shuffled = np.random.default_rng(0).permuted(np.take_along_axis(white, others, 0), axis=1)
    own, chance = (np.linalg.eigvalsh(each.mT @ each) for each in (white, shuffled))
    in_patches = (
        _log_spread(own, pair) - _log_spread(chance, pair)
        for pair in (LOWER_QUANTILES, WIDE_QUANTILES)
    )
    return Unevenness(
        _log_spread(overall, LOWER_QUANTILES) - _overall_by_chance(patches, k), *in_patches
    )
