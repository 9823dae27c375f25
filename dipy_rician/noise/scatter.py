"""A quick look at the noise, before any fit: the scatter of measurements round a smooth signal."""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme, shell_harmonics
from dipy_rician.noise.model import NoiseModel
from dipy_rician.signals import basis
from dipy_rician.support.arrays import left_singular, product

# Gaps are filled with the smooth signal, which is then fitted anew.
FILLING_ROUNDS = 8
# Of a voxel's largest measurement. Zeros are raised to it before their log is taken.
FAINTEST = 1e-3
BISECTIONS = 10
# Scatter under this share of a voxel's largest signal is no scanner's noise, but a simulation's.
NOISE_FREE = 1e-3


class Smoothed(NamedTuple):
    """Rows are voxels."""

    magnitudes: np.ndarray  # expected, in every volume
    variance: np.ndarray  # of the measurements round them; as often too low as too high
    spare: np.ndarray  # the degrees of freedom that it rests on


@functools.lru_cache(maxsize=4)  # for callers that fit one voxel at a time
def _smooth_signals(scheme: Scheme, seen: tuple[bool, ...]) -> np.ndarray:
    """An orthonormal basis: a tensor, a term in b², and as much detail as each shell can afford."""
    volumes, b = np.array(seen), scheme.bvals[:, None] / scheme.bvals.max()
    columns = [
        np.ones_like(b),
        scheme.later_runs,
        b * scheme.harmonics[:, : basis.n_coefficients(2)],
    ]
    if np.count_nonzero(shells := scheme.shell_members @ volumes) > 2:
        columns.append(b**2)
    for members in scheme.shell_members[shells] & volumes & (scheme.bvals > 0):
        if (most := 0.65 * members.sum()) >= basis.n_coefficients(2):
            detail = shell_harmonics(scheme, members, most)
            columns.append(np.eye(len(b))[:, members] @ detail)
    vectors, values = left_singular(np.hstack(columns) * volumes[:, None])
    return vectors[:, values > 1e-6 * values[0]]


def _project(values: np.ndarray, present: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    fitted = np.nanmean(values, axis=1, keepdims=True)
    for _ in range(1 if present[:, present.any(axis=0)].all() else FILLING_ROUNDS):
        fitted = product(product(np.where(present, values, fitted), smooth), smooth.T)
    return fitted


def median_of_variance(freedom: np.ndarray | int) -> np.ndarray:
    """Return a sample variance's median over the true value, by Wilson and Hilferty."""
    return (1 - 2 / (9 * np.asarray(freedom))) ** 3


def smoothed(signal: np.ndarray, scheme: Scheme) -> Smoothed:
    """Rows are voxels, each in units of its largest measurement and with NaN for missing ones."""
    present = ~np.isnan(signal)
    smooth = _smooth_signals(scheme, tuple(present.any(axis=0)))
    # A tensor is smooth in the log. Near the floor, where logs are wild, the magnitude is.
    logs = _project(np.log(np.maximum(signal, FAINTEST)), present, smooth)
    fits = [np.exp(np.minimum(logs, 1)), _project(signal, present, smooth)]
    squares = [np.nansum((signal - fitted) ** 2, axis=1) for fitted in fits]
    best = int(np.median(squares, axis=1).argmin())
    spare = np.maximum(present.sum(axis=1) - smooth.shape[1], 0)
    counted = np.maximum(spare, 1)
    median_of_chi2 = counted * median_of_variance(counted)
    return Smoothed(fits[best].clip(0), (spare > 0) * squares[best] / median_of_chi2, spare)


def residual_freedom(signal: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Return the share of each measurement's variance that `smoothed` leaves in its residual."""
    present = ~np.isnan(signal)
    leverages = (_smooth_signals(scheme, tuple(present.any(axis=0))) ** 2).sum(axis=1)
    # The measurements that a voxel has also bear the leverage of those that it lacks.
    borne = leverages.sum() / (present @ leverages).clip(1e-9)
    return present * (1 - leverages * borne[:, None]).clip(0)


@functools.lru_cache
def _moments(noise_model: NoiseModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of S, and of the magnitude's mean and standard deviation, all in units of σ."""
    snr = np.sqrt(noise_model.coils) * np.r_[0, np.geomspace(0.05, 30, 60), 1e12]
    return snr, *noise_model.moments(snr)


def expected_magnitudes(snr: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate a measurement's mean in units of σ, which is much quicker than its formula."""
    grid, means, _ = _moments(noise_model)
    return np.sqrt(
        snr**2
        + np.interp(snr, grid, np.r_[means[:-1] ** 2 - grid[:-1] ** 2, 2 * noise_model.coils - 1])
    )


def magnitude_deviations(snr: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate the standard deviation of a measurement, in units of σ."""
    grid, _, deviations = _moments(noise_model)
    return np.interp(snr, grid, deviations)


def magnitude_variances(magnitudes: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """Interpolate the variance of a measurement from its mean, both in units of σ."""
    _, means, deviations = _moments(noise_model)
    return np.interp(magnitudes, means, deviations**2)


def sigma_from_scatter(smooth: Smoothed, noise_model: NoiseModel) -> np.ndarray:
    """Each voxel's σ. Towards the floor, magnitudes scatter by less than σ."""
    low = np.sqrt(smooth.variance).clip(1e-9)
    high = low / noise_model.at_floor[1]
    for _ in range(BISECTIONS):
        sigma = (low + high) / 2
        expected = magnitude_variances(smooth.magnitudes / sigma[:, None], noise_model).mean(axis=1)
        too_low = expected * sigma**2 < smooth.variance
        low, high = np.where(too_low, sigma, low), np.where(too_low, high, sigma)
    return sigma


def without_floor(magnitudes: np.ndarray, sigma: np.ndarray, noise_model: NoiseModel) -> np.ndarray:
    """The signals that have these expected magnitudes; 0 for one at or under the floor."""
    snr, means, _ = _moments(noise_model)
    return sigma[:, None] * np.sqrt(np.interp((magnitudes / sigma[:, None]) ** 2, means**2, snr**2))
