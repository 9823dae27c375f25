"""Fisher's information in one measurement, on the logs of its signal and of σ; and its mean."""

import functools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax, xlogy

from dipy_rician.noise.model import NoiseModel

# Of log(S/σ). Above the table the noise is Gaussian, and below it the signal says nothing.
LOWEST, HIGHEST, STEP = -6.0, 7.0, 0.005


@functools.lru_cache(maxsize=4)
def _table(noise_model: NoiseModel) -> np.ndarray:
    """By quadrature over the measurement, which lies within 8σ of its root mean square."""
    nodes = np.linspace(LOWEST, HIGHEST, 261)
    r = np.exp(nodes)[:, None]
    y = noise_model.read(np.sqrt(r**2 + 2 * noise_model.coils) - 8) + np.arange(0.05, 16, 0.1)
    density = softmax(
        noise_model.log_likelihood(y, r, 1.0) + xlogy(2 * noise_model.coils - 1, y), axis=1
    )
    (signal, sigma), mean = noise_model.scores(y, r), np.vecdot(density, y)[:, None]
    terms = (signal / r) ** 2, signal * sigma, sigma**2, y - r, (y - mean) * signal / r
    table = CubicSpline(nodes, [np.vecdot(density, each) for each in terms], axis=1)
    return table(np.arange(LOWEST, HIGHEST + STEP, STEP))


class Information:
    """At values of log(S/σ)."""

    def __init__(self, log_snr: np.ndarray, noise_model: NoiseModel) -> None:
        self._table = _table(noise_model)
        self._places = ((log_snr.clip(LOWEST, HIGHEST) - LOWEST) / STEP + 0.5).astype(np.intp)

    @property
    def efficiency(self) -> np.ndarray:
        """That on log S, over the (S/σ)² that Gaussian noise would give."""
        return self._table[0].take(self._places)

    @property
    def shared(self) -> np.ndarray:
        """The entry between log S and log σ."""
        return self._table[1].take(self._places)

    @property
    def on_sigma(self) -> np.ndarray:
        return self._table[2].take(self._places)

    @property
    def excess(self) -> np.ndarray:
        """Of the measurement's mean over the signal, in units of σ."""
        return self._table[3].take(self._places)

    @property
    def slope(self) -> np.ndarray:
        """Of that mean, by the signal."""
        return self._table[4].take(self._places)
