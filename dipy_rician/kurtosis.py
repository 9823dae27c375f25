"""The kurtosis model that a user holds, and its fit."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dki, dki_micro
from dipy.reconst.weights_method import weights_method_wls_m_est
from numpy.typing import ArrayLike

from dipy_rician.fit import BayesFit
from dipy_rician.inputs.dipy_keywords import asks_for_rejection, warn_of_ignored
from dipy_rician.model import BayesModel, with_options
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.signals.kurtosis import KurtosisSignal
from dipy_rician.signals.kurtosis_maps import KT_NAMES, KurtosisParameters


def _in_any_unit(method: Callable) -> Callable:
    """DIPY's map is 0 if an eigenvalue is under 2·10⁻⁷, as all are for b in s/m²."""

    def scaled(fit: BayesFit, *args: Any, **kwargs: Any) -> np.ndarray:
        params = fit.model_params.copy()
        params[..., :3] *= max(fit._scheme.unit, 1)
        return method(dki.DiffusionKurtosisFit(fit.model, params), *args, **kwargs)

    functools.update_wrapper(scaled, method)
    scaled.__doc__ = f"As ``DiffusionKurtosisFit.{method.__name__}``, for b-values in any unit."
    return scaled


class RicianKurtosisFit(BayesFit, KurtosisParameters, dki.DiffusionKurtosisFit):
    """The posterior of a `RicianKurtosisModel`, which makes it.

    The maps of ``DiffusionKurtosisFit`` are DIPY's own functions of `model_params`, which holds
    the posterior means of D and of MD² W. The rest is as in `RicianBayesFit`, and `posterior` also
    knows ``"mk"``, ``"ak"``, ``"rk"``, ``"mkt"``, ``"rtk"``, ``"kfa"``, ``"kt"`` and ``"awf"``.
    """

    _arviz_names = (*BayesFit._arviz_names, "mk", "kt")

    mk = _in_any_unit(dki.DiffusionKurtosisFit.mk)
    ak = _in_any_unit(dki.DiffusionKurtosisFit.ak)
    rk = _in_any_unit(dki.DiffusionKurtosisFit.rk)
    rtk = _in_any_unit(dki.DiffusionKurtosisFit.rtk)
    akc = _in_any_unit(dki.DiffusionKurtosisFit.akc)
    kmax = _in_any_unit(dki.DiffusionKurtosisFit.kmax)

    @property
    def _entry_names(self) -> dict[str, tuple[str, ...]]:
        return {**super()._entry_names, "kt": KT_NAMES}

    def microstructure(self) -> dki_micro.KurtosisMicrostructuralFit:
        """Apply DIPY's model of white matter, with water inside and outside aligned axons.

        Returns
        -------
        dipy.reconst.dki_micro.KurtosisMicrostructuralFit
            With `awf`, `tortuosity`, `axonal_diffusivity` and the like. Its maps are 0 where no
            voxel was fitted, whose zeros DIPY's own functions cannot take.
        """
        params, awf = np.array(self.model_params), self.awf
        tensors = dki_micro.diffusion_components(params, awf=awf, mask=np.asarray(awf > 0))
        params = np.concatenate([params, awf[..., None], *tensors], axis=-1)
        return dki_micro.KurtosisMicrostructuralFit(self.model, params)

    def predict(
        self, gtab: GradientTable, S0: ArrayLike | None = 1.0, step: int | None = None
    ) -> np.ndarray:
        """Predict the noise-free signal.

        Parameters
        ----------
        gtab : GradientTable
            The volumes to predict, with b-values in the unit of the model's.
        S0 : float, array_like or None, optional
            The signal at b=0. It is 1 by default, as in DIPY. None takes ``S0_hat``.
        step : int, optional
            Unused.

        Returns
        -------
        ndarray (..., volumes)
        """
        return super().predict(gtab, S0=S0)


