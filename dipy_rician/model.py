"""The model that a user holds."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.findings.finding import Finding, FindingWarning
from dipy_rician.fit import BayesFit, RicianBayesFit
from dipy_rician.inputs.dipy_keywords import (
    asks_for_rejection,
    check_keywords,
    extra_keys,
    warn_of_ignored,
)
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import Scheme, read_scheme
from dipy_rician.inputs.image import as_data, describe_empty
from dipy_rician.noise.provenance import UNTOLD
from dipy_rician.noise.sigma_by_volume import sigma_by_voxel
from dipy_rician.options import (
    OPTIONS,
    Options,
    check_prior,
    read_options,
)
from dipy_rician.plan import Decision
from dipy_rician.priors.spatial import check_for_order
from dipy_rician.results.collector import Collector, require_room
from dipy_rician.results.dipy_extra import dipy_extra
from dipy_rician.results.reducer import Keep
from dipy_rician.sampling.engines import ENGINES
from dipy_rician.sampling.pipeline import Job, run_job, with_its_prior
from dipy_rician.signals import basis
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TensorSignal
from dipy_rician.support.arguments import choice
from dipy_rician.support.declarations import documenting, taking
from dipy_rician.support.wording import brief
from dipy_rician.survey.steps import FEWEST_VOXELS, Surveyed, given_scheme, survey_scan
from dipy_rician.unshrunk.local_prior import with_local_prior
from dipy_rician.verdict.convergence import convergence_message
from dipy_rician.verdict.inspection import Inspection
from dipy_rician.verdict.judge import posterior_findings
from dipy_rician.verdict.noise import processing_finding

FitType = TypeVar("FitType", bound=BayesFit)
ModelType = TypeVar("ModelType", bound=type)
CALLER = 4  # the stack level of whoever makes a model, seen from `BayesModel.__init__`


def with_options(model: ModelType) -> ModelType:
    """Give a model the keywords of `Options`, and the help of those that it says nothing of."""
    model.__init__ = make = taking(OPTIONS, model.__init__)  # type: ignore[misc]
    model.__doc__ = documenting(OPTIONS, make, model.__doc__, lambda t: t.replace(" |", " or"))
    return model


def _worth_a_warning(fit: BayesFit, data: Data) -> list[Finding]:
    """Return what must not wait until the user asks for a verdict."""
    found = [each for each in fit.plan.findings if each.level != "ok" or each.kind == "input"]
    if (processed := processing_finding(fit._estimates.noise)) and processed.level != "ok":
        found.append(processed)
    if len(fit._estimates.parameters) >= FEWEST_VOXELS:
        grave = (e for e in posterior_findings(Inspection(fit, data)) if e.level == "unreliable")
        # The ConvergenceWarning has told of these two.
        found += [each for each in grave if each.kind not in ("not_converged", "unfitted")]
    return found


class BayesModel(ReconstModel, Generic[FitType]):
    """What the models of all signals share. Each option is an attribute, read anew by `fit`."""

    _fit_type: type[FitType]
    _keep = Keep()  # the commands ask for summaries, and seldom for draws
    _agreed: Mapping[str, Decision] | None = None  # What a study decided for all of its scans.
    _provenance = UNTOLD  # What a command has read in the scan's files.
    fit_method: str | Callable
    outliers: str | None

    def __init__(
        self, gtab: GradientTable, signal: SignalModel, args: tuple, keywords: dict[str, Any]
    ) -> None:
        super().__init__(gtab)
        if keywords["num_threads"] is None:
            keywords["num_threads"] = keywords.get("n_jobs")
        options = read_options(keywords, signal)
        vars(self).update(vars(options))
        self.args, self.kwargs = args, {k: v for k, v in keywords.items() if k not in OPTIONS}
        self.extra: dict[str, Any] = {}
        check_keywords(type(self).__name__, options.fit_method, self.kwargs)
        warn_of_ignored(options.fit_method, args, keywords, stacklevel=CALLER)
        if asks_for_rejection(options.fit_method, self.kwargs):
            self.outliers = "reject"
        self.order = signal.terms[0].order
        if options.spatial is not None:
            check_for_order(options.spatial, self.order)
        self._signal, self._table = signal, read_scheme(gtab, signal)
        check_prior(options.prior, self._table)
        given_scheme(options, self._table)  # What the table cannot serve is refused at once.

    def __repr__(self) -> str:
        usual = {name: each.default for name, each in OPTIONS.items()}
        usual |= {"order": 2, "prior": self._signal.default_prior}
        given = {name: brief(getattr(self, name)) for name in ("order", *OPTIONS)}
        parts = [f"<{self._table.n_given} volumes, b up to {self._table.bvals.max():g}>"]
        parts += [f"{name}={text}" for name, text in given.items() if text != brief(usual[name])]
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def _options(self) -> Options:
        return read_options(vars(self), self._signal)

    @property
    def _scheme(self) -> Scheme:
        """The volumes and the runs that the options choose, before any survey."""
        return given_scheme(self._options, self._table)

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
        """Survey the scan, repair what can be repaired, and sample the posterior of every voxel.

        Parameters
        ----------
        data : array_like (..., volumes)
            In any unit. Zeros are measurements, and NaN and infinities are missing ones. Negative
            values count as 0, unless the noise is Gaussian. It is neither changed nor copied whole.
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

        Raises
        ------
        ValueError
            If the scan has a fault that no repair can mend, such as a table in another order than
            the volumes. ``survey=False`` fits it nonetheless.

        Warns
        -----
        ConvergenceWarning
            Once, if any voxel did not converge or could not be fitted.
        UserWarning
            Of each fault that the survey found and left, of whatever makes the verdict unreliable,
            and if the mask is empty, which gives maps of 0.
        """
        engine, image = choice("engine", engine, ENGINES), as_data(data)
        options, surveyed = self._survey(image, mask, exclude, grad_dev)
        if not (inside := surveyed.job.scan.mask).any():
            warnings.warn(f"{describe_empty(inside)} Every map is 0.", stacklevel=2)
        fit = self._sample(options, surveyed.job, engine, checkpoint)
        if message := convergence_message(fit._used, self._signal, fit._estimates, fit._rows):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        for finding in _worth_a_warning(fit, image):
            warnings.warn(finding.message, FindingWarning, stacklevel=2)
        return fit

    def _survey(
        self,
        image: Data,
        mask: ArrayLike | None,
        exclude: ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        voxel_size: tuple[float, ...] = (1, 1, 1),
        **changes: Any,
    ) -> tuple[Options, Surveyed]:
        """Return the options as they are now, with any `changes`, and the survey under them."""
        options = replace(self._options, **changes)
        check_prior(options.prior, self._table)
        options = replace(options, sigma=sigma_by_voxel(options.sigma, self._table, image.shape))
        known = image, mask, exclude, grad_dev
        surveyed = survey_scan(
            options,
            self._table,
            *known,
            agreed=self._agreed,
            voxel_size=voxel_size,
            provenance=self._provenance,
        )
        return options, surveyed

    def _sample(
        self, options: Options, job: Job, engine: str, checkpoint: str | os.PathLike | None
    ) -> FitType:
        require_room(job, self._keep)
        job = with_local_prior(with_its_prior(job), engine)
        collector = Collector(job, self._keep)
        if extras := run_job(job, collector, engine, checkpoint):
            collector.add_field(extras)
        estimates, rows = collector.estimates, collector.row_map()
        if not self._keep.summariser:  # No command reads it, and it is as large as the image.
            keys = extra_keys(options.outliers == "reject", self.kwargs)
            self.extra = dipy_extra(keys, job.scan, estimates, rows)
        return self._fit_type(self, options, job.plan, estimates, rows)


@with_options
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
    *args
        As in ``TensorModel``. They have no effect, and warn.
    **kwargs
        The other keywords of ``TensorModel``, so that its calls run unchanged. They do not change
        the fit, and those that promise something else, such as `weights`, warn. `n_jobs` stands in
        for `num_threads`.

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

    def __init__(self, gtab: GradientTable, *args: Any, order: int = 2, **kwargs: Any) -> None:
        super().__init__(gtab, TensorSignal(order), args, kwargs)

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
