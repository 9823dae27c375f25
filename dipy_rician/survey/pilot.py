"""A quick fit of some voxels at their posterior modes, which the survey's decisions rest on."""

from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import expected_magnitudes
from dipy_rician.sampling.problem import pilot_problem
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.arrays import product

# Voxels are taken in cubes of this side, so that fibres can be followed from one to the next.
BLOCK = 4
# Tensors are fitted to this many voxels, which give a volume's brightness to about 0.1%.
MOST_VOXELS = 8000
# A long series gets fewer voxels, so that the pilot holds no more measurements than this.
MOST_VALUES = 400_000
# Other models are slower, and are asked only for a typical value, which this many voxels give.
FEW_VOXELS = 1000
# A voxel is taken for background if it is dimmer than this share of the brightest few.
DIMMEST = 0.1


class Pilot(NamedTuple):
    """The voxels that stand above the noise floor, with a row for each.

    Signals are at the first run's gain. They are in units of each voxel's S0, or of the median S0
    if that is larger, so that neither bright fluid nor dim noise speaks for the whole scan.
    """

    scheme: Scheme
    scale: float  # The diffusivity that the coefficients count in.
    rows: np.ndarray  # Each voxel's row in the scan.
    places: np.ndarray  # The index of each voxel along each axis of the image.
    coefficients: np.ndarray
    measured: np.ndarray  # It is NaN where a measurement is missing or left out.
    signal: np.ndarray  # The fitted signal, free of noise.
    expected: np.ndarray  # The mean magnitude of that signal, noise floor included.
    sigma: np.ndarray  # A column.

    @property
    def md(self) -> np.ndarray:
        """Each voxel's mean diffusivity, in units of `scale`."""
        return self.scheme.signal.mean_diffusivity(self.coefficients)

    def some(self, most: int) -> "Pilot":
        """Keep up to so many voxels, evenly spread."""
        every = -(-len(self.sigma) // most) or 1
        return Pilot(self.scheme, self.scale, *(rows[::every] for rows in self[2:]))


def _places(scan: Scan, rows: np.ndarray) -> np.ndarray:
    return np.transpose(np.unravel_index(scan.voxels[rows], scan.mask.shape or (1,)))


def rows_in_blocks(scan: Scan, most: int) -> np.ndarray:
    """Choose rows of the scan by whole blocks, at random but the same on every call."""
    rows = np.flatnonzero(scan.maxima > DIMMEST * np.quantile(scan.maxima, 0.98, method="lower"))
    if len(rows) <= most:
        return rows
    blocks = np.ravel_multi_index(tuple(_places(scan, rows).T // BLOCK), scan.mask.shape)
    sizes = np.bincount(blocks)
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    return rows[np.isin(blocks, order[: np.searchsorted(sizes[order].cumsum(), most) + 1])]


def sample_size(scan: Scan, signal: SignalModel) -> int:
    """Return how many voxels the pilot of this signal model takes, unless more are asked for."""
    most = min(MOST_VOXELS, MOST_VALUES // len(scan.scheme.bvals))
    return max(most, FEW_VOXELS) if signal == TENSORS else FEW_VOXELS


def fit_pilot(
    scan: Scan, signal: SignalModel, noise_model: NoiseModel, scale: float, rows: np.ndarray
) -> Pilot:
    """Fit a signal model to these rows of the scan.

    Gradient deviations are ignored, since they only turn one set of coefficients into another.
    """
    scheme = scan.scheme.for_signal(signal)
    maxima = scan.maxima[rows]
    measured = scan.signal(rows, maxima)
    problem = pilot_problem(scheme, scale, noise_model, sigma_known=scan.sigma is not None)
    samplers = kernels.load(kernels.preferred())
    modes = samplers.find_modes(problem, measured, scan.log_sigma(rows, maxima)).astype(float)

    bright = np.isfinite(modes).all(axis=1) & (
        modes[:, 0] - modes[:, -1] > np.log(noise_model.floor)
    )
    modes, measured, maxima = modes[bright], measured[bright], maxima[bright]
    log_s0 = modes[:, 0] + np.log(maxima)
    log_unit = np.maximum(log_s0, np.median(log_s0) if len(modes) else 0) - np.log(maxima)
    n = 1 + len(signal.degrees)
    log_signal = product(modes[:, :n], problem.design[:, :n].T) - log_unit[:, None]
    log_divisor = log_unit[:, None] + modes[:, n:-1] @ scheme.later_runs.T
    fitted, sigma = np.exp(log_signal.clip(-50, 50)), np.exp(modes[:, -1] - log_unit)[:, None]
    expected = sigma * expected_magnitudes(fitted / sigma, noise_model)
    measured = measured * np.exp(-log_divisor.clip(-50, 50))
    where = rows[bright], _places(scan, rows[bright])
    return Pilot(scheme, scale, *where, modes[:, 1:n], measured, fitted, expected, sigma)


def log_ratios(pilot: Pilot, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of each volume's measured signal over its expected one, and standard errors.

    `groups` has a row of booleans for each group of voxels to average over, and so have the
    results. A volume that a group has no measurement of gets 0, with an infinite error.
    """
    present, weights = ~np.isnan(pilot.measured), groups.astype(float)
    measured, expected, variance = (
        product(weights, np.where(present, values, 0))
        for values in (pilot.measured, pilot.expected, pilot.sigma**2)
    )
    seen = expected > 0
    ratios = np.divide(measured, expected, out=np.ones_like(measured), where=seen)
    errors = np.divide(np.sqrt(variance), expected, out=np.full_like(measured, np.inf), where=seen)
    # The log of a signal that is wholly gone would outweigh everything else.
    return np.log(ratios.clip(0.02)), errors
