"""Masks of the measurements to leave out: the user's `exclude`, and the bits that a fit keeps.

A fit packs them eight to a byte along the axis of the volumes, to save memory.
"""

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.support import arguments as checked

BY_NUMBER = "For whole volumes by their numbers, give np.isin(range(n_volumes), volumes)."


def check_exclude(exclude: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Check `exclude`, and broadcast it to the data's shape without copying it.

    The result is nonzero where a measurement is to be left out.
    """
    marks = np.asarray(checked.array("exclude", exclude))
    # Numbers are accepted only if all are 0 or 1, which rules out weights and lists of volumes. A
    # single number is refused too, since [0] or [1] more likely names a volume.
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


def pack_marks(marks: np.ndarray) -> np.ndarray:
    """Pack booleans of shape (..., volumes) into bytes, eight volumes to a byte."""
    return np.packbits(marks, axis=-1)


def unpack_marks(packed: np.ndarray, n_volumes: int) -> np.ndarray:
    """Return the booleans of shape (..., volumes) that `pack_marks` was given."""
    return np.unpackbits(packed, axis=-1, count=n_volumes).view(bool)


def count_by_slice(marks: np.ndarray, slices: np.ndarray, n_slices: int) -> np.ndarray:
    """Count the marked measurements in each slice of each volume, as (slices, volumes).

    `marks` holds booleans of shape (voxels, volumes), and `slices` the slice of each voxel.
    """
    rows, volumes = np.nonzero(marks)
    cells = np.bincount(
        slices[rows] * marks.shape[1] + volumes, minlength=n_slices * marks.shape[1]
    )
    return cells.reshape(n_slices, -1)
