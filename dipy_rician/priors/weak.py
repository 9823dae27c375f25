"""The prior of one voxel, for x = (log S0, harmonics of the diffusivity, log σ).

Diffusivities are in units of a scale, 10⁻³ mm²/s for living tissue, and each harmonic has a
mean square of 1 on the sphere. The first is then the mean diffusivity.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.scan import Scan
from dipy_rician.signals import basis

LIVING_TISSUE = 1e-3  # mm²/s
# |D − MD·I|² is 15/2 times the sum of squares of the harmonics of degree 2.
FROBENIUS = 15 / 2
ANISOTROPY_SD = 0.7  # of |D − MD·I| along each of its five axes
FALL_BY_DEGREE = 0.35  # of a harmonic's prior sd, from each even degree to the next
VOLUME_DIRECTIONS = 16
# The volume term's knee, and its ridge: it stops falling where the data hold less than this
# times |D|². The knee of 1 is Fisher's.
VOLUME_SHAPE = (1.0, 0.35)
# Pooling adds up each voxel's pull on σ, so that pull must vanish on average. A knee of 2 does
# so to first order; 3 and a low ridge also offset the Gaussian part, which pulls σ up.
POOLED_VOLUME_SHAPE = (3.0, 0.05)
LOG_S0_SD = 2.0  # about the log of the voxel's largest measurement


class Volume(NamedTuple):
    """The volume term of kernels/prior.pxd. It sums over the measurements `rows` alone."""

    ridge: np.ndarray = np.zeros(0)
    rows: np.ndarray = np.zeros(0, int)
    stand_ins: np.ndarray = np.zeros(0, int)  # for each measurement, its place in `rows`
    floor_power: float = 1.0  # for one coil


class LocalPrior(NamedTuple):
    """A diagonal Gaussian, and a volume term."""

    precision: np.ndarray
    mean: np.ndarray
    volume: Volume = Volume()


def _spread_subset(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """A few well-spread directions of each shell, and which one stands for each measurement.

    The volume term is smooth in the direction, and in full would cost as much as the likelihood.
    """
    bvals, shell, axes = protocol.bvals, protocol.shells, protocol.harmonics[:, 1:6]
    nearest = np.arange(len(bvals))
    for members in (np.flatnonzero(shell == i) for i in np.unique(shell[bvals > 0])):
        if len(members) <= 1.5 * VOLUME_DIRECTIONS:
            continue
        # Rounded, so that ties fall the same way however the table is rotated.
        closeness = np.round(axes[members] @ axes[members].T, 4)
        chosen = [0]
        while len(chosen) < VOLUME_DIRECTIONS:
            chosen.append(int(closeness[chosen].max(axis=0).argmin()))
        nearest[members] = members[chosen][closeness[chosen].argmax(axis=0)]
    return np.unique(nearest, return_inverse=True)


def flat_prior(order: int) -> LocalPrior:
    """The paper's: flat in θ and in log σ."""
    size = basis.n_coefficients(order) + 2
    return LocalPrior(np.zeros(size), np.zeros(size))


def gaussian_prior(order: int, fall: float = FALL_BY_DEGREE) -> LocalPrior:
    """The weak prior without its volume term, which leaves log S0 in need of a bound."""
    degree = basis.degrees(order)
    anisotropic = ANISOTROPY_SD / np.sqrt(FROBENIUS) * fall ** (degree / 2 - 1)
    spread = np.where(degree, anisotropic, 1.0)
    return LocalPrior(np.r_[LOG_S0_SD**-2, spread**-2, 0], np.r_[0, degree == 0, 0].astype(float))


def prior_in_a_field(order: int) -> LocalPrior:
    """A mere bound. It counts once a voxel against data that the field has pooled, so the
    volume term would bias the tensors, and tight high degrees the hyperparameters."""
    return gaussian_prior(order, fall=1)


def weak_prior(order: int, protocol: Protocol, pooled: bool) -> LocalPrior:
    """The default. At every order the volume term is that of the columns of order 2."""
    gaussian = gaussian_prior(order)
    knee, ridge = POOLED_VOLUME_SHAPE if pooled else VOLUME_SHAPE
    volume = Volume(ridge * np.array([0, 3, *5 * [FROBENIUS]]), *_spread_subset(protocol), knee)
    return LocalPrior(np.r_[0, gaussian.precision[1:]], gaussian.mean, volume)


def _median(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[len(values) // 2]


def _typical_diffusivity(scan: Scan, protocol: Protocol) -> float | None:
    """From the decay of the brighter voxels, until half is gone. None if they hardly decay."""
    rows = slice(None, None, -(-len(scan.voxels) // 2000))
    signal = scan.signal(rows, scan.maxima[rows])
    present = ~np.isnan(signal)
    signal[~present] = 0
    level = scan.maxima[rows] * signal.sum(axis=1) / present.sum(axis=1)
    bright = level.argsort()[-max(16, len(level) // 4) :]
    member = (protocol.shells[:, None] == np.arange(protocol.shells.max() + 1)).astype(float)
    b = protocol.bvals @ member / member.sum(axis=0)
    means = signal[bright] @ member / np.maximum(present[bright] @ member, 1)
    means = means[means[:, 0] > 0]
    if not len(means):
        return None
    left = _median(means / means[:, :1])
    shell = np.argmax(left < 0.5) if left.min() < 0.5 else len(left) - 1
    return float(-np.log(left[shell]) / (b[shell] - b[0])) if 0 < left[shell] < 0.85 else None


def diffusivity_scale(scan: Scan, protocol: Protocol) -> float:
    """That of living tissue in the table's unit, unless the data are far from it.

    It then moves by a power of 2. The coarse steps keep one voxel from affecting another.
    """
    scale = LIVING_TISSUE / protocol.unit
    typical = _typical_diffusivity(scan, protocol) if len(scan.voxels) else None
    if typical is None or 0.35 < typical / scale < 5:
        return scale
    return float(scale * 2.0 ** np.round(np.log2(typical / (0.8 * scale))))
