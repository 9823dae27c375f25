"""The JSON record: what it takes to repeat a run, and how the run went."""

import dataclasses
import importlib.metadata
import json
import platform
from typing import Any

import numpy as np

from dipy_rician import kernels
from dipy_rician.workflows.fitted_subject import FLAGS, Result
from dipy_rician.workflows.request import MODEL_OPTIONS

FORMAT = 1
PACKAGES = ("dipy_rician", "dipy", "numpy", "scipy", "nibabel")


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {**found, "python": platform.python_version()}


def options_used(result: Result) -> dict[str, Any]:
    """By the names of their flags."""
    model, request = result.fit.model, result.request
    used = {name: getattr(model, name) for name in MODEL_OPTIONS}
    if "sigma" in result.subject.inputs:
        used["sigma"] = str(result.subject.inputs["sigma"])
    if model.regularization is not None:
        details = dataclasses.asdict(model.regularization)
        used |= {"regularization": details.pop("kind"), **details}
    own = ("b0_threshold", "bvecs_tol", "npeaks", "nifti_tensor", "interval", "engine")
    return used | {name: getattr(request, name) for name in own}


def record(result: Result) -> str:
    subject, fit = result.subject, result.fit
    means = {name: trace.mean(axis=0) for name, trace in fit.hyperparameters.items()}
    content = {
        "format": FORMAT,
        "versions": versions(),
        "instruction_set": kernels.preferred(),
        "inputs": {key: str(path.absolute()) for key, path in subject.inputs.items()},
        "shape": result.data.shape,
        "options": options_used(result),
        "seconds": round(result.seconds, 2),
        "voxels": result.counts,
        "flag_bits": FLAGS,
        "dic": float(fit.dic.sum()),
        "hyperparameters": {name: np.asarray(mean).tolist() for name, mean in means.items()},
        "warnings": result.warnings,
        "outputs": {key: subject.outputs[key].name for key in result.written},
    }
    return json.dumps(content, indent=2, default=str) + "\n"
