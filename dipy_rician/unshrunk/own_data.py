"""The measurements as a fit read them, from data that are given again."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.image import read_own_data
from dipy_rician.posterior import Fit
from dipy_rician.results.upgrade import unrecorded_copies

# The kernels' float32 gives a deviance to about this, and to this share of the measurements in
# units of σ. Other noise changes it by tens.
ROUNDING, RELATIVE_ROUNDING = 0.05, 1e-4
# The kernels keep σ above this share of the signal, and so have another deviance there.
LEAST_SIGMA = 1e-4


class OwnData:
    """A fit holds each voxel's deviance at its posterior mean, which only its own data give."""

    def __init__(self, fit: Fit, data: ArrayLike) -> None:
        self._fit, self._noise_model = fit, fit._used.noise_model
        self._data = read_own_data(data, (*fit._rows.shape, fit._scheme.n_given))
        read = functools.partial(fit._measurements, self._data)
        self._copies = unrecorded_copies(fit._estimates, fit._scheme, fit._rows, read)

    def measurements(self, voxels: np.ndarray) -> np.ndarray:
        """Of these flat indices, with NaN for all that the fit did not use."""
        measured = self._fit._measurements(self._data, voxels)
        measured[:, self._copies] = np.nan
        if (foreign := self._differ(self._fit._rows.flat[voxels], measured)).any():
            place = tuple(map(int, np.unravel_index(voxels[foreign][0], self._fit._rows.shape)))
            raise ValueError(
                f"These are not the data that were fitted: they differ in voxel {place}. Give the "
                f"array that the model's fit was given, neither scaled nor denoised since."
            )
        return measured

    def _differ(self, rows: np.ndarray, measured: np.ndarray) -> np.ndarray:
        maps = self._fit._estimates.maps
        _, signal, sigma, _ = self._fit._estimates.predicted(self._fit._scheme, rows)
        with np.errstate(all="ignore"):  # draws that ran off
            terms = self._noise_model.log_likelihood(measured, signal, sigma)
            deviance = -2 * terms.sum(axis=1, where=~np.isnan(measured))
            snr = np.linalg.norm(signal / sigma, axis=1)
            slack = ROUNDING + RELATIVE_ROUNDING * (snr + np.abs(deviance))
            stored = maps["dic"][rows] - 2 * maps["effective_parameters"][rows]
            sound = ~maps["noise_limited"][rows] & (snr < 1 / LEAST_SIGMA)
            return sound & ~(np.abs(deviance - stored) < slack)
