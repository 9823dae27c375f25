"""Which files a run writes, and under what names."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.workflows.files.images import NIFTI_SUFFIX
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.outputs import BOUNDS, OUTPUTS, UNSHRUNK, split_key
from dipy_rician.workflows.subject.summaries import MORE_KURTOSES, SCALARS

AUTO = "auto"  # in place of a mask
TENSORS = ("tensor", "dt_tensor", "dk_tensor")
STDS = tuple(f"{name}_std" for name in (*TENSORS, *SCALARS))
# Of these a command has those that it has an --out_ flag for.
DEFAULT_METRICS = (
    *(*TENSORS, *(name for name in SCALARS if name not in MORE_KURTOSES)),
    *("ga", "mode", "rgb", "evec", "eval", "s0"),
    *("sigma", "cone", "ess", "flags", "dic"),
)
HIGH_ORDER_METRICS = ("shm", "diffusivity_sh", "coefficients")
METRICS = (*DEFAULT_METRICS, *MORE_KURTOSES, *STDS, *HIGH_ORDER_METRICS, "boundaries")
ON_REQUEST = {
    "extract_pam_values": ("peaks_dir", "peaks_values", "peaks_indices", "sphere", "qa"),
    "mrtrix": ("mrtrix_tensor", "mrtrix_dkt", "mrtrix_shm"),
    "save_fit": ("fit",),
    "labels": ("regions",),
}


def _offered(keys: Iterable[str], arguments: dict[str, Any]) -> list[str]:
    return [key for key in keys if f"out_{key}" in arguments]


def can_unshrink(arguments: dict[str, Any]) -> bool:
    """Tell whether a run keeps draws and writes a scalar map, as unshrunk maps need."""
    metrics = np.ravel(arguments["save_metrics"] or list(SCALARS))
    return arguments["n_samples"] != 0 and not SCALARS.keys().isdisjoint(metrics)


def _chosen_metrics(arguments: dict[str, Any], request: Request) -> set[str]:
    asked, known = arguments["save_metrics"], _offered(METRICS, arguments)
    asked = [asked] if isinstance(asked, str) else asked or []
    if "dt_tensor" in known:  # which the help of dipy_fit_dki calls tensor
        asked = ["dt_tensor" if name == "tensor" else name for name in asked]
    if unknown := [name for name in asked if name not in known]:
        raise ValueError(f"--save_metrics has no {unknown[0]!r}. It takes {', '.join(known)}.")
    has_edges = getattr(request.model["regularization"], "kind", None) == "edge"
    if "boundaries" in asked and not has_edges:
        raise ValueError("The map of boundaries needs --regularization edge.")
    chosen = set(asked) or {
        *_offered(DEFAULT_METRICS, arguments),
        *(HIGH_ORDER_METRICS if request.model.get("order", 2) > 2 else ()),
        *(("boundaries",) if has_edges else ()),
    }
    if request.unshrunk and not chosen & set(SCALARS):
        raise ValueError("--unshrunk is for scalar maps. Add one to --save_metrics, such as fa.")
    # The maps that the draws are summarised for follow from these.
    chosen |= {name for name in MORE_KURTOSES if f"{name}_std" in chosen}
    endings = (
        "std",
        *(BOUNDS if request.interval else ()),
        *(UNSHRUNK if request.unshrunk else ()),
    )
    return chosen | {f"{name}_{ending}" for name in chosen for ending in endings} & set(OUTPUTS)


def _file_name(key: str, arguments: dict[str, Any]) -> str:
    name = str(arguments.get(f"out_{key}") or "")
    if not name and OUTPUTS[key].name is None:
        metric, ending = split_key(key)
        return NIFTI_SUFFIX.sub(rf"_{ending}\g<0>", _file_name(metric, arguments))
    if not name:
        raise ValueError(f"--out_{key} needs the name of a file.")
    if key == "pam" and not name.lower().endswith(".pam5"):
        raise ValueError(f"--out_pam must end in .pam5, but it is {name}.")
    if not NIFTI_SUFFIX.search(OUTPUTS[key].name or ".nii") or NIFTI_SUFFIX.search(name):
        return name
    if Path(name).suffix:
        raise ValueError(f"--out_{key} must end in .nii or .nii.gz, but it is {name}.")
    return f"{name}.nii"


def output_names(arguments: dict[str, Any], request: Request) -> dict[str, str]:
    """The files to write, from the arguments of the workflow's ``run``."""
    keys = _chosen_metrics(arguments, request) | {"pam", "report", "record"}
    for flag, own in ON_REQUEST.items():
        if arguments[flag]:
            keys.update(_offered(own, arguments))
    if arguments["mask_files"] == AUTO:
        keys.add("mask")
    if request.writes_left_out:
        keys.update(("outlier_counts", "outlier_table"))
    if request.prior.is_learned:
        keys.add("prior")
    of_draws = sorted(key for key in keys if key.endswith(("cone", *BOUNDS)))
    if request.model["n_samples"] == 0 and of_draws:
        logger.warning(f"--n_samples 0 keeps no draws, so not written: {', '.join(of_draws)}.")
        keys.difference_update(of_draws)
    return {key: _file_name(key, arguments) for key in OUTPUTS if key in keys}
