"""Read the atlas of ``--labels`` onto a scan's grid, with the names of its regions."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.regions.table import whole_labels
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.placing import beyond_the_scan, resampled
from dipy_rician.workflows.files.region_names import find_names, read_names


class Atlas(NamedTuple):
    """An atlas that has been resampled to a scan's grid."""

    # Each voxel of the scan has its region's label, or 0.
    labels: np.ndarray
    # The regions' names, by label.
    names: dict[int, str]
    # The volume of each region that lies outside the scan's field of view, in voxels of the scan.
    beyond: dict[int, float]


def read_atlas(path: Path, table: Path | None, series: Any, mask: np.ndarray) -> Atlas:
    """Read an atlas, and give each voxel of the scan the label that its centre falls on.

    The names come from `table`, or if that is None, from the file that `find_names` finds.
    """
    image = images.open_image(path, "Give --labels a NIfTI or MGZ image.")
    shape = images.spatial_shape(image)
    if np.prod(image.shape) != np.prod(shape):
        raise ValueError(
            f"The atlas {path} has shape {image.shape}. Give a 3-D image, with one label per voxel."
        )
    values = images.read_map(image).reshape(shape)
    try:
        labels = whole_labels(resampled(values, image, series))
        outside, voxel_volume = beyond_the_scan(values, image, series)
        indices, counts = np.unique(outside, return_counts=True)
        indices = whole_labels(indices)
    except ValueError as error:
        raise ValueError(f"{path} is no atlas. {error}") from None
    if not labels[mask].any():
        raise ValueError(
            f"No region of the atlas {path} lies in the mask. It may be on any grid, but must be "
            f"in the scan's space: register it to the scan first."
        )
    table = table or find_names(path)
    beyond: dict[int, float] = {}
    for index, count in zip(indices.tolist(), counts.tolist(), strict=True):
        beyond[index] = beyond.get(index, 0) + voxel_volume * count
    return Atlas(labels, read_names(table) if table else {}, beyond)
