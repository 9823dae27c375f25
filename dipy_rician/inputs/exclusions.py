"""Measurements that are left out, as the user gives them and as a fit stores them."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.support import arguments as checked

BY_NUMBER = "For whole volumes by their numbers, give np.isin(range(n_volumes), volumes)."


def check_exclude(exclude: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the data's shape, nonzero where a measurement is to be left out."""
    marks = np.asarray(checked.array("exclude", exclude))
    # A list of volumes to drop, or of weights, must not pass for marks, as [0] or [1] would.
    is_numeric_map = marks.dtype.kind in "fiu" and marks.size > 1 and _zeros_and_ones(marks)
    if marks.dtype != bool and not is_numeric_map:
        raise ValueError(
            "exclude must hold booleans, true for the measurements to leave out, but it is a "
            f"lone number, or has other values than 0 and 1. {BY_NUMBER}"
        )
    try:
        return np.broadcast_to(marks, shape)
    except ValueError:
        raise ValueError(
            f"exclude has shape {marks.shape}, which does not broadcast to the data's {shape}. "
            f"Give the data's shape, or its last axes: {shape[-1:]} for whole volumes"
            + (f", {shape[-2:]} for slices." if len(shape) > 2 else ".")
            + (f" {BY_NUMBER}" if marks.ndim == 1 else "")
        ) from None


def _zeros_and_ones(values: np.ndarray) -> bool:
    return np.count_nonzero(values) == np.count_nonzero(values == 1)


def pack(marks: np.ndarray) -> np.ndarray:
    """Booleans (..., volumes), eight to a byte."""
    return np.packbits(marks, axis=-1)


def unpack(packed: np.ndarray, n_volumes: int) -> np.ndarray:
    return np.unpackbits(packed, axis=-1, count=n_volumes).view(bool)


def count_by_slice(marks: np.ndarray, slices: np.ndarray, n_slices: int) -> np.ndarray:
    """Count booleans of shape (voxels, volumes) in each slice, given the slice of each voxel."""
    rows, volumes = np.nonzero(marks)
    cells = np.bincount(
        slices[rows] * marks.shape[1] + volumes, minlength=n_slices * marks.shape[1]
    )
    return cells.reshape(n_slices, -1)
