"""The maps of a diffusion tensor of any even order, computed from a fit's parameters.

`TensorMaps` extends DIPY's ``TensorFit``, which derives FA, MD and the like from `model_params`.
Above order 2, those describe the nearest tensor of order 2, whereas the ODF, the peaks and the
predicted signal use the full order.
"""

from __future__ import annotations

import functools

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction import PeaksAndMetrics
from dipy.reconst import dti
from numpy.typing import ArrayLike

from dipy_rician.kernels.eigen import eigensystems
from dipy_rician.signals import basis
from dipy_rician.signals.directions import unit_vectors, weightings
from dipy_rician.signals.odf import ODF_ORDER, odf_harmonics, tensor_odf
from dipy_rician.signals.peaks import harmonic_peaks, peaks_and_metrics, tensor_peaks
from dipy_rician.support import arguments as checked
from dipy_rician.support.arrays import product, spread

# In a row of parameters, the harmonics lie between S0 and σ.
HARMONICS = slice(1, -1)
# These are the columns of the eigenvalues and of the eigenvectors in DIPY's `model_params`.
EVALS = slice(0, 3)
EVECS = slice(3, 12)


class TensorMaps(dti.TensorFit):
    """DIPY's ``TensorFit`` with further maps, for parameters of shape (..., entries).

    The entries are S0, the diffusivity's spherical harmonics and σ. They are kept in `_parameters`,
    with one row for each voxel that `_inside` marks. Maps are computed on demand, and are 0 in the
    other voxels.
    """

    def __init__(self, parameters: np.ndarray) -> None:
        self._parameters = parameters.reshape(-1, parameters.shape[-1])
        self._inside = np.ones(parameters.shape[:-1], bool)

    @property
    def _sh(self) -> np.ndarray:
        """The diffusivity's harmonics, with a row for each voxel."""
        return self._parameters[:, HARMONICS]

    @property
    def _order(self) -> int:
        return basis.order_of(self._sh)

    def _as_edited(self) -> TensorMaps:
        """Return the maps with any edits applied. Only the subclass `EditableMaps` has edits."""
        return self

    def _harmonics_of(self, model_params: np.ndarray) -> np.ndarray:
        """Convert rows of `model_params` back to the harmonics that they determine."""
        evals, evecs = model_params[:, None, EVALS], model_params[:, EVECS].reshape(-1, 3, 3)
        return basis.tensor_to_sh(dti.lower_triangular(evals * evecs @ evecs.mT))

    def _diffusivity(self, directions: np.ndarray) -> np.ndarray:
        return self.diffusivity_sh @ basis.harmonics(self._order, directions).T

    def _log_decay(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return log(S / S0) for these volumes, as (..., volumes)."""
        decay = self._diffusivity(directions)
        decay *= -bvals
        return decay

    def _eigensystems(self) -> np.ndarray:
        """Return a row of 3 eigenvalues and 9 entries of eigenvectors for each voxel's tensor."""
        to_matrix = basis.tensor_to_matrix(basis.sh_to_tensor_matrix(2)).reshape(6, 9)
        return eigensystems(product(self._sh[:, :6], to_matrix))

    @functools.cached_property
    def model_params(self) -> np.ndarray:
        """The three eigenvalues and the nine entries of the eigenvectors, as in ``TensorFit``."""
        return spread(self._eigensystems(), self._inside)

    @functools.cached_property
    def model_S0(self) -> np.ndarray:
        """The posterior mean of the signal at b=0, also known as ``S0_hat``."""
        return spread(self._parameters[:, 0], self._inside)

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        """The posterior mean of σ, the noise's standard deviation in each real channel."""
        return spread(self._parameters[:, -1], self._inside)

    @functools.cached_property
    def diffusivity_sh(self) -> np.ndarray:
        """The spherical harmonic coefficients of the diffusivity, in DIPY's default basis."""
        maps = self._as_edited()
        return spread(maps._sh, maps._inside)

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """The tensor's distinct entries, named by ``model.coefficient_names``."""
        return basis.sh_to_tensor(self._as_edited().diffusivity_sh)

    @property
    def matrix_form(self) -> np.ndarray:
        """The tensor as a symmetric matrix: 6×6 at order 4. See `basis.tensor_to_matrix`."""
        return basis.tensor_to_matrix(self._as_edited().coefficients)

    @property
    def matrix_evals(self) -> np.ndarray:
        """The eigenvalues of `matrix_form`, largest first."""
        return np.linalg.eigvalsh(self.matrix_form)[..., ::-1]

    @functools.cached_property
    def ga(self) -> np.ndarray:
        """The geodesic anisotropy, which is 0 where the tensor is not positive definite."""
        positive = np.asarray(self.evals[..., 2] > 0)
        logs = np.log(self.evals[positive])
        return spread(np.sqrt(3) * logs.std(axis=1), positive)

    @functools.cached_property
    def mode(self) -> np.ndarray:
        """The tensor's mode, from −1 (planar) to 1 (linear); 0 where it is isotropic."""
        deviation = self.evals - self.evals.mean(axis=-1, keepdims=True)
        size = np.linalg.norm(deviation, axis=-1, keepdims=True)
        return 3 * np.sqrt(6) * ratio_or_zero(deviation, size).prod(axis=-1)

    @functools.cached_property
    def linearity(self) -> np.ndarray:
        """Westin's linearity, (λ₁ − λ₂) / trace."""
        return ratio_or_zero(self.evals[..., 0] - self.evals[..., 1], self.trace)

    @functools.cached_property
    def planarity(self) -> np.ndarray:
        """Westin's planarity, 2 (λ₂ − λ₃) / trace."""
        return ratio_or_zero(2 * (self.evals[..., 1] - self.evals[..., 2]), self.trace)

    @functools.cached_property
    def sphericity(self) -> np.ndarray:
        """Westin's sphericity, 3 λ₃ / trace."""
        return ratio_or_zero(3 * self.evals[..., 2], self.trace)

    @functools.cached_property
    def shm_coeff(self) -> np.ndarray:
        """The constant-solid-angle ODF in harmonics of order 8, as DIPY's trackers take it."""
        maps = self._as_edited()
        return spread(odf_harmonics(maps._sh), maps._inside)

    def adc(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the diffusivity function, at the model's full order.

        Parameters
        ----------
        sphere : Sphere
            The directions.

        Returns
        -------
        ndarray (..., vertices)
        """
        return self._as_edited()._diffusivity(sphere.vertices)

    def odf(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the constant-solid-angle orientation distribution function.

        Parameters
        ----------
        sphere : Sphere
            The directions.

        Returns
        -------
        ndarray (..., vertices)
            The same as ``TensorFit.odf`` at order 2. At higher orders, the series `shm_coeff`.
        """
        maps = self._as_edited()
        if self._order > 2:
            return maps.shm_coeff @ basis.harmonics(ODF_ORDER, sphere.vertices).T
        values = tensor_odf(maps.evals[maps._inside], maps.evecs[maps._inside], sphere.vertices)
        return spread(values, maps._inside)

    def predict(
        self, gtab: GradientTable, S0: ArrayLike | None = None, step: int | None = None
    ) -> np.ndarray:
        """Predict the noise-free signal, at the model's full order.

        Parameters
        ----------
        gtab : GradientTable
            The volumes to predict, with b-values in the unit of the model's.
        S0 : float or array_like, optional
            The signal at b=0. By default ``S0_hat``.
        step : int, optional
            It has no effect, and is accepted because ``TensorFit`` takes it.

        Returns
        -------
        ndarray (..., volumes)
        """
        bvals, directions = weightings(gtab.bvals, gtab.bvecs), unit_vectors(gtab.bvecs)
        signal = self._as_edited()._log_decay(bvals, directions)
        np.exp(signal, out=signal)
        signal *= np.asarray(self.model_S0 if S0 is None else S0)[..., None]
        return signal

    def peaks(
        self,
        *,
        sphere: Sphere | None = None,
        npeaks: int = 5,
        relative_peak_threshold: float = 0.5,
        min_separation_angle: float = 25,
        affine: ArrayLike | None = None,
    ) -> PeaksAndMetrics:
        """Find the peaks of the ODF, for DIPY's trackers and ``save_pam``.

        Parameters
        ----------
        sphere : Sphere, optional
            The directions that ``peak_indices`` refers to. By default DIPY's ``default_sphere``.
        npeaks : int, optional
            The most peaks to keep in a voxel.
        relative_peak_threshold : float, optional
            Drop peaks below this share of the ODF's range.
        min_separation_angle : float, optional
            Of two peaks closer than this, in degrees, keep the higher.
        affine : array_like (4, 4), optional
            The image's affine, to be saved with the peaks.

        Returns
        -------
        PeaksAndMetrics
            The peaks, and the ODF's `shm_coeff`. At order 2 the one peak in ``peak_dirs`` is
            exactly the principal eigenvector. At higher orders, peaks are vertices of the sphere.
        """
        sphere = default_sphere if sphere is None else sphere
        npeaks = checked.whole_number("npeaks", npeaks, 1)
        threshold = checked.number("relative_peak_threshold", relative_peak_threshold, 0, 1)
        separation = checked.number("min_separation_angle", min_separation_angle, 0, 90)
        maps = self._as_edited()
        inside = maps._inside
        if self._order == 2:
            found = tensor_peaks(maps.evals[inside], maps.evecs[inside], sphere, npeaks)
        else:
            found = harmonic_peaks(maps.shm_coeff[inside], sphere, npeaks, threshold, separation)
        pam = peaks_and_metrics(found, maps.shm_coeff, inside, sphere)
        if affine is not None:  # An attribute of None would override save_pam's own argument.
            pam.affine = checked.affine_matrix(affine)
        return pam


def ratio_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide two arrays, and give 0 where the denominator is 0, as it is outside the mask."""
    return np.divide(numerator, denominator, np.zeros(np.shape(numerator)), where=denominator != 0)
