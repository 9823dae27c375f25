"""The export of a fit's draws to ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The name of the last axis of each map that has several numbers in a voxel.
OWN_DIMENSIONS = {"coefficients": ["coefficient"], "evals": ["eigenvalue"], "kt": ["kt_entry"]}


def _import_arviz() -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with pip install arviz.") from error
    return arviz


def inference_data(
    drawn: Mapping[str, np.ndarray], inside: np.ndarray, entries: Mapping[str, tuple[str, ...]]
) -> Any:
    """Return the draws as ArviZ's InferenceData, or as a DataTree from ArviZ 1.0 on.

    `inside` marks the fitted voxels, and has no axes for a fit of a single voxel. `drawn` holds
    each map's draws by name, as (fitted voxels, draws, ...). `entries` holds labels for the last
    axis of some of the maps in `OWN_DIMENSIONS`.
    """
    arviz = _import_arviz()
    if not inside.any():
        raise ValueError("There are no draws to export: no voxel of this slice was fitted.")
    # ArviZ wants (chains, draws, ...), and all draws count as one chain.
    draws = {name: values.swapaxes(0, 1)[None] for name, values in drawn.items()}
    coords = {OWN_DIMENSIONS[name][0]: list(labels) for name, labels in entries.items()}
    if inside.ndim:
        coords["voxel"] = [",".join(map(str, index)) for index in np.argwhere(inside)]
    else:
        draws = {name: values[:, :, 0] for name, values in draws.items()}
    leading = ["voxel"] if inside.ndim else []
    dims = {name: leading + OWN_DIMENSIONS.get(name, []) for name in draws}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": draws}, coords=coords, dims=dims)
