"""Tabulates the Fisher information of one measurement about log S and log σ, and its mean.

Unshrunk maps need these for every measurement, so they are looked up by log(S/σ).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax, xlogy

from dipy_rician.noise.model import NoiseModel

# The table starts at this log(S/σ), below which a measurement says nothing of the signal.
LOWEST = -6.0
# It ends at this one, above which the noise is Gaussian.
HIGHEST = 7.0
# Its entries lie this far apart, which is 0.5% of S/σ, so the nearest one is used.
STEP = 0.005


class _Table(NamedTuple):
    """The properties of `Information`, at each step of log(S/σ)."""

    efficiency: np.ndarray
    shared: np.ndarray
    on_sigma: np.ndarray
    excess: np.ndarray
    slope: np.ndarray


@functools.lru_cache(maxsize=4)
def _table(noise_model: NoiseModel) -> _Table:
    """Compute the table by quadrature over the measurement y, for signals r, both in units of σ.

    The measurement lies within 8σ of its root mean square.
    """
    nodes = np.linspace(LOWEST, HIGHEST, 261)
    r = np.exp(nodes)[:, None]
    y = noise_model.read(np.sqrt(r**2 + 2 * noise_model.coils) - 8) + np.arange(0.05, 16, 0.1)
    density = softmax(
        noise_model.log_likelihood(y, r, 1.0) + xlogy(2 * noise_model.coils - 1, y), axis=1
    )
    signal_score, sigma_score = noise_model.scores(y, r)
    mean = np.vecdot(density, y)[:, None]
    terms = _Table(
        efficiency=(signal_score / r) ** 2,
        shared=signal_score * sigma_score,
        on_sigma=sigma_score**2,
        excess=y - r,
        slope=(y - mean) * signal_score / r,
    )
    spline = CubicSpline(nodes, [np.vecdot(density, each) for each in terms], axis=1)
    return _Table(*spline(np.arange(LOWEST, HIGHEST + STEP, STEP)))


class Information:
    """The Fisher information and the mean of measurements, at an array of log(S/σ)."""

    def __init__(self, log_snr: np.ndarray, noise_model: NoiseModel) -> None:
        self._table = _table(noise_model)
        self._places = ((log_snr.clip(LOWEST, HIGHEST) - LOWEST) / STEP + 0.5).astype(np.intp)

    @property
    def efficiency(self) -> np.ndarray:
        """The information about log S, over the (S/σ)² that Gaussian noise would give."""
        return self._table.efficiency.take(self._places)

    @property
    def shared(self) -> np.ndarray:
        """The entry of the information matrix between log S and log σ."""
        return self._table.shared.take(self._places)

    @property
    def on_sigma(self) -> np.ndarray:
        """The information about log σ."""
        return self._table.on_sigma.take(self._places)

    @property
    def excess(self) -> np.ndarray:
        """The measurement's mean less the signal, in units of σ."""
        return self._table.excess.take(self._places)

    @property
    def slope(self) -> np.ndarray:
        """The derivative of the measurement's mean by the signal."""
        return self._table.slope.take(self._places)
