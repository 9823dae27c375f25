"""Nearest-neighbour resampling of a mask, a map or an atlas onto a scan's grid.

Throughout, `series` is the nibabel image of the diffusion scan, `image` is that of the map, and
`values` is the map's 3-D array. The two are aligned by their affines alone.
"""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.workflows.files import images

# If an image has the scan's shape, but its header puts less than this share of its nonzero voxels
# inside the scan, the header is taken to be wrong. Half is a judgement: a higher share would
# distrust more headers that are right, and a lower one would crop more masks.
LEAST_INSIDE = 0.5


def has_orientation(image: Any) -> bool:
    """Tell whether the header places the image in space.

    An identity affine does not count, since scripts often save one for want of the real one.
    """
    if hasattr(image.header, "get_sform") and not (
        image.header["sform_code"] or image.header["qform_code"]
    ):
        return False
    return not np.array_equal(image.affine, np.eye(4))


def _to_image(image: Any, series: Any) -> np.ndarray:
    """Return the affine from the scan's voxels to the image's, whatever units the two are in."""
    ratio = images.unit_in_mm(series) / images.unit_in_mm(image, images.unit_in_mm(series))
    return np.linalg.inv(image.affine) @ np.diag([ratio, ratio, ratio, 1]) @ series.affine


def resampled(values: np.ndarray, image: Any, series: Any) -> np.ndarray:
    """Give each voxel of the scan the value that its centre falls on, or 0 outside the image."""
    to_image = np.eye(4) if images.same_grid(image, series) else _to_image(image, series)
    centres = np.moveaxis(np.indices(series.shape[:3]), 0, -1)
    places = np.floor(apply_affine(to_image, centres) + 0.5)
    inside = ((places >= 0) & (places < values.shape)).all(axis=-1)
    placed = np.zeros(series.shape[:3], values.dtype)
    placed[inside] = values[*places[inside].astype(int).T]
    return placed


def beyond_the_scan(values: np.ndarray, image: Any, series: Any) -> tuple[np.ndarray, float]:
    """Return the values of the image's nonzero voxels that lie outside the scan's field of view.

    The second result is the volume of one voxel of the image, in voxels of the scan.
    """
    to_scan = (
        np.eye(4) if images.same_grid(image, series) else np.linalg.inv(_to_image(image, series))
    )
    found = []
    # The coordinates of a fine atlas would take gigabytes at once, so this goes plane by plane.
    for i, plane in enumerate(values):
        voxels = np.argwhere(plane[None])
        voxels[:, 0] = i
        places = np.floor(apply_affine(to_scan, voxels) + 0.5)
        is_outside = ((places < 0) | (places >= series.shape[:3])).any(axis=-1)
        found.append(plane[plane != 0][is_outside])
    return np.concatenate(found), float(abs(np.linalg.det(to_scan)))


def read_placed(path: Path, name: str, series: Any) -> np.ndarray:
    """Read a 3-D image onto the scan's grid. `name`, such as "mask", is for the messages.

    If the image has the scan's shape and a header that cannot be right, the header is ignored, with
    a caution, and the voxels are matched by their indices.
    """
    image = images.open_map(path, name)
    shape, own = series.shape[:3], images.spatial_shape(image)
    if np.prod(image.shape) != np.prod(own):
        raise ValueError(
            f"The {name} {path} has shape {image.shape}. Give a 3-D {name}, such as one of the "
            f"shape {shape} that the image's voxels have."
        )
    values = np.array(images.read_map(image)).reshape(own)
    if images.same_grid(image, series):
        return values
    share_inside = 0.0
    if has_orientation(image) and has_orientation(series):
        placed = resampled(values, image, series)
        # This is the volume of one voxel of the scan, in voxels of the image.
        volume_ratio = abs(np.linalg.det(_to_image(image, series)))
        share_inside = np.count_nonzero(placed) * volume_ratio / max(np.count_nonzero(values), 1)
    if share_inside >= LEAST_INSIDE or (share_inside and own != shape):
        return placed
    if own != shape:
        raise ValueError(
            f"The {name} {path} has shape {image.shape}, but the image's voxels have shape "
            f"{shape}, and by their headers the two do not overlap. Give a {name} in the image's "
            f"space."
        )
    announce(finding("input.off_the_scan", "caution", name=name, path=str(path)))
    return values
