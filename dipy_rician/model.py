"""The model that a user holds."""

import os
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dipy_rician.checks.bend import bend_findings
from dipy_rician.checks.convergence import convergence_message
from dipy_rician.checks.finding import FindingWarning
from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.fit import BayesFit, RicianBayesFit
from dipy_rician.inputs.dipy_keywords import (
    asks_for_rejection,
    check_keywords,
    extra_keys,
    warn_of_ignored,
)
from dipy_rician.inputs.gradients import read_protocol, require_spare_volumes
from dipy_rician.inputs.options import (
    OPTION_NAMES,
    Options,
    check_prior,
    read_options,
)
from dipy_rician.inputs.scan import describe_empty
from dipy_rician.inputs.sigma_by_volume import with_sigma_by_voxel
from dipy_rician.outliers import without_outliers
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.priors.spatial import SpatialPrior, check_for_order
from dipy_rician.results.collector import Collector
from dipy_rician.results.dipy_extra import dipy_extra
from dipy_rician.sampling.engines import ENGINES
from dipy_rician.sampling.pipeline import plan_job, run_job, with_its_prior
from dipy_rician.signals import basis
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TensorSignal
from dipy_rician.support.arguments import array, choice

FitType = TypeVar("FitType", bound=BayesFit)


class BayesModel(ReconstModel, Generic[FitType]):
    """What the models of all signals share. Each option is an attribute, read anew by `fit`."""

    _fit_type: type[FitType]
    fit_method: str | Callable
    outliers: str | None

    def __init__(self, gtab: GradientTable, signal: SignalModel, given: dict[str, Any]) -> None:
        super().__init__(gtab)
        options = read_options(given, signal)
        vars(self).update(vars(options))
        if isinstance(options.sigma, np.ndarray):
            self.sigma = options.sigma.copy()
        self.args, self.kwargs = given["args"], given["kwargs"]
        self.extra: dict[str, Any] = {}
        check_keywords(type(self).__name__, options.fit_method, self.kwargs)
        keywords = self.kwargs | {"step": options.step}
        warn_of_ignored(options.fit_method, self.args, keywords, stacklevel=3)
        if asks_for_rejection(options.fit_method, self.kwargs):
            self.outliers = "reject"
        self.order = signal.terms[0].order
        if options.spatial is not None:
            check_for_order(options.spatial, self.order)
        self._signal, self._protocol = signal, read_protocol(gtab, signal)
        check_prior(options.prior, self._protocol)
        self._checked_prior = options.prior
        if options.known_sigma is None:
            require_spare_volumes(len(gtab.bvals), signal)

    @property
    def _options(self) -> Options:
        return read_options(vars(self), self._signal)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The keywords that make this model again."""
        return {**self._signal.arguments, **{name: getattr(self, name) for name in OPTION_NAMES}}

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the entries in ``fit.coefficients``, such as ``"Dxy"``."""
        return basis.coefficient_names(self.order)

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        exclude: ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        checkpoint: str | os.PathLike | None = None,
        engine: str = "threads",
    ) -> FitType:
        """Sample the posterior of every voxel.

        Parameters
        ----------
        data : array_like (..., volumes)
            Magnitudes in any unit. Zeros are measurements, NaN and infinities are missing
            ones, and negative values count as 0. It is neither changed nor copied whole.
        mask : array_like, optional
            The voxels to fit, of shape ``data.shape[:-1]``.
        exclude : array_like of bool, optional
            Measurements that are known to be bad, and count as missing. It broadcasts to the data,
            so (volumes,) marks whole volumes, and (slices, volumes) slices along the last axis.
        grad_dev : array_like (..., 9), optional
            How each voxel's gradients deviate from the table's, as in FSL and the Human Connectome
            Project: with ``L = grad_dev[voxel].reshape(3, 3).T`` and u = (I + L)g, the direction is
            ``u/|u|`` and the b-value ``b|u|²``. I + L may be given instead. Not above order 2.
        checkpoint : path, optional
            A file to record progress in. If the run is killed, the same call resumes from it
            and gives the same bits. It is kept afterwards.
        engine : {"threads", "dask"}, optional
            "dask" runs chunks of voxels on the current ``distributed`` client, or else on a
            local cluster. A regularised or pooled fit is one task, and runs here on threads.

        Returns
        -------
        RicianBayesFit or RicianKurtosisFit

        Warns
        -----
        ConvergenceWarning
            Once, if any voxel did not converge or could not be fitted.
        UserWarning
            If tensors are fitted to data that need kurtosis, or kurtosis to too high a b-value;
            and if the mask is empty, which gives maps of 0.
        """
        engine, options = choice("engine", engine, ENGINES), self._options
        if options.prior is not self._checked_prior:
            check_prior(options.prior, self._protocol)
        data = array("data", data)
        options = with_sigma_by_voxel(options, self._protocol, data.shape)
        job = plan_job(options, self._protocol, data, mask, exclude, grad_dev)
        job = with_its_prior(without_outliers(job))
        if not job.scan.mask.any():
            warnings.warn(f"{describe_empty(job.scan.mask)} Every map is 0.", stacklevel=2)
        collector = Collector(job)
        if extras := run_job(job, collector.add, engine, checkpoint):
            collector.add_field(extras)
        estimates, rows = collector.estimates, collector.row_map()
        if message := convergence_message(options, self._signal, estimates, rows):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        keys = extra_keys(options.outliers is not None, self.kwargs)
        self.extra = dipy_extra(keys, self._protocol, job.scan, estimates, rows)
        fit = self._fit_type(self, estimates, rows)
        for finding in bend_findings(fit._evidence(job.scan.data)):
            warnings.warn(finding.message, FindingWarning, stacklevel=2)
        return fit


