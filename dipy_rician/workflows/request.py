"""The options of a run, checked once for all subjects."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_rician.inputs.options import OPTION_NAMES
from dipy_rician.model import RicianBayesModel
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.sampling.engines import ENGINES, import_distributed
from dipy_rician.signals import basis
from dipy_rician.support import arguments as checked
from dipy_rician.workflows.messages import warnings_to

MODEL_OPTIONS = ("order", *OPTION_NAMES)
SPATIAL_OPTIONS = tuple(field.name for field in dataclasses.fields(SpatialPrior))[1:]
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Request:
    """What is to be done with each subject."""

    model: dict[str, Any]  # the arguments of RicianBayesModel
    sigma_files: str | None
    b0_threshold: float
    bvecs_tol: float
    npeaks: int | None
    nifti_tensor: bool
    interval: float | None
    engine: str

    @property
    def is_field(self) -> bool:
        return self.model["regularization"] is not None or self.model["sigma"] == "pooled"

    def make_model(
        self, gtab: GradientTable, voxel_size: Sequence[float], sigma_map: np.ndarray | None
    ) -> RicianBayesModel:
        chosen = dict(self.model)
        prior = chosen["regularization"]
        if prior is not None and prior.voxel_size is None:
            chosen["regularization"] = dataclasses.replace(prior, voxel_size=voxel_size)
        if sigma_map is not None:
            chosen["sigma"] = sigma_map
        return RicianBayesModel(gtab, **chosen)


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


def _spatial_prior(arguments: dict[str, Any]) -> SpatialPrior | None:
    details = {name: arguments[name] for name in SPATIAL_OPTIONS if arguments[name] is not None}
    if arguments["regularization"] is None:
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
    """On a table that supports every order, so that no subject is blamed for an option."""
    directions = np.r_[np.zeros((1, 3)), basis.quadrature(16)[0]]
    gtab = gradient_table(1000.0 * directions.any(axis=1), bvecs=directions)
    with warnings_to(lambda message: None):
        request.make_model(gtab, (1, 1, 1), None)


def read_request(arguments: dict[str, Any]) -> Request:
    """From the arguments of the workflow's ``run``."""
    model = {name: arguments[name] for name in MODEL_OPTIONS}
    model["sigma"], sigma_files = _sigma(model["sigma"])
    model["positive"] = _switch(model["positive"])
    model["regularization"] = _spatial_prior(arguments)
    model["verbose"] = model["verbose"] or None
    interval = arguments["interval"]
    if interval is not None and not 0 < interval < 1:
        raise ValueError(f"--interval is a probability between 0 and 1, like 0.9, not {interval}.")
    request = Request(
        model=model,
        sigma_files=sigma_files,
        b0_threshold=checked.number("b0_threshold", arguments["b0_threshold"], 0, np.inf),
        bvecs_tol=checked.number("bvecs_tol", arguments["bvecs_tol"], 0, np.inf),
        npeaks=checked.optional(checked.whole_number, "npeaks", arguments["npeaks"], 1),
        nifti_tensor=bool(arguments["nifti_tensor"]),
        interval=interval,
        engine=checked.choice("engine", arguments["engine"], ENGINES),
    )
    _check_model_options(request)
    if request.engine == "dask" or arguments["scheduler"]:
        import_distributed()
    return request
