"""The options of a run, checked once for all subjects."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_rician.inputs.dipy_keywords import asks_for_rejection
from dipy_rician.inputs.grad_dev import check_grad_dev
from dipy_rician.inputs.options import OPTION_NAMES
from dipy_rician.model import BayesModel
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.sampling.engines import ENGINES, import_distributed
from dipy_rician.signals import basis
from dipy_rician.support import arguments as checked
from dipy_rician.workflows.messages import warnings_to
from dipy_rician.workflows.pairing import Pattern
from dipy_rician.workflows.prior_choice import PriorChoice, read_prior

MODEL_OPTIONS = ("order", *OPTION_NAMES)
SPATIAL_OPTIONS = tuple(field.name for field in dataclasses.fields(SpatialPrior))[1:]
BVEC_FRAMES = ("voxel", "fsl")
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Request:
    """What is to be done with each subject."""

    model_type: Callable[..., BayesModel]
    model: dict[str, Any]  # its arguments, but for the prior
    prior: PriorChoice
    extra_files: dict[str, Pattern]  # those of sigma, outlier_map and grad_dev that were given
    b0_threshold: float
    bvecs_tol: float
    bvec_frame: str
    npeaks: int | None
    nifti_tensor: bool
    interval: float | None
    engine: str

    @property
    def is_field(self) -> bool:
        return self.model["regularization"] is not None or self.model["sigma"] == "pooled"

    @property
    def leaves_out(self) -> bool:
        """Could any measurement be left out?"""
        robust = asks_for_rejection(self.model["fit_method"], {})
        return robust or self.model["outliers"] is not None or "outlier_map" in self.extra_files

    def make_model(
        self, gtab: GradientTable, voxel_size: Sequence[float], sigma_map: np.ndarray | None
    ) -> BayesModel:
        chosen = {**self.model, "prior": self.prior.for_model}
        spatial = chosen["regularization"]
        if spatial is not None and spatial.voxel_size is None:
            chosen["regularization"] = dataclasses.replace(spatial, voxel_size=voxel_size)
        if sigma_map is not None:
            chosen["sigma"] = sigma_map
        return self.model_type(gtab, **chosen)


def _switch(value: Any) -> Any:
    """DIPY's parser cannot turn a boolean off, so these come as words."""
    return TRUTH.get(value.lower(), value) if isinstance(value, str) else value


def _sigma(value: Any) -> tuple[float | str | None, str | None]:
    """The model's option, or else the path or pattern of a map."""
    if not isinstance(value, str | os.PathLike | int | float | np.number | None):
        raise ValueError("--sigma takes a number, pooled, or the path of a map.")
    if value is None:
        return None, None
    if value == "pooled":
        return "pooled", None
    try:
        return float(str(value)), None
    except ValueError:
        return None, str(value)


def _extra_files(arguments: dict[str, Any], sigma_files: str | None) -> dict[str, Pattern]:
    files = {
        "sigma": sigma_files,
        **{name: arguments[name] for name in ("outlier_map", "grad_dev")},
    }
    given = {name: pattern for name, pattern in files.items() if pattern is not None}
    for name, pattern in given.items():
        # An unset variable of the shell gives an empty name, which would match the whole folder.
        if not isinstance(pattern, Pattern) or not pattern:
            raise ValueError(f"--{name} takes the path of a file, or a pattern in quotes.")
    return given


def _spatial_prior(arguments: dict[str, Any]) -> SpatialPrior | None:
    details = {name: arguments[name] for name in SPATIAL_OPTIONS if arguments.get(name) is not None}
    if arguments.get("regularization") is None:
        if details:
            raise ValueError(f"--{next(iter(details))} needs --regularization gaussian or edge.")
        return None
    if "smooth_s0" in details:
        details["smooth_s0"] = _switch(details["smooth_s0"])
    if "spectrum" in details:
        details["spectrum"] = [None if a == "None" else a for a in details["spectrum"]]
    if len(details.get("voxel_size", "xyz")) != 3:
        raise ValueError("--voxel_size takes three numbers, one for each axis of the image.")
    return SpatialPrior(arguments["regularization"], **details)


def _check_model_options(request: Request) -> None:
    """On a table that supports every model, so that no subject is blamed for an option."""
    shell = basis.quadrature(16)[0]
    bvals = np.repeat([0.0, 1000.0, 2000.0], [1, len(shell), len(shell)])
    gtab = gradient_table(bvals, bvecs=np.r_[np.zeros((1, 3)), shell, shell])
    given = request.prior.for_model
    if isinstance(given, LearnedPrior):
        # The model would refuse another model's prior too, but in the words of the library.
        request = dataclasses.replace(request, prior=request.prior._replace(for_model="learned"))
    with warnings_to(lambda message: None):
        signal = request.make_model(gtab, (1, 1, 1), None)._signal
    if "grad_dev" in request.extra_files:
        check_grad_dev(np.zeros(9), (), signal)
    if isinstance(given, LearnedPrior) and given._signal != signal:
        raise ValueError(
            f"{request.prior.file or 'The prior'} was learned for {given._signal.label}, and "
            f"cannot serve {signal.label}. Give a prior of {signal.label}, or learn one with "
            f"--prior learned or --prior cohort."
        )


def read_request(model_type: Callable[..., BayesModel], arguments: dict[str, Any]) -> Request:
    """From the arguments of a workflow's ``run``. Options that it lacks keep their defaults."""
    model = {name: arguments[name] for name in MODEL_OPTIONS if name in arguments}
    prior = read_prior(model.pop("prior"))
    model["sigma"], sigma_files = _sigma(model["sigma"])
    model["positive"] = _switch(model["positive"])
    model["regularization"] = _spatial_prior(arguments)
    model["verbose"] = model["verbose"] or None
    interval = arguments["interval"]
    if interval is not None and not 0 < interval < 1:
        raise ValueError(f"--interval is a probability between 0 and 1, like 0.9, not {interval}.")
    request = Request(
        model_type=model_type,
        model=model,
        prior=prior,
        extra_files=_extra_files(arguments, sigma_files),
        b0_threshold=checked.number("b0_threshold", arguments["b0_threshold"], 0, np.inf),
        bvecs_tol=checked.number("bvecs_tol", arguments["bvecs_tol"], 0, np.inf),
        bvec_frame=checked.choice("bvec_frame", arguments["bvec_frame"], BVEC_FRAMES),
        npeaks=checked.optional(checked.whole_number, "npeaks", arguments["npeaks"], 1),
        nifti_tensor=bool(arguments.get("nifti_tensor")),
        interval=interval,
        engine=checked.choice("engine", arguments["engine"], ENGINES),
    )
    _check_model_options(request)
    if request.engine == "dask" or arguments["scheduler"]:
        import_distributed()
    return request
