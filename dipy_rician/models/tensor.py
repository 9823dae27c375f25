"""The diffusion tensor model that users fit, its class of fits, and its command.

Its signal model is in signals/tensor.py, and what it shares with other models is in model.py.
"""

from __future__ import annotations

import numpy as np
from dipy.reconst import dti
from numpy.typing import ArrayLike

from dipy_rician.fit import BayesFit
from dipy_rician.model import BayesModel, register
from dipy_rician.signals.registry import Command
from dipy_rician.signals.tensor import TensorSignal


class RicianBayesFit(BayesFit):
    """The result of ``RicianBayesModel.fit``: the posterior of a tensor in each voxel.

    The maps of ``TensorFit`` are those of the posterior-mean tensor, and above order 2 of its
    projection on order 2. Every map is 0 outside the mask. A fit slices like an array of its
    voxels, as in ``fit[10:20, :, 3]`` or ``fit[mask]``.
    """


@register
class RicianBayesModel(BayesModel[RicianBayesFit]):
    """Bayesian estimation of diffusion tensors under the exact Rice noise model.

    It takes the place of ``dipy.reconst.dti.TensorModel``. The method is that of Gasbarra,
    Liu and Railavo.

    Parameters
    ----------
    gtab : GradientTable
        The b-values and directions. Diffusivities come in the inverse unit of the b-values.
    order : {2, 4, 6, 8}, optional
        The order of the diffusivity function.
    *args
        As in ``TensorModel``. They have no effect, and warn.
    **kwargs
        The other keywords of ``TensorModel``, so that its calls run unchanged. They do not change
        the fit, and those that a user would expect to, such as `weights`, give a warning. `n_jobs`
        is taken as `num_threads`.

    Attributes
    ----------
    extra : dict
        Arrays of the data's shape from the last fit, as in DIPY. It has ``"leverages"`` if
        `return_leverages` is set. If outliers are rejected it has ``"robust"``, which marks the
        measurements that were used.
    args, kwargs
        The arguments that only DIPY's model has a use for.

    References
    ----------
    Dario Gasbarra, Jia Liu and Juha Railavo, "Data augmentation in Rician noise model and
    Bayesian Diffusion Tensor Imaging".

    Examples
    --------
    >>> fit = RicianBayesModel(gtab).fit(data, mask=mask)  # doctest: +SKIP
    >>> low, high = fit.posterior.interval("fa", prob=0.9)  # doctest: +SKIP
    """

    signal_type = TensorSignal
    fit_type = RicianBayesFit
    command = Command(
        "dipy_fit_rician",
        "tensor",
        replaces="dipy_fit_dti",
        positional=(
            *("fit_method", "b0_threshold", "bvecs_tol", "npeaks", "sigma", "save_metrics"),
            *("nifti_tensor", "extract_pam_values", "out_dir"),
        ),
        defaults={"nifti_tensor": True},
    )

    @property
    def design_matrix(self) -> np.ndarray:
        """The design matrix of order 2, as in ``TensorModel``."""
        return dti.design_matrix(self.gtab)

    def predict(self, dti_params: np.ndarray, S0: ArrayLike = 1.0) -> np.ndarray:
        """Predict the signal of second-order tensors, as ``TensorModel.predict`` does.

        Parameters
        ----------
        dti_params : ndarray (..., 12)
            Eigenvalues and eigenvectors, as in ``fit.model_params``.
        S0 : float or array_like, optional
            The signal at b=0.

        Returns
        -------
        ndarray (..., volumes)
        """
        return dti.tensor_prediction(dti_params, self.gtab, S0)
