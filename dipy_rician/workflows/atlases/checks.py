"""Decide whether an atlas plainly does not fit a scan, and word the reason.

The checks catch only gross faults, so that they accuse no sound atlas. An atlas that is off by a
few millimetres passes them, and shows only in its overlay.
"""

import numpy as np

from dipy_rician.workflows.atlases.anatomy import Anatomy
from dipy_rician.workflows.atlases.atlas import Atlas, Route
from dipy_rician.workflows.atlases.blending import blending_fault
from dipy_rician.workflows.atlases.naming import counting_fault, mirroring_fault
from dipy_rician.workflows.atlases.placement import Placed
from dipy_rician.workflows.atlases.position import position_fault, size_fault, voxel_size_fault
from dipy_rician.workflows.files.images import same_grid
from dipy_rician.workflows.files.placing import has_orientation

# A registered template must correlate with the scan's FA by at least this much. Real scans of 20
# directions had 0.8.
LEAST_SIMILARITY = 0.5
# This is the advice for an atlas that lies in the wrong place, by how it got there.
MISPLACED: dict[Route, str] = {
    "header": "It may be on any grid, but must be in the scan's space and scale. For an atlas in a "
    "template's space, give --template with an FA image in that space.",
    "transform": "Either it is not in the space that its transform starts from, or the pipeline's "
    "registration failed. Give --template with an FA image in the atlas's space.",
    "template": "Either it is not in the space of --template, or the registration failed. Give an "
    "FA image in the atlas's space, and a mask of the whole brain.",
}
OVERRIDE = "If the atlas is right as it is, give --atlas_check false."


def _orientation_fault(atlas: Atlas, placed: Placed, anatomy: Anatomy) -> str | None:
    """Say so if a header does not tell left from right, unless neither does and both are alike."""
    image, series = placed.image, anatomy.series
    if has_orientation(image):
        return None
    is_alike = not has_orientation(series) and same_grid(image, series)
    if is_alike and atlas.route == "header":
        return None
    return (
        "Its header has no orientation, so its left cannot be told from its right. Save it with "
        "the affine of the image that it was drawn on."
    )


def _place_fault(atlas: Atlas, placed: Placed, anatomy: Anatomy) -> str | None:
    """Say why the atlas is in the wrong place or of the wrong size, if it is."""
    if placed.similarity is not None and placed.similarity < LEAST_SIMILARITY:
        fault: str | None = (
            f"After the registration, the template and the scan's FA correlate by only "
            f"{placed.similarity:.2f}."
        )
    else:
        fault = voxel_size_fault(placed, anatomy) if atlas.route == "header" else None
        fault = fault or position_fault(placed, anatomy) or size_fault(placed, anatomy)
    return fault and f"{fault} {MISPLACED[atlas.route]}"


def find_fault(atlas: Atlas, placed: Placed, anatomy: Anatomy) -> str | None:
    """Return why an atlas gives no table and what to do about it, or None if it may give one."""
    fault = _orientation_fault(atlas, placed, anatomy) if atlas.is_checked else None
    if not (fault or placed.labels[anatomy.mask].any()):
        return f"None of its regions lies in the mask. {MISPLACED[atlas.route]}"
    if not atlas.is_checked:
        return None
    fault = (
        fault
        or blending_fault(placed.original, placed.names)
        or counting_fault(np.unique(placed.original).tolist(), placed.names)
        or _place_fault(atlas, placed, anatomy)
    )
    if not fault and has_orientation(anatomy.series):
        fault = mirroring_fault(placed.labels, anatomy.affine, placed.names)
    return fault and f"{fault} {OVERRIDE}"
