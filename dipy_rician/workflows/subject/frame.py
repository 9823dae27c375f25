"""The frame of a ``bvec`` file, where the user gave none and the files for MRtrix need one."""

from pathlib import Path

import numpy as np

from dipy_rician.checks.gradient_axes import FLIPPED_X, better_turns, turn_scores
from dipy_rician.checks.inspection import Inspection
from dipy_rician.inputs.frames import image_axes
from dipy_rician.workflows.files.text_tables import read_table

FRAME_NOTES = {
    "fsl": "The files for MRtrix take the directions to follow FSL's convention, as those of "
    "dcm2niix do. They are mirrored if the directions follow the image's axes, as those of QSIPrep "
    "do: then give --bvec_frame voxel.",
    "voxel": "The fibres, or a .b table beside the bvec file, show that the directions follow the "
    "image's axes, as those of QSIPrep do, and not FSL's convention. The files for MRtrix take "
    "them so, as with --bvec_frame voxel.",
}


def _table_agrees(inspection: Inspection, path: Path) -> bool:
    """Does a table in the scanner's frame have the fit's directions along the image's axes?"""
    assert inspection.affine is not None
    own = inspection.scheme.gtab.bvecs
    try:
        rows, _ = read_table(path, "")
        rows = rows if inspection.chosen is None else rows[inspection.chosen]
        crossed = np.cross(rows[:, :3] @ image_axes(inspection.affine), own)
    except (OSError, ValueError, IndexError):
        return False
    return bool(np.abs(crossed[inspection.scheme.bvals > 0]).max() < 0.01)


def likely_frame(inspection: Inspection, bvec_path: Path) -> str:
    """FSL's, unless the fibres clearly show otherwise, or else the table that QSIPrep adds."""
    scores = turn_scores(inspection)
    if FLIPPED_X in better_turns(scores):
        return "fsl"
    # The first turn has the benefit of the doubt, so the two change places.
    order = np.arange(len(scores))
    order[[0, FLIPPED_X]] = FLIPPED_X, 0
    shown = 0 in order[better_turns(scores[order])]
    return "voxel" if shown or _table_agrees(inspection, bvec_path.with_suffix(".b")) else "fsl"
