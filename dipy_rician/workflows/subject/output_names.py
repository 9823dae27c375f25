"""Decide from a command's flags which files it writes, and under what names.

As in DIPY's ``--save_metrics``, a metric is a map.
"""

from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.workflows.atlases.atlas import ATLAS_OUTPUTS
from dipy_rician.workflows.files.images import NIFTI_SUFFIX
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.outputs import BOUNDS, UNSHRUNK, Output, outputs_of, split_key

# Given in place of a mask's file, this word has the mask made from the scan.
AUTO = "auto"
# The maps that every command writes beside its model's own.
SHARED_METRICS = (
    *("ga", "mode", "rgb", "evec", "eval", "s0"),
    *("sigma", "cone", "ess", "flags", "dic"),
)
# The outputs that each of these flags adds, as far as the command has them.
ON_REQUEST = {
    "extract_pam_values": ("peaks_dir", "peaks_values", "peaks_indices", "sphere", "qa"),
    "mrtrix": ("mrtrix_tensor", "mrtrix_shm"),
    "save_fit": ("fit",),
}


def default_metrics(signal: SignalModel) -> list[str]:
    """Name the maps that a command writes unless --save_metrics is given."""
    return [*signal.written_maps(), *SHARED_METRICS]


def known_metrics(signal: type[SignalModel]) -> list[str]:
    """Name the maps that --save_metrics takes, apart from their standard deviations."""
    arrays = (key for key, each in signal.arrays().items() if not each.to_mrtrix)
    spatial = () if signal.why_no_fields else ("boundaries",)
    return [*arrays, *signal.scalars(), *SHARED_METRICS, *spatial]


def can_unshrink(signal: type[SignalModel], arguments: dict[str, Any]) -> bool:
    """Tell whether a run keeps draws and writes a scalar map, as unshrunk maps need."""
    metrics = np.ravel(arguments["save_metrics"] or list(signal.scalars()))
    return arguments["n_samples"] != 0 and not signal.scalars().keys().isdisjoint(metrics)


def _chosen_metrics(
    arguments: dict[str, Any], request: Request, outputs: dict[str, Output]
) -> set[str]:
    """Return the keys of the maps to write, with those of their uncertainty."""
    signal, asked = request.signal, arguments["save_metrics"]
    known = known_metrics(type(signal))
    known += [f"{name}_std" for name in known if f"{name}_std" in outputs]
    asked = [asked] if isinstance(asked, str) else asked or []
    # DIPY's help calls the diffusion tensor "tensor" in every command, whatever its flag is called.
    asked = [signal.tensor_file.key if name == "tensor" else name for name in asked]
    if unknown := [name for name in asked if name not in known]:
        raise ValueError(f"--save_metrics has no {unknown[0]!r}. It takes {', '.join(known)}.")
    has_edges = getattr(request.model["regularization"], "kind", None) == "edge"
    if "boundaries" in asked and not has_edges:
        raise ValueError("The map of boundaries needs --regularization edge.")
    chosen = set(asked) or {*default_metrics(signal), *(("boundaries",) if has_edges else ())}
    if request.unshrunk and chosen.isdisjoint(signal.scalars()):
        raise ValueError("--unshrunk is for scalar maps. Add one to --save_metrics, such as fa.")
    # Standard deviations are computed for the default scalar maps and for those that are written.
    # So asking for that of another map adds the map itself.
    unusual = (name for name, each in signal.scalars().items() if each.written != "always")
    chosen |= {name for name in unusual if f"{name}_std" in chosen}
    endings = (
        "std",
        *(BOUNDS if request.interval else ()),
        *(UNSHRUNK if request.unshrunk else ()),
    )
    companions = {f"{name}_{ending}" for name in chosen for ending in endings}
    return chosen | (companions & set(outputs))


def _file_name(key: str, arguments: dict[str, Any], outputs: dict[str, Output]) -> str:
    """Return an output's file name: that of its flag, or else its map's name with an ending."""
    name = str(arguments.get(f"out_{key}") or "")
    default = ATLAS_OUTPUTS[key].default if key in ATLAS_OUTPUTS else outputs[key].name
    if not name and default is None:
        metric, ending = split_key(key)
        return NIFTI_SUFFIX.sub(rf"_{ending}\g<0>", _file_name(metric, arguments, outputs))
    if not name:
        raise ValueError(f"--out_{key} needs the name of a file.")
    if key == "pam" and not name.lower().endswith(".pam5"):
        raise ValueError(f"--out_pam must end in .pam5, but it is {name}.")
    is_image = default is None or NIFTI_SUFFIX.search(default)
    if not is_image or NIFTI_SUFFIX.search(name):
        return name
    if Path(name).suffix:
        raise ValueError(f"--out_{key} must end in .nii or .nii.gz, but it is {name}.")
    return f"{name}.nii"


def output_names(arguments: dict[str, Any], request: Request) -> dict[str, str]:
    """Return the name of each file to write by its key, given the arguments of ``run``."""
    signal = request.model_type.signal_type
    outputs = outputs_of(signal)
    keys = _chosen_metrics(arguments, request, outputs) | {"pam", "report", "record"}
    for flag, own in ON_REQUEST.items():
        if arguments[flag]:
            keys.update(key for key in own if f"out_{key}" in arguments)
    if request.mrtrix:
        keys.update(key for key, each in signal.arrays().items() if each.to_mrtrix)
    if arguments["mask_files"] == AUTO:
        keys.add("mask")
    if request.writes_left_out:
        keys.update(("outlier_counts", "outlier_table"))
    if request.prior.is_learned:
        keys.add("prior")
    needing_draws = sorted(key for key in keys if key.endswith(("cone", *BOUNDS)))
    if request.model["n_samples"] == 0 and needing_draws:
        logger.warning(f"--n_samples 0 keeps no draws, so not written: {', '.join(needing_draws)}.")
        keys.difference_update(needing_draws)
    ordered = [*(key for key in outputs if key in keys), *(ATLAS_OUTPUTS if request.labels else ())]
    return {key: _file_name(key, arguments, outputs) for key in ordered}
