"""The result of a fit."""

import functools
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction import PeaksAndMetrics
from dipy.reconst import dti
from numpy.typing import ArrayLike

from dipy_rician.diagnostics import Diagnostics
from dipy_rician.inputs import options
from dipy_rician.inputs.gradients import unit_vectors
from dipy_rician.kernels.eigen import eigensystems
from dipy_rician.posterior import Posterior
from dipy_rician.results.arviz import DEFAULT_NAMES, inference_data
from dipy_rician.results.estimates import OUTSIDE, Estimates, compact
from dipy_rician.results.hdf5 import write_fit
from dipy_rician.signals import basis
from dipy_rician.signals.odf import ODF_ORDER, odf_harmonics, tensor_odf
from dipy_rician.signals.peaks import harmonic_peaks, peaks_and_metrics, tensor_peaks
from dipy_rician.support.arrays import spread


class RicianBayesFit(dti.TensorFit):
    """The posterior of a `RicianBayesModel`, which makes it.

    The maps of ``TensorFit`` are those of the posterior-mean tensor, and above order 2 of its
    projection on order 2. Every map is 0 outside the mask. A fit slices like an array of its
    voxels, as in ``fit[10:20, :, 3]`` or ``fit[mask]``.
    """

    def __init__(self, model: Any, estimates: Estimates, rows: np.ndarray) -> None:
        # TensorFit's constructor only stores arrays that are computed on demand here.
        self.model = model
        self._estimates = estimates
        self._rows = np.asarray(rows)

    def __getitem__(self, index: Any) -> "RicianBayesFit":
        return type(self)(self.model, self._estimates, self._rows[index])

    def __reduce__(self) -> tuple:
        return type(self), (self.model, *compact(self._estimates, self._rows))

    def __repr__(self) -> str:
        return f"<RicianBayesFit of order {self.model.order}, shape {self.shape}>"

    @functools.cached_property
    def _inside(self) -> np.ndarray:
        return np.asarray(self._rows >= 0)

    def _of_voxels(self, values: np.ndarray) -> np.ndarray:
        """The rows of `values` that belong to this fit's fitted voxels."""
        return values[self._rows[self._inside]]

    def _map(self, values: np.ndarray) -> np.ndarray:
        return spread(self._of_voxels(values), self._inside)

    @property
    def _sh(self) -> np.ndarray:
        return self._of_voxels(self._estimates.parameters[:, 1:-1])

    def _diffusivity(self, directions: np.ndarray) -> np.ndarray:
        return self.diffusivity_sh @ basis.harmonics(self.model.order, directions).T

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data without its last axis."""
        return self._rows.shape

    @property
    def mask(self) -> np.ndarray:
        """The voxels that were asked for; ``diagnostics.unfitted`` marks any that failed."""
        return np.asarray(self._rows != OUTSIDE)

    @property
    def posterior(self) -> Posterior:
        """Draws, standard deviations and credible intervals of any map."""
        return Posterior(functools.partial(type(self), self.model), self._estimates, self._rows)

    @property
    def diagnostics(self) -> Diagnostics:
        """Maps of convergence, and of where the data say little."""
        return Diagnostics(self._estimates, self._rows)

    @functools.cached_property
    def model_params(self) -> np.ndarray:
        """Three eigenvalues and nine entries of eigenvectors, as in ``TensorFit``."""
        tensors = self._sh[:, :6] @ basis.tensor_to_matrix(basis.sh_to_tensor_matrix(2)).reshape(
            6, 9
        )
        return spread(eigensystems(tensors), self._inside)

    @functools.cached_property
    def model_S0(self) -> np.ndarray:
        """The posterior mean of the signal at b=0, also known as ``S0_hat``."""
        return self._map(self._estimates.parameters[:, 0])

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        """The posterior mean of σ, the noise's standard deviation in each real channel."""
        return self._map(self._estimates.parameters[:, -1])

    @functools.cached_property
    def diffusivity_sh(self) -> np.ndarray:
        """Spherical harmonic coefficients of the diffusivity, in DIPY's default basis."""
        return spread(self._sh, self._inside)

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """The tensor's distinct entries, named by ``model.coefficient_names``."""
        return basis.sh_to_tensor(self.diffusivity_sh)

    @property
    def matrix_form(self) -> np.ndarray:
        """The tensor as a symmetric matrix: 6×6 at order 4. See `basis.tensor_to_matrix`."""
        return basis.tensor_to_matrix(self.coefficients)

    @property
    def matrix_evals(self) -> np.ndarray:
        """The eigenvalues of `matrix_form`, largest first."""
        return np.linalg.eigvalsh(self.matrix_form)[..., ::-1]

    @functools.cached_property
    def ga(self) -> np.ndarray:
        """Geodesic anisotropy; 0 where the tensor is not positive."""
        positive = np.asarray(self.evals[..., 2] > 0)
        logs = np.log(self.evals[positive])
        return spread(np.sqrt(3) * logs.std(axis=1), positive)

    @functools.cached_property
    def mode(self) -> np.ndarray:
        """The tensor's mode, from −1 (planar) to 1 (linear); 0 where it is isotropic."""
        deviation = self.evals - self.evals.mean(axis=-1, keepdims=True)
        size = np.linalg.norm(deviation, axis=-1, keepdims=True)
        return 3 * np.sqrt(6) * _ratio(deviation, size).prod(axis=-1)

    @functools.cached_property
    def linearity(self) -> np.ndarray:
        """Westin's (λ₁ − λ₂) / trace."""
        return _ratio(self.evals[..., 0] - self.evals[..., 1], self.trace)

    @functools.cached_property
    def planarity(self) -> np.ndarray:
        """Westin's 2 (λ₂ − λ₃) / trace."""
        return _ratio(2 * (self.evals[..., 1] - self.evals[..., 2]), self.trace)

    @functools.cached_property
    def sphericity(self) -> np.ndarray:
        """Westin's 3 λ₃ / trace."""
        return _ratio(3 * self.evals[..., 2], self.trace)

    @functools.cached_property
    def shm_coeff(self) -> np.ndarray:
        """The constant-solid-angle ODF in harmonics of order 8, as DIPY's trackers take it."""
        return spread(odf_harmonics(self._sh), self._inside)

    @property
    def dic(self) -> np.ndarray:
        """The deviance information criterion; lower is better, and the sum is the total.

        The deviance leaves out a term in the data alone, Σ log y for one coil, which is the
        same for every order and infinite at a zero.
        """
        return self._map(self._estimates.maps["dic"])

    @property
    def effective_parameters(self) -> np.ndarray:
        """The mean deviance minus the deviance at the posterior mean."""
        return self._map(self._estimates.maps["effective_parameters"])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """A field's traces by name, one entry a sweep after burn-in; else empty.

        ``spectrum`` is there at every order, ``eta`` and ``lam`` at orders 2 and 4, ``gamma``
        at order 4, and ``rho`` if S0 is smoothed. `hyperparameter_traces` includes burn-in.
        """
        start = self.diagnostics.burn_in
        return {name: trace[start:] for name, trace in self.hyperparameter_traces.items()}

    @property
    def hyperparameter_traces(self) -> dict[str, np.ndarray]:
        """As `hyperparameters`, but from the first sweep on."""
        traces = self._estimates.traces
        return {name: traces[name].copy() for name in traces if name != "log_posterior"}

    @property
    def edge_weights(self) -> np.ndarray:
        """Posterior mean weight of the link to the next voxel along each axis of the image.

        Near 1 the two are smoothed together, and near 0 an edge parts them. It is 0 where
        there is no such neighbour. Only a fit with ``regularization="edge"`` has it.
        """
        return self._edge_map("edge_weights")

    @property
    def boundaries(self) -> np.ndarray:
        """One minus the weight of each voxel's weakest link: a map of edges, from 0 to 1."""
        return self._edge_map("boundaries")

    def _edge_map(self, name: str) -> np.ndarray:
        if name not in self._estimates.maps:
            raise AttributeError(f'Only a fit with regularization="edge" has {name}.')
        return self._map(self._estimates.maps[name])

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
        return self._diffusivity(sphere.vertices)

    def odf(self, sphere: Sphere) -> np.ndarray:
        """Evaluate the constant-solid-angle orientation distribution function.

        Parameters
        ----------
        sphere : Sphere
            The directions.

        Returns
        -------
        ndarray (..., vertices)
            ``TensorFit.odf`` at order 2, and the series `shm_coeff` above.
        """
        if self.model.order > 2:
            return self.shm_coeff @ basis.harmonics(ODF_ORDER, sphere.vertices).T
        values = tensor_odf(self.evals[self._inside], self.evecs[self._inside], sphere.vertices)
        return spread(values, self._inside)

    def predict(
        self, gtab: GradientTable, *, S0: ArrayLike | None = None, step: int | None = None
    ) -> np.ndarray:
        """Predict the noise-free signal, at the model's full order.

        Parameters
        ----------
        gtab : GradientTable
            The volumes to predict, with b-values in the unit of the model's.
        S0 : float or array_like, optional
            The signal at b=0. By default ``S0_hat``.
        step : int, optional
            Accepted as in ``TensorFit``, and unused.

        Returns
        -------
        ndarray (..., volumes)
        """
        signal = self._diffusivity(unit_vectors(gtab.bvecs))
        signal *= -gtab.bvals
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
            With `shm_coeff`. At order 2 the one peak in ``peak_dirs`` is exactly the principal
            eigenvector. Above, the peaks are vertices of the sphere.
        """
        sphere = default_sphere if sphere is None else sphere
        npeaks = options.whole_number("npeaks", npeaks, 1)
        threshold = options.number("relative_peak_threshold", relative_peak_threshold, 0, 1)
        separation = options.number("min_separation_angle", min_separation_angle, 0, 90)
        inside = self._inside
        if self.model.order == 2:
            found = tensor_peaks(self.evals[inside], self.evecs[inside], sphere, npeaks)
        else:
            found = harmonic_peaks(self.shm_coeff[inside], sphere, npeaks, threshold, separation)
        pam = peaks_and_metrics(found, self.shm_coeff, inside, sphere)
        if affine is not None:  # an attribute of None would override save_pam's own argument
            pam.affine = options.affine_matrix(affine)
        return pam

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, its draws and its model to one HDF5 file, whole or not at all.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists. `load_fit` reads it.
        """
        write_fit(path, self.model, self._estimates, self._rows)

    def to_arviz(self, names: str | Iterable[str] = DEFAULT_NAMES) -> Any:
        """Hand the kept draws to ArviZ, as one chain. Slice first: it holds them all at once.

        Parameters
        ----------
        names : str or iterable of str, optional
            The quantities, as in ``posterior.draws``.

        Returns
        -------
        InferenceData, or DataTree from ArviZ 1.0 on
            Unless the fit is of one voxel, a dimension ``voxel`` runs over the fitted voxels,
            labelled by their index, such as ``"3,0"``.
        """
        names = [names] if isinstance(names, str) else names
        inside = self._inside
        return inference_data(self[inside].posterior, inside, names, self.model.coefficient_names)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is, as it is outside the mask."""
    return np.divide(numerator, denominator, np.zeros(np.shape(numerator)), where=denominator != 0)