class RicianBayesModel(BayesModel[RicianBayesFit]):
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
        None fits each voxel on its own. "gaussian" is the paper's spatial prior, and "edge"
        smooths within regions but not across their borders.
    sigma : None, float, array_like or "pooled", optional
        The noise's standard deviation in each real channel. None estimates one a voxel, and
        "pooled" one that is smooth in space. A number or a map is taken as known. One for each
        volume, as from DIPY's ``estimate_sigma``, is taken as None, with a warning.
    n_coils : float, optional
        Above 1 the noise is non-central chi, as from a sum of squares. It need not be whole.
    positive : {True, "filter", False}, optional
        True rejects proposals whose diffusivity is not positive. "filter" runs free and keeps
        the positive draws. False has no constraint.
    prior : {"weak", "learned", "flat"} or LearnedPrior, optional
        "weak" matters only near the noise floor. "learned" is learned from the masked voxels, and
        draws noisy ones towards the kinds of tissue that the scan has. In a study, give all
        subjects one `LearnedPrior`. "flat" is the paper's, and chains run off under it where the
        signal is under the noise floor.
    outliers : {None, "reject"}, optional
        "reject" finds bad measurements, such as slices that motion has darkened, and fits without
        them. ``fit.outliers`` marks them.
    diffusivity_scale : float, optional
        The diffusivity that the weak prior is centred on, and that learning starts from. By
        default 10⁻³ mm²/s, unless the data are far from that, as those of fixed tissue are. A
        `LearnedPrior` brings its own. ``fit.diffusivity_scale`` shows the one that was used.
    sampler : {"auto", "augmented", "marginal"}, optional
        Both sample the same posterior. "augmented" is the paper's, with one more step for σ.
        "auto" is "marginal", which has been the faster in every case measured.
    block_radius : int, optional
        The radius of the blocks that a regularised fit updates jointly, 0 for single voxels. By
        default 0, which has been the fastest.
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
        By default ``OMP_NUM_THREADS``, or else every core that the process may use; -2 is all
        but one, and so on.
    verbose : bool, optional
        Show a progress bar. By default it shows on a terminal or in a notebook, once a fit
        is slow.
    fit_method, return_S0_hat, min_signal, step, *args, **kwargs : optional
        Accepted so that calls of ``TensorModel`` run unchanged. A robust `fit_method`, such as
        "RESTORE", sets ``outliers="reject"``. The rest do not change the fit, and those that
        promise something else, such as `weights`, warn.

    Attributes
    ----------
    extra : dict
        Of the last fit, with the data's shape: ``"leverages"`` if `return_leverages` is set, and
        if outliers are rejected ``"robust"``, which marks the measurements that were used.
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

    _fit_type = RicianBayesFit

    def __init__(
        self,
        gtab: GradientTable,
        *args: Any,
        order: int = 2,
        regularization: str | SpatialPrior | None = None,
        sigma: ArrayLike | str | None = None,
        n_coils: float = 1,
        positive: bool | str = True,
        prior: str | LearnedPrior = "weak",
        outliers: str | None = None,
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
        **kwargs: Any,
    ) -> None:
        super().__init__(gtab, TensorSignal(order), locals())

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
