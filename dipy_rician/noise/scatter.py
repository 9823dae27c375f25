"""Measures the noise without a fit, as the scatter of the measurements about a smooth signal.

The smooth signal is a linear projection, which is quick. The second half of the file converts
between signals, mean magnitudes and their variances, by interpolation in a table.
"""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme, shell_harmonics
from dipy_rician.noise.model import NoiseModel
from dipy_rician.signals import basis
from dipy_rician.support.arrays import left_singular, product

# Missing values are filled with the smooth signal, which is then fitted anew, this many times.
FILLING_ROUNDS = 8
# Values are raised to this share of the voxel's largest, so that zeros have a log.
FAINTEST = 1e-3
# This many bisections give σ to about 0.05%.
BISECTIONS = 10
# Scatter under this share of a voxel's largest signal, an SNR of 1000, is taken for a simulation's.
NOISE_FREE = 1e-3
# A shell's harmonics may use up this share of its volumes. More would follow crossings better, and
# leave fewer degrees of dof to show the noise.
HARMONICS_SHARE = 0.65


class Smoothed(NamedTuple):
    """The smooth signals of some voxels, with a row for each."""

    magnitudes: np.ndarray  # These are the expected magnitudes in every volume.
    variance: np.ndarray  # This is the residuals' variance, scaled to be unbiased in the median.
    residual_dof: np.ndarray  # The variance rests on these degrees of dof.


@functools.lru_cache(maxsize=4)  # The cache serves callers that fit one voxel at a time.
def _smooth_signals(scheme: Scheme, seen: tuple[bool, ...]) -> np.ndarray:
    """Return orthonormal columns that span the smooth signals, in the volumes that were `seen`.

    They hold a tensor, a term in b², and as many harmonics as each shell can afford.
    """
    volumes, b = np.array(seen), scheme.bvals[:, None] / scheme.bvals.max()
    columns = [
        np.ones_like(b),
        scheme.later_runs,
        b * scheme.harmonics[:, : basis.n_coefficients(2)],
    ]
    if np.count_nonzero(shells := scheme.shell_members @ volumes) > 2:
        columns.append(b**2)
    for members in scheme.shell_members[shells] & volumes & (scheme.bvals > 0):
        if (most := HARMONICS_SHARE * members.sum()) >= basis.n_coefficients(2):
            detail = shell_harmonics(scheme, members, most)
            columns.append(np.eye(len(b))[:, members] @ detail)
    vectors, values = left_singular(np.hstack(columns) * volumes[:, None])
    return vectors[:, values > 1e-6 * values[0]]


def _project(values: np.ndarray, present: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Project each row on the `smooth` columns, filling its missing values by iteration."""
    fitted = np.nanmean(values, axis=1, keepdims=True)
    for _ in range(1 if present[:, present.any(axis=0)].all() else FILLING_ROUNDS):
        fitted = product(product(np.where(present, values, fitted), smooth), smooth.T)
    return fitted


def median_of_variance(dof: np.ndarray | int) -> np.ndarray:
    """Return a sample variance's median over the true value, by Wilson and Hilferty."""
    return (1 - 2 / (9 * np.asarray(dof))) ** 3


def smoothed(signal: np.ndarray, scheme: Scheme) -> Smoothed:
    """Fit a smooth signal to each voxel, and measure the scatter about it.

    `signal` is (voxels, volumes), in units of each voxel's largest value, with NaN for missing
    ones.
    """
    present = ~np.isnan(signal)
    smooth = _smooth_signals(scheme, tuple(present.any(axis=0)))
    # A tensor's signal is smooth in the log, but near the floor logs are very noisy. So fit both
    # the logs and the magnitudes, and keep whichever fits the median voxel better.
    logs = _project(np.log(np.maximum(signal, FAINTEST)), present, smooth)
    fits = [np.exp(np.minimum(logs, 1)), _project(signal, present, smooth)]
    squares = [np.nansum((signal - fitted) ** 2, axis=1) for fitted in fits]
    best = int(np.median(squares, axis=1).argmin())
    dof = np.maximum(present.sum(axis=1) - smooth.shape[1], 0)
    counted = np.maximum(dof, 1)
    median_of_chi2 = counted * median_of_variance(counted)
    return Smoothed(fits[best].clip(0), (dof > 0) * squares[best] / median_of_chi2, dof)


def residual_dof_by_volume(signal: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Return the share of each measurement's variance that `smoothed` leaves in its residual."""
    present = ~np.isnan(signal)
    leverages = (_smooth_signals(scheme, tuple(present.any(axis=0))) ** 2).sum(axis=1)
    # The measurements that a voxel has also bear the leverage of those that it lacks.
    borne = leverages.sum() / (present @ leverages).clip(1e-9)
    return present * (1 - leverages * borne[:, None]).clip(0)


@functools.lru_cache
def _moments(noise_model: NoiseModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table of S and of the magnitude's mean and standard deviation, in units of σ."""
    snr = np.sqrt(noise_model.coils) * np.r_[0, np.geomspace(0.05, 30, 60), 1e12]
    return snr, *noise_model.moments(snr)


def expected_magnitudes(snr: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate a measurement's mean in units of σ, which is much quicker than its formula."""
    grid, means, _ = _moments(noise_model)
    # What the floor adds to the squared mean varies slowly, and tends to 2L − 1 for L coils.
    added = np.r_[means[:-1] ** 2 - grid[:-1] ** 2, 2 * noise_model.coils - 1]
    return np.sqrt(snr**2 + np.interp(snr, grid, added))


def magnitude_deviations(snr: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate the standard deviation of a measurement, in units of σ."""
    grid, _, deviations = _moments(noise_model)
    return np.interp(snr, grid, deviations)


def magnitude_variances(magnitudes: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate the variance of a measurement from its mean, both in units of σ."""
    _, means, deviations = _moments(noise_model)
    return np.interp(magnitudes, means, deviations**2)


def sigma_from_scatter(smooth: Smoothed, noise_model: NoiseModel) -> np.ndarray:
    """Return each voxel's σ, allowing for magnitudes that scatter by less than σ near the floor."""
    low = np.sqrt(smooth.variance).clip(1e-9)
    high = low / noise_model.at_floor.deviation
    for _ in range(BISECTIONS):
        sigma = (low + high) / 2
        expected = magnitude_variances(smooth.magnitudes / sigma[:, None], noise_model).mean(axis=1)
        too_low = expected * sigma**2 < smooth.variance
        low, high = np.where(too_low, sigma, low), np.where(too_low, high, sigma)
    return sigma


def without_floor(magnitudes: np.ndarray, sigma: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Return the signals that have these expected magnitudes, or 0 at and under the floor."""
    snr, means, _ = _moments(noise_model)
    return sigma[:, None] * np.sqrt(np.interp((magnitudes / sigma[:, None]) ** 2, means**2, snr**2))
