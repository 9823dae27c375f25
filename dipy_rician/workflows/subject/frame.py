"""The frame of a ``bvec`` file, where the user gave none and the files for MRtrix need one."""

import numpy as np

from dipy_rician.checks.gradient_axes import FLIPPED_X, better_turns, turn_scores
from dipy_rician.checks.inspection import Inspection

FRAME_NOTES = {
    "fsl": "The files for MRtrix take the directions to follow FSL's convention, as those of "
    "dcm2niix do. They are mirrored if the directions follow the image's axes, as those of QSIPrep "
    "do: then give --bvec_frame voxel.",
    "voxel": "The image shows that the directions follow its axes, as those of QSIPrep do, and not "
    "FSL's convention. The files for MRtrix take them so, as with --bvec_frame voxel.",
}


def likely_frame(inspection: Inspection) -> str:
    """FSL's, unless the fibres clearly go on better with the directions as they are."""
    scores = turn_scores(inspection)
    # The first turn has the benefit of the doubt, so the two change places.
    order = np.arange(len(scores))
    order[[0, FLIPPED_X]] = FLIPPED_X, 0
    return "voxel" if 0 in order[better_turns(scores[order])] else "fsl"
