"""The pilot: a quick fit of a sample of voxels at their posterior modes.

Most steps of the survey compare the measurements with what this fit expects.
"""

import math
from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import expected_magnitudes
from dipy_rician.noise.tissue import BRIGHT_QUANTILE
from dipy_rician.sampling.problem import pilot_problem
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.arrays import product
from dipy_rician.support.significance import SAMPLE_VOXELS
from dipy_rician.support.threads import by_rows

# Voxels are taken in cubes of this side, so that fibres can be followed from one to the next.
BLOCK_SIDE = 4
# Tensors are fitted to this many voxels, which give a volume's brightness to about 0.1%.
PILOT_VOXELS = 8000
# A long series gets fewer voxels, to keep the pilot's cost to about this many measurements.
PILOT_VALUES = 400_000
# A voxel is not fitted if it has under this share of the brightest voxels' signal. That saves the
# time of most of the background. What passes is dropped after the fit, if it lies at the floor.
DIMMEST_FITTED = 0.1
# Logs are clipped to this size, so that the exponential of a wild fit stays finite.
LARGEST_LOG = 50
# A volume counts as having at least this share of its expected signal. The log of a signal that is
# wholly gone would outweigh everything else.
LEAST_RATIO = 0.02


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` of the rows, evenly spaced."""
    return rows[:: math.ceil(len(rows) / most) or 1]


class Pilot(NamedTuple):
    """The fit of the sampled voxels whose S0 is above the noise floor, with a row for each.

    Signals are (voxels, volumes), at the first run's gain. They are in units of each voxel's S0, or
    of the median S0 if that is larger, so that neither bright fluid nor dim noise dominates a sum.
    """

    scheme: Scheme
    scale: float  # This is the diffusivity scale, which is the unit of the coefficients.
    rows: np.ndarray  # This is each voxel's row in the scan.
    places: np.ndarray  # These are each voxel's indices along the axes of the image.
    coefficients: np.ndarray  # These are the signal model's, without log S0.
    measured: np.ndarray  # The value is NaN where a measurement is missing or left out.
    signal: np.ndarray  # This is the fitted signal, free of noise.
    expected: np.ndarray  # This is the mean magnitude of that signal, noise floor included.
    sigma: np.ndarray  # The shape is (voxels, 1).

    @property
    def md(self) -> np.ndarray:
        """Each voxel's mean diffusivity, in units of `scale`."""
        return self.scheme.signal.mean_diffusivity(self.coefficients)

    def some(self, most: int) -> "Pilot":
        """Return the pilot of up to `most` of the voxels, evenly spaced."""
        scheme, scale, *arrays = self
        return Pilot(scheme, scale, *(thinned(each, most) for each in arrays))


def _places(scan: Scan, rows: np.ndarray) -> np.ndarray:
    """Return the indices of these rows in the image, as (voxels, axes)."""
    return np.transpose(np.unravel_index(scan.voxels[rows], scan.mask.shape or (1,)))


def rows_in_blocks(scan: Scan, most: int) -> np.ndarray:
    """Choose about `most` bright rows by whole blocks, at random but the same on every call."""
    brightest = np.quantile(scan.maxima, BRIGHT_QUANTILE, method="lower")
    rows = np.flatnonzero(scan.maxima > DIMMEST_FITTED * brightest)
    if len(rows) <= most:
        return rows
    blocks = np.ravel_multi_index(tuple(_places(scan, rows).T // BLOCK_SIDE), scan.mask.shape)
    sizes = np.bincount(blocks)
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    n_blocks = np.searchsorted(sizes[order].cumsum(), most) + 1
    return rows[np.isin(blocks, order[:n_blocks])]


def sample_size(scan: Scan, signal: SignalModel) -> int:
    """Return how many voxels the pilot of this signal model takes, unless more are asked for."""
    if signal != TENSORS:  # Other models are slower, and are asked only for a typical value.
        return SAMPLE_VOXELS
    return max(min(PILOT_VOXELS, PILOT_VALUES // len(scan.scheme.bvals)), SAMPLE_VOXELS)


def fit_pilot(
    scan: Scan, signal: SignalModel, noise_model: NoiseModel, scale: float, rows: np.ndarray
) -> Pilot:
    """Fit a signal model to these rows of the scan.

    Gradient deviations are ignored, since they only turn one set of coefficients into another.
    """
    scheme = scan.scheme.for_signal(signal)
    problem = pilot_problem(scheme, scale, noise_model, sigma_known=scan.sigma is not None)
    samplers, n = kernels.load(kernels.preferred()), 1 + len(signal.degrees)

    def fit_bright(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        maxima = scan.maxima[rows]
        measured = scan.signal(rows, maxima)
        modes = samplers.find_modes(problem, measured, scan.log_sigma(rows, maxima)).astype(float)
        log_snr = modes[:, 0] - modes[:, -1]
        bright = np.isfinite(modes).all(axis=1) & (log_snr > np.log(noise_model.floor))
        return rows[bright], modes[bright], measured[bright]

    rows, modes, measured = scan.by_rows(fit_bright, rows)
    # A mode holds log S0, the coefficients, the later runs' log gains, and log σ.
    theta, log_gains, log_sigma = modes[:, :n], modes[:, n:-1], modes[:, -1:]
    # Change from units of each voxel's largest measurement to the units of a `Pilot`.
    log_maxima = np.log(scan.maxima[rows, None])
    log_s0 = theta[:, :1] + log_maxima
    log_unit = np.maximum(log_s0, np.median(log_s0) if len(modes) else 0) - log_maxima
    sigma = np.exp(log_sigma - log_unit)

    def signals(part: slice) -> tuple[np.ndarray, ...]:
        log_signal = product(theta[part], problem.design[:, :n].T) - log_unit[part]
        log_divisor = log_unit[part] + log_gains[part] @ scheme.later_runs.T
        fitted = np.exp(log_signal.clip(-LARGEST_LOG, LARGEST_LOG))
        expected = sigma[part] * expected_magnitudes(fitted / sigma[part], noise_model)
        divided = measured[part] * np.exp(-log_divisor.clip(-LARGEST_LOG, LARGEST_LOG))
        return divided, fitted, expected

    divided, fitted, expected = by_rows(signals, len(rows), len(scheme.bvals), scan.n_threads)
    places = _places(scan, rows)
    return Pilot(scheme, scale, rows, places, theta[:, 1:], divided, fitted, expected, sigma)


def log_ratios(pilot: Pilot, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of each volume's measured signal over its expected one, and standard errors.

    `groups` has a row of booleans for each group of voxels to average over. Both results are
    (groups, volumes). A volume that a group has no measurement of gets 0, with an infinite error.
    """
    present, weights = ~np.isnan(pilot.measured), groups.astype(float)
    measured, expected, variance = (
        product(weights, np.where(present, values, 0))
        for values in (pilot.measured, pilot.expected, pilot.sigma**2)
    )
    seen = expected > 0
    ratios = np.divide(measured, expected, out=np.ones_like(measured), where=seen)
    errors = np.divide(np.sqrt(variance), expected, out=np.full_like(measured, np.inf), where=seen)
    return np.log(ratios.clip(LEAST_RATIO)), errors
