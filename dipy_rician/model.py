"""The model that a user holds."""

import functools
import os
from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dipy_rician.fit import RicianBayesFit
from dipy_rician.inputs import options
from dipy_rician.inputs.gradients import read_protocol
from dipy_rician.priors.spatial import SpatialPrior, check_for_order
from dipy_rician.sampling.engines import ENGINES
from dipy_rician.sampling.pipeline import estimate
from dipy_rician.signals import basis
from dipy_rician.signals.noise import MAX_COILS


class RicianBayesModel(ReconstModel):
    """Bayesian diffusion tensor model under the exact Rice noise law.

    It takes the place of ``dipy.reconst.dti.TensorModel``. The method is that of Gasbarra,
    Liu and Railavo.

    Parameters
    ----------
    gtab : GradientTable
        The b-values and directions. Diffusivities come in the inverse unit of the b-values.
    order : {2, 4, 6, 8}, optional
        The order of the diffusivity function.
    regularization : {None, "gaussian", "edge"} or SpatialPrior, optional
        None fits each voxel on its own. "gaussian" is the paper's field prior, and "edge"
        smooths within regions but not across their borders.
    sigma : None, float, array_like or "pooled", optional
        The noise's standard deviation in each real channel. None estimates one a voxel, and
        "pooled" one that is smooth in space. A number or a map is taken as known.
    n_coils : float, optional
        Above 1 the noise is non-central chi, as from a sum of squares. It need not be whole.
    positive : {True, "filter", False}, optional
        True rejects proposals whose diffusivity is not positive. "filter" runs free and keeps
        the positive draws. False has no constraint.
    prior : {"weak", "flat"}, optional
        "flat" is the paper's. It is improper where the signal is under the noise floor.
    diffusivity_scale : float, optional
        The diffusivity that the weak prior is centred on. By default 10⁻³ mm²/s, unless the
        data are far from that, as those of fixed tissue are.
    sampler : {"auto", "augmented", "marginal"}, optional
        Both sample the same posterior. "augmented" is the paper's; "auto" takes the faster.
    block_radius : int, optional
        The radius of the blocks that a field fit updates jointly, 0 for single voxels. By
        default the fastest.
    target_ess : float, optional
        Sample until each voxel has this many effective draws.
    max_sweeps : int, optional
        Give up on a voxel, and flag it, after this many draws. By default it follows from
        `target_ess`.
    n_samples : int, optional
        Draws kept for each voxel. The fit's own maps use every sweep. 0 keeps means and
        standard deviations alone.
    random_seed : int, optional
        The same seed gives the same bits, whatever the threads or the engine.
    num_threads : int, optional
        By default every core that the process may use; -2 is all but one, and so on.
    verbose : bool, optional
        Show a progress bar. By default it shows on a terminal or in a notebook, once a fit
        is slow.
    fit_method, return_S0_hat, min_signal, step : optional
        Accepted so that calls of ``TensorModel`` run unchanged. They have no effect, and a
        robust `fit_method` warns that no outliers are rejected.

    References
    ----------
    Dario Gasbarra, Jia Liu and Juha Railavo, "Data augmentation in Rician noise model and
    Bayesian Diffusion Tensor Imaging".

    Examples
    --------
    >>> fit = RicianBayesModel(gtab).fit(data, mask=mask)  # doctest: +SKIP
    >>> low, high = fit.posterior.interval("fa", prob=0.9)  # doctest: +SKIP
    """

    def __init__(
        self,
        gtab: GradientTable,
        *,
        order: int = 2,
        regularization: str | SpatialPrior | None = None,
        sigma: ArrayLike | str | None = None,
        n_coils: float = 1,
        positive: bool | str = True,
        prior: str = "weak",
        diffusivity_scale: float | None = None,
        sampler: str = "auto",
        block_radius: int | None = None,
        target_ess: float = 400,
        max_sweeps: int | None = None,
        n_samples: int = 100,
        random_seed: int = 0,
        num_threads: int | None = None,
        verbose: bool | None = None,
        fit_method: str | Callable = "WLS",
        return_S0_hat: bool = False,
        min_signal: float | None = None,
        step: int | None = None,
    ) -> None:
        super().__init__(gtab)
        self.order = options.choice("order", order, (2, 4, 6, 8))
        self.regularization = regularization
        self.sigma = options.sigma_option(sigma)
        self.n_coils = options.number("n_coils", n_coils, 1, MAX_COILS)
        self.positive = options.choice("positive", positive, (True, "filter", False))
        self.prior = options.choice("prior", prior, ("weak", "flat"))
        self.diffusivity_scale = options.optional(
            options.number, "diffusivity_scale", diffusivity_scale, 1e-30, 1e30
        )
        self.sampler = options.choice("sampler", sampler, ("auto", "augmented", "marginal"))
        self.block_radius = options.optional(
            options.whole_number, "block_radius", block_radius, 0, 12
        )
        self.target_ess = options.number("target_ess", target_ess, 1, 1e9)
        self.max_sweeps = options.optional(options.whole_number, "max_sweeps", max_sweeps, 1)
        self.n_samples = options.whole_number("n_samples", n_samples, 0)
        self.random_seed = options.whole_number("random_seed", random_seed, 0, 2**64 - 1)
        self.num_threads = options.thread_count(num_threads)
        self.verbose = options.choice("verbose", verbose, (None, True, False))
        options.check_fit_method(fit_method)
        if min_signal is not None and min_signal <= 0:
            raise ValueError(f"min_signal must be above 0, as in TensorModel, not {min_signal}.")
        self.fit_method, self.return_S0_hat = fit_method, return_S0_hat
        self.min_signal, self.step = min_signal, step

        if (spatial := options.spatial_prior(regularization)) is not None:
            check_for_order(spatial, self.order)
        self._protocol = read_protocol(gtab, self.order)
        volumes, unknowns = len(gtab.bvals), basis.n_coefficients(self.order) + 1
        if not isinstance(self.sigma, float | np.ndarray) and volumes <= unknowns:
            raise ValueError(
                f"The {volumes} volumes are used up by the {unknowns} parameters of order "
                f"{self.order}, which leaves none to estimate the noise from. Give sigma as a "
                f"number or a map."
            )

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the entries in ``fit.coefficients``, such as ``"Dxy"``."""
        return basis.coefficient_names(self.order)

    @property
    def design_matrix(self) -> np.ndarray:
        """The design matrix of order 2, as in ``TensorModel``."""
        return dti.design_matrix(self.gtab)

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        checkpoint: str | os.PathLike | None = None,
        engine: str = "threads",
    ) -> RicianBayesFit:
        """Sample the posterior of every voxel.

        Parameters
        ----------
        data : array_like (..., volumes)
            Magnitudes in any unit. Zeros are measurements, NaN and infinities are missing
            ones, and negative values count as 0. It is neither changed nor copied whole.
        mask : array_like, optional
            The voxels to fit, of shape ``data.shape[:-1]``.
        checkpoint : path, optional
            A file to record progress in. If the run is killed, the same call resumes from it
            and gives the same bits. It is kept afterwards.
        engine : {"threads", "dask"}, optional
            "dask" runs chunks of voxels on the current ``distributed`` client, or else on a
            local cluster. A field is one task, and runs here on threads.

        Returns
        -------
        RicianBayesFit

        Warns
        -----
        ConvergenceWarning
            Once, if any voxel did not converge or could not be fitted.
        """
        engine = options.choice("engine", engine, ENGINES)
        make_fit = functools.partial(RicianBayesFit, self)
        return make_fit(*estimate(self, self._protocol, data, mask, checkpoint, engine, make_fit))

    def predict(self, dti_params: np.ndarray, *, S0: ArrayLike = 1.0) -> np.ndarray:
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