@with_options
class RicianKurtosisModel(BayesModel[RicianKurtosisFit]):
    """Bayesian diffusion kurtosis model under the exact Rice noise law.

    It takes the place of ``dipy.reconst.dki.DiffusionKurtosisModel``. Its prior is learned from the
    masked voxels, so fit a whole scan in one call, and give all subjects of a study one prior.

    Parameters
    ----------
    gtab : GradientTable
        It needs three b-values, such as 0, 1000 and 2000 s/mm², and 15 directions.
    prior : str or LearnedPrior, optional
        "learned" is learned from the masked voxels. "weak" and "flat" are for comparison: in noisy
        data they give too low a kurtosis.
    regularization : None
        Anything else is refused, as is ``sigma="pooled"``: neither works with a learned prior.
    *args
        As in ``DiffusionKurtosisModel``. They have no effect, and warn.
    **kwargs
        The other keywords of ``DiffusionKurtosisModel``, so that its calls run unchanged. As in
        `RicianBayesModel`, some warn, and some fill ``extra``.

    References
    ----------
    Jens H. Jensen, Joseph A. Helpern, Anita Ramani, Hanzhang Lu and Kyle Kaczynski, "Diffusional
    kurtosis imaging", Magnetic Resonance in Medicine 53 (2005).

    Examples
    --------
    >>> fit = RicianKurtosisModel(gtab).fit(data, mask=mask)  # doctest: +SKIP
    >>> mk, (low, high) = fit.mk(), fit.posterior.interval("mk")  # doctest: +SKIP
    """

    _fit_type = RicianKurtosisFit
    # What DIPY's model says of its own method. Ours is none of these kinds.
    common_fit_method = convexity_constraint = is_multi_method = is_iter_method = weights = False

    def __init__(
        self,
        gtab: GradientTable,
        *args: Any,
        prior: str | LearnedPrior = KurtosisSignal.default_prior,
        **kwargs: Any,
    ) -> None:
        super().__init__(gtab, KurtosisSignal(), args, {"prior": prior, **kwargs})
        self.cvxpy_solver = kwargs.get("cvxpy_solver")
        self.convexity_level = kwargs.get("convexity_level", "full")

    @functools.cached_property
    def design_matrix(self) -> np.ndarray:
        """The design matrix, as in ``DiffusionKurtosisModel``."""
        return dki.design_matrix(self.gtab)

    @functools.cached_property
    def inverse_design_matrix(self) -> np.ndarray:
        """The pseudo-inverse of `design_matrix`."""
        return np.linalg.pinv(self.design_matrix)

    @property
    def min_diffusivity(self) -> float:
        """The bound that DIPY raises eigenvalues to. Ours are positive without it."""
        return 1e-6 / -self.design_matrix.min()

    def multi_fit(
        self, data: ArrayLike, mask: ArrayLike | None = None, **kwargs: Any
    ) -> tuple[RicianKurtosisFit, dict[str, Any]]:
        """Fit, as DIPY's method of this name is called.

        Parameters
        ----------
        data, mask : array_like
            As in `fit`.
        **kwargs
            As the model's.

        Returns
        -------
        fit : RicianKurtosisFit
        extra : dict
        """
        return self._fit_with(kwargs, data, mask)

    def iterative_fit(
        self, data_thres: ArrayLike, *, mask: ArrayLike | None = None, **kwargs: Any
    ) -> tuple[RicianKurtosisFit, dict[str, Any]]:
        """As `multi_fit`, but outliers are rejected.

        Parameters
        ----------
        data_thres, mask : array_like
            As in `fit`.
        **kwargs
            As the model's.

        Returns
        -------
        fit : RicianKurtosisFit
        extra : dict
        """
        keywords = {"weights_method": weights_method_wls_m_est} | kwargs
        return self._fit_with(keywords, data_thres, mask)

    def _fit_with(
        self, keywords: dict[str, Any], data: ArrayLike, mask: ArrayLike | None
    ) -> tuple[RicianKurtosisFit, dict[str, Any]]:
        warn_of_ignored("WLS", (), keywords, stacklevel=3)
        model = copy.copy(self)
        model.kwargs = self.kwargs | keywords
        if asks_for_rejection(self.fit_method, keywords):
            model.outliers = "reject"
        fit = model.fit(data, mask)
        fit.model = self
        return fit, model.extra

    def predict(self, dki_params: np.ndarray, S0: ArrayLike = 1.0) -> np.ndarray:
        """Predict the signal, as ``DiffusionKurtosisModel.predict`` does.

        Parameters
        ----------
        dki_params : ndarray (..., 27)
            As in ``fit.model_params``.
        S0 : float or array_like, optional
            The signal at b=0.

        Returns
        -------
        ndarray (..., volumes)
        """
        return dki.dki_prediction(dki_params, self.gtab, S0=S0)
