"""The fitted model against the data, by shell and by volume."""

from typing import NamedTuple

import numpy as np
from scipy.special import hyp1f1, poch

from dipy_rician.fit import RicianBayesFit
from dipy_rician.inputs.gradients import b_unit

MOST_VOXELS = 5000
SHELL_WIDTH = 50.0  # s/mm², or 5% of b if that is more


class Shell(NamedTuple):
    """Means over a shell's measurements, with signals in the image's unit."""

    b: float
    volumes: int
    measured: float
    expected: float  # the magnitude, noise floor included
    noise_free: float
    snr: float  # the median of the noise-free signal over σ
    residual_rms: float  # in standard deviations of the magnitude

    @property
    def misfit(self) -> float:
        return self.measured / self.expected - 1


class ModelCheck(NamedTuple):
    shells: list[Shell]
    by_volume: np.ndarray  # mean residuals, in standard deviations; NaN for a missing volume
    n_voxels: int


def magnitude_moments(snr: np.ndarray, n_coils: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a magnitude, in units of σ."""
    # Far above the floor the exact variance would be lost to rounding, and the limit holds.
    high = snr > 100 * np.sqrt(n_coils)
    low = np.where(high, 0, snr)
    mean = np.sqrt(2) * poch(n_coils, 0.5) * hyp1f1(-0.5, n_coils, -(low**2) / 2)
    deviation = np.sqrt(low**2 + 2 * n_coils - mean**2)
    limit = np.hypot(snr, np.sqrt(2 * n_coils - 1))
    return np.where(high, limit, mean), np.where(high, 1, deviation)


def group_shells(bvals: np.ndarray) -> list[np.ndarray]:
    """The volumes of each shell, by rising b."""
    shells: list[list[int]] = []
    width, limit = SHELL_WIDTH * b_unit(bvals), -1.0
    for volume in np.argsort(bvals, kind="stable"):
        if bvals[volume] > limit:
            shells.append([])
            limit = bvals[volume] + max(width, 0.05 * bvals[volume])
        shells[-1].append(int(volume))
    return [np.array(shell) for shell in shells]


def check_model(fit: RicianBayesFit, data: np.ndarray, fitted: np.ndarray) -> ModelCheck:
    """On a random but repeatable sample of the `fitted` voxels."""
    voxels = np.flatnonzero(fitted)
    voxels = np.sort(np.random.default_rng(0).permutation(voxels)[:MOST_VOXELS])
    index = np.unravel_index(voxels, fitted.shape)
    sample, gtab = fit[index], fit.model.gtab
    sigma, signal = sample.sigma[:, None], sample.predict(gtab)
    mean, deviation = magnitude_moments(signal / sigma, fit.model.n_coils)
    measured = np.asarray(data[index], float)
    present = np.isfinite(measured)
    measured = np.where(present, measured, 0).clip(0)
    residuals = present * (measured / sigma - mean) / deviation

    shells = []
    for volumes in group_shells(gtab.bvals):
        if (used := present & np.isin(np.arange(len(gtab.bvals)), volumes)).any():
            shell = Shell(
                b=float(gtab.bvals[volumes].mean()),
                volumes=len(volumes),
                measured=float(measured[used].mean()),
                expected=float((mean * sigma)[used].mean()),
                noise_free=float(signal[used].mean()),
                snr=float(np.median((signal / sigma)[used])),
                residual_rms=float(np.sqrt(np.mean(residuals[used] ** 2))),
            )
            shells.append(shell)
    counts = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    return ModelCheck(shells, residuals.sum(axis=0) / counts, len(voxels))
