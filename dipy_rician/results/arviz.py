"""The draws of a fit, as ArviZ holds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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
    """`drawn` is (voxels `inside`, draws, ...) by name, and `entries` labels some last axes."""
    arviz = _import_arviz()
    if not inside.any():
        raise ValueError("There are no draws to export: no voxel of this slice was fitted.")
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
