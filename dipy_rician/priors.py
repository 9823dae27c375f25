"""The prior of one voxel, for x = (log S0, harmonics of the diffusivity, log σ).

Diffusivities are in units of a scale, 10⁻³ mm²/s for living tissue, and each harmonic has a
mean square of 1 on the sphere. The first is then the mean diffusivity.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician import basis
from dipy_rician.inputs import Scan
from dipy_rician.protocol import Protocol

LIVING_TISSUE = 1e-3  # mm²/s
# |D − MD·I|² is 15/2 times the sum of squares of the harmonics of degree 2.
FROBENIUS = 15 / 2
ANISOTROPY_SD = 0.6  # of |D − MD·I| along each of its five axes
LOG_S0_SD = 2.0  # about the log of the voxel's largest measurement


class LocalPrior(NamedTuple):
    """A diagonal Gaussian, and the volume term of kernels/prior.pxd."""

    precision: np.ndarray
    mean: np.ndarray
    volume_ridge: np.ndarray = np.zeros(0)
    volume_power: float = 0.0


def flat_prior(order: int) -> LocalPrior:
    """The paper's: flat in θ and in log σ."""
    size = basis.n_coefficients(order) + 2
    return LocalPrior(np.zeros(size), np.zeros(size))


def gaussian_prior(order: int) -> LocalPrior:
    """The weak prior without its volume term, which leaves log S0 in need of a bound."""
    degree = basis.degrees(order)
    spread = np.where(degree, ANISOTROPY_SD / np.sqrt(FROBENIUS) * 0.5 ** (degree / 2 - 1), 1.0)
    return LocalPrior(np.r_[LOG_S0_SD**-2, spread**-2, 0], np.r_[0, degree == 0, 0].astype(float))


def weak_prior(order: int) -> LocalPrior:
    """The default. At every order the volume term is that of the columns of order 2."""
    gaussian = gaussian_prior(order)
    ridge = np.array([0, 3, *5 * [FROBENIUS]])
    return LocalPrior(np.r_[0, gaussian.precision[1:]], gaussian.mean, ridge, 1.0)


def _typical_diffusivity(scan: Scan, bvals: np.ndarray) -> float | None:
    """From the decay of the brighter voxels, until half is gone. None if they hardly decay."""
    rows = np.unique(np.linspace(0, len(scan.voxels) - 1, min(len(scan.voxels), 2000)).astype(int))
    signal = scan.signal(rows, scan.peaks[rows])
    level = np.nanmean(signal, axis=1)
    bright = np.argsort(level * scan.peaks[rows])[-max(16, len(rows) // 4) :]
    # Shells, allowing for the jitter in their b-values.
    shells = np.unique(np.round(10 * np.log(np.maximum(bvals, 1e-3 * bvals.max()))), return_inverse=True)[1]
    member = (shells[:, None] == np.arange(shells.max() + 1)).astype(float)
    b = bvals @ member / member.sum(axis=0)
    present = ~np.isnan(signal[bright])
    means = np.nan_to_num(signal[bright]) @ member / np.maximum(present @ member, 1)
    means = means[means[:, 0] > 0]
    if not len(means):
        return None
    left = np.median(means / means[:, :1], axis=0)
    shell = np.argmax(left < 0.5) if left.min() < 0.5 else len(left) - 1
    return float(-np.log(left[shell]) / (b[shell] - b[0])) if 0 < left[shell] < 0.85 else None


def diffusivity_scale(scan: Scan, protocol: Protocol) -> float:
    """That of living tissue in the table's unit, unless the data are far from it.

    It then moves by a power of 2. The coarse steps keep one voxel from affecting another.
    """
    scale = LIVING_TISSUE / protocol.unit
    typical = _typical_diffusivity(scan, protocol.bvals) if len(scan.voxels) else None
    if typical is None or 0.35 < typical / scale < 5:
        return scale
    return float(scale * 2.0 ** np.round(np.log2(typical / (0.8 * scale))))
