"""The measurements that a fit left out, counted by voxel and by slice."""

from typing import Any, NamedTuple

import numpy as np

from dipy_rician.inputs.exclusions import count_by_slice


class LeftOut(NamedTuple):
    by_voxel: np.ndarray  # counts, for each fitted voxel
    axis: int  # along which the slices were acquired
    volumes: np.ndarray  # The numbers that the counted volumes have in the file.
    by_slice: np.ndarray  # counts, as (slices, volumes)
    voxels: np.ndarray  # how many were fitted in each slice
    excluded: int  # how many of the measurements the user's map marked

    @property
    def shares(self) -> np.ndarray:
        """Of each slice's fitted voxels, as (slices, volumes); 0 where it has none."""
        return self.by_slice / np.maximum(self.voxels, 1)[:, None]

    def rows(self) -> list[list]:
        """Return a table with a row for each slice, and a column for each volume."""
        heads = ["slice", *(f"volume_{i}" for i in self.volumes)]
        return [heads, *([i, *row] for i, row in enumerate(self.shares.round(5).tolist()))]

    @property
    def facts(self) -> dict[str, Any]:
        total = int(self.by_voxel.sum())
        return {
            "measurements": len(self.by_voxel) * self.by_slice.shape[1],
            "left_out": total,
            "excluded": self.excluded,
            "rejected": total - self.excluded,
            "voxels": int(np.count_nonzero(self.by_voxel)),
            "slice_axis": self.axis,
        }


def count_left_out(
    marks: np.ndarray,
    fitted: np.ndarray,
    volumes: np.ndarray,
    exclude: np.ndarray | None,
    axis: int,
) -> LeftOut:
    """Count in these `volumes`, from a row of booleans for each voxel that `fitted` marks."""
    shape, slices = (*fitted.shape, marks.shape[1]), np.nonzero(fitted)[axis]
    excluded = 0 if exclude is None else np.broadcast_to(exclude, shape)[fitted][:, volumes].sum()
    by_slice = count_by_slice(marks := marks[:, volumes], slices, shape[axis])
    voxels = np.bincount(slices, minlength=shape[axis])
    return LeftOut(marks.sum(axis=1), axis, volumes, by_slice, voxels, int(excluded))
