"""The measurements that a fit left out, counted by voxel and by slice."""

from typing import Any, NamedTuple

import numpy as np

from dipy_rician.inputs.exclusions import count_by_slice


class LeftOut(NamedTuple):
    """The counts of a fit's measurements that were left out as outliers."""

    # Each fitted voxel lost this many measurements.
    by_voxel: np.ndarray
    # The slices were acquired along this axis of the image.
    axis: int
    # The volumes that are counted have these indices in the file.
    volumes: np.ndarray
    # This many voxels were left out of each slice of each volume, as (slices, volumes).
    by_slice: np.ndarray
    # This many voxels were fitted in each slice.
    voxels: np.ndarray
    # An outlier map marked this many of the measurements. The fit itself rejected the others.
    excluded: int

    @property
    def shares(self) -> np.ndarray:
        """The share of each slice's fitted voxels that was left out, as (slices, volumes)."""
        return self.by_slice / np.maximum(self.voxels, 1)[:, None]

    def rows(self) -> list[list]:
        """Return a table with a row for each slice, and a column for each volume."""
        heads = ["slice", *(f"volume_{i}" for i in self.volumes)]
        return [heads, *([i, *row] for i, row in enumerate(self.shares.round(5).tolist()))]

    @property
    def facts(self) -> dict[str, Any]:
        """The totals, for the record's entry "outliers"."""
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
    """Count the measurements that were left out of the given `volumes`.

    `marks` is True for each such measurement, and has a row for each voxel of the mask `fitted`.
    `exclude` holds the marks of an outlier map, and `axis` is the slice axis.
    """
    shape, slices = (*fitted.shape, marks.shape[1]), np.nonzero(fitted)[axis]
    excluded = 0 if exclude is None else np.broadcast_to(exclude, shape)[fitted][:, volumes].sum()
    marks = marks[:, volumes]
    by_slice = count_by_slice(marks, slices, shape[axis])
    voxels = np.bincount(slices, minlength=shape[axis])
    return LeftOut(marks.sum(axis=1), axis, volumes, by_slice, voxels, int(excluded))
