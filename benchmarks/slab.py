"""A slab of living brain with anatomy, and what pipelines do to it.

No tensor or kurtosis model is exact here. A model's truth is its own fit of the noise-free signal.
"""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.denoise.localpca import mppca
from phantom import S0
from scipy import ndimage, special

FIBRES = 12  # that stand for the spread of each of two bundles


class Slab(NamedTuple):
    signal: np.ndarray  # (x, y, z, volumes), free of noise; white matter has S0 near phantom.S0
    white: np.ndarray  # each tissue's share of each voxel
    grey: np.ndarray
    fluid: np.ndarray


def slab(
    gtab: GradientTable, shape: tuple[int, int, int], seed: int, damage: np.ndarray | float = 0.0
) -> Slab:
    """Folded white matter, cortex and fluid, with partial volumes.

    One seed is one subject on any table. Each property varies smoothly, and also from voxel to
    voxel. `damage`, a number or a map, is the share of white matter's axons that are lost.
    """
    rng = np.random.default_rng(seed)

    def field(width: float, grid: tuple[int, ...] = shape) -> np.ndarray:
        smooth = ndimage.gaussian_filter(rng.normal(size=grid), width, mode="wrap")
        return (smooth - smooth.mean()) / smooth.std()

    def between(low: float, high: float) -> np.ndarray:
        return (
            low
            + (high - low)
            * special.ndtr(0.9 * field(2.5) + 0.44 * rng.normal(size=shape))[..., None]
        )

    depth = field(5, tuple(2 * n for n in shape)).reshape(shape[0], 2, shape[1], 2, shape[2], 2)
    white, fluid = (inside.mean((1, 3, 5)) for inside in (depth > 0, depth < -1.15))
    grey = 1 - white - fluid

    b, first = gtab.bvals / 1000, np.clip(between(0.35, 1.3), 0, 1)
    bundles = [np.stack([field(3) for _ in range(3)], -1) for _ in range(2)]

    def tissue(sticks, inside, along, across, spread):
        total = 0
        for bundle, share in zip(bundles, (first, 1 - first), strict=True):
            for offset in rng.normal(size=(FIBRES // 2, 3)):
                for sign in 1, -1:
                    axis = (
                        bundle / np.linalg.norm(bundle, axis=-1, keepdims=True)
                        + sign * spread * offset
                    )
                    cosine2 = (axis @ gtab.bvecs.T) ** 2 / (axis**2).sum(-1, keepdims=True)
                    total += share * sticks * np.exp(-b * inside * cosine2)
                    total += (
                        share * (1 - sticks) * np.exp(-b * (across + (along - across) * cosine2))
                    )
        return total / FIBRES

    axons = between(0.35, 0.65) * (1 - np.asarray(damage)[..., None])
    in_white = tissue(
        axons, between(1.9, 2.5), between(1.3, 1.9), between(0.5, 0.8), between(0.15, 0.45)
    )
    in_grey = tissue(
        between(0.15, 0.35),
        between(1.6, 2.2),
        between(0.9, 1.2),
        between(0.7, 0.9),
        between(0.9, 2.5),
    )
    signal = (
        white[..., None] * between(0.9, 1.1) * in_white
        + grey[..., None] * between(1.15, 1.35) * in_grey
        + fluid[..., None] * 2.4 * np.exp(-3 * b)
    )
    return Slab(S0 * signal, white, grey, fluid)


# Pure fluid's signal at b=0 varies by this share between volumes, as it does in philips_b1000.
PULSATION = 0.07


def pulsating(brain: Slab, gtab: GradientTable, seed: int) -> np.ndarray:
    """The slab's signal, with fluid that varies at random between the b=0 volumes."""
    change = PULSATION * np.random.default_rng(seed).normal(size=brain.signal.shape)
    return brain.signal * (1 + brain.fluid[..., None] * gtab.b0s_mask * change)


PIPELINES = ("raw", "real", "spline", "linear", "denoised", "denoised_spline")


def acquired(
    clean: np.ndarray, snr: float, seed: int, pipeline: str = "raw", n_coils: int = 1
) -> np.ndarray:
    """The scan as a pipeline leaves it, with the same truth. The raw sigma is S0 / snr.

    real             phase-corrected real values: Gaussian noise, and no floor
    spline, linear   each volume resampled at its own shift, as by eddy or by a registration
    denoised         MP-PCA of the magnitudes; denoised_spline resamples that, as QSIPrep does
    Resampling moves the noise alone and leaves the floor, so that the anatomy is not blurred.
    """
    rng, sigma = np.random.default_rng(seed), S0 / snr
    if pipeline == "real":
        return clean + sigma * rng.normal(size=clean.shape)
    data = sigma * np.sqrt(rng.noncentral_chisquare(2 * n_coils, (clean / sigma) ** 2))
    if pipeline.startswith("denoised"):
        data = mppca(data, patch_radius=2)
    if pipeline.endswith(("spline", "linear")):
        mean = (
            sigma
            * np.sqrt(2)
            * special.poch(n_coils, 0.5)
            * special.hyp1f1(-0.5, n_coils, -0.5 * (clean / sigma) ** 2)
        )
        order = 3 if pipeline.endswith("spline") else 1
        shifted = [
            ndimage.shift(noise, rng.uniform(-0.5, 0.5, 3), order=order, mode="grid-wrap")
            for noise in np.moveaxis(data - mean, -1, 0)
        ]
        data = mean + np.stack(shifted, -1)
    return data
