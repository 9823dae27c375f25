"""Reading a fit's measurements again, with a check that they are the ones that were fitted.

A fit does not keep its data, so the user passes them again for the unshrunk maps. Other data would
give wrong maps without any sign of it. But the fit's DIC holds each voxel's deviance at the
posterior mean, which only the same data reproduce.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.image import read_own_data
from dipy_rician.posterior import Fit
from dipy_rician.results.upgrade import unrecorded_copies

# The kernels' float32 gives a deviance to about this. Data with other noise change it by tens.
ABSOLUTE_ROUNDING = 0.05
# Rounding adds this share of the deviance, and of the norm of the voxel's signals in units of σ.
RELATIVE_ROUNDING = 1e-4
# A voxel counts as free of noise if that norm is above this. The kernels keep σ above about 1e-5 of
# the signal, and near that bound their deviance differs from the one that is computed here.
NOISELESS_SNR = 1e4


class OwnData:
    """The data that are said to be a fit's own, which are checked as they are read."""

    def __init__(self, fit: Fit, data: ArrayLike) -> None:
        self._fit, self._noise_model = fit, fit._used.noise_model
        self._data = read_own_data(data, (*fit._rows.shape, fit._scheme.n_given))
        read = functools.partial(fit._measurements, self._data)
        self._copies = unrecorded_copies(fit._estimates, fit._scheme, fit._rows, read)

    def measurements(self, voxels: np.ndarray) -> np.ndarray:
        """Return the measurements of these flat indices, with NaN for those that were not fitted.

        Raises ValueError if they are not the fit's own.
        """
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
        """Mark the rows whose deviance under these measurements is not the one that was stored.

        Voxels that are noise-limited or free of noise are not checked.
        """
        maps = self._fit._estimates.maps
        predicted = self._fit._estimates.predicted(self._fit._scheme, rows)
        signal, sigma = predicted.signal, predicted.sigma
        with np.errstate(all="ignore"):  # The signal of a chain that diverged may overflow.
            terms = self._noise_model.log_likelihood(measured, signal, sigma)
            deviance = -2 * terms.sum(axis=1, where=~np.isnan(measured))
            snr = np.linalg.norm(signal / sigma, axis=1)
            slack = ABSOLUTE_ROUNDING + RELATIVE_ROUNDING * (snr + np.abs(deviance))
            stored = maps["dic"][rows] - 2 * maps["effective_parameters"][rows]
            checked = ~maps["noise_limited"][rows] & (snr < NOISELESS_SNR)
            return checked & ~(np.abs(deviance - stored) < slack)
