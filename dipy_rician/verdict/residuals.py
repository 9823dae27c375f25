"""Summarises the residuals of a fit by shell and by volume, for the checks and the report."""

from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import expected_magnitudes, magnitude_deviations
from dipy_rician.results.estimates import Prediction


class Shell(NamedTuple):
    """Means over a shell's measurements, with signals in the image's unit."""

    b: float
    volumes: int  # This is the number of volumes in the shell.
    measured: float
    expected: float  # This is the expected magnitude, noise floor included.
    noise_free: float
    snr: float  # This is the median of the noise-free signal over σ.
    residual_rms: float  # The unit is the standard deviation of the magnitude.

    @property
    def misfit(self) -> float:
        """The share by which the data lie above what the model expects."""
        return self.measured / self.expected - 1


class Residuals(NamedTuple):
    """The residuals of a sample of `n_voxels` voxels."""

    shells: list[Shell]
    # This is each volume's mean residual in standard deviations, or NaN if the volume is missing.
    by_volume: np.ndarray
    n_voxels: int


def summarise_residuals(
    scheme: Scheme, noise_model: NoiseModel, predicted: Prediction, measured: np.ndarray
) -> Residuals:
    """Compare `measured`, of shape (voxels, volumes) and NaN where missing, with the prediction."""
    _, signal, sigma, _ = predicted
    mean, deviation = (
        each(signal / sigma, noise_model) for each in (expected_magnitudes, magnitude_deviations)
    )
    present = np.isfinite(measured)
    measured = np.where(present, measured, 0)
    residuals = present * (measured / sigma - mean) / deviation

    shells = []
    for volumes in scheme.shell_members:
        if (used := present & volumes).any():
            shell = Shell(
                b=float(scheme.bvals[volumes].mean()),
                volumes=int(volumes.sum()),
                measured=float(measured[used].mean()),
                expected=float((mean * sigma)[used].mean()),
                noise_free=float(signal[used].mean()),
                snr=float(np.median((signal / sigma)[used])),
                residual_rms=float(np.sqrt(np.mean(residuals[used] ** 2))),
            )
            shells.append(shell)
    counts = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    return Residuals(shells, residuals.sum(axis=0) / counts, len(measured))
