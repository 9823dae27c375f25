"""The frame of a scan's directions: along the image's axes, or in FSL's convention.

FSL negates x where the affine's determinant is positive. Under a negative one the two coincide.
"""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.findings.finding import Finding, reworded
from dipy_rician.findings.text import Reader
from dipy_rician.inputs.frames import image_axes
from dipy_rician.plan import Decision
from dipy_rician.workflows.files.bvals_bvecs import is_mrtrix_table, read_bvecs
from dipy_rician.workflows.files.provenance import beside, made_by_qsiprep, read_sidecars
from dipy_rician.workflows.files.text_tables import read_table
from dipy_rician.workflows.subject.paths import Subject

# The fibres decide between the two frames if they favour one by this many standard errors.
CLEAR_LEAD = 3.5
# How dcm2niix and MRtrix begin a header's description. Both write bvec files in FSL's convention.
FSL_WRITERS = re.compile(rb"TE=[^;]*;Time=|MRtrix version:")


class Frame(NamedTuple):
    decision: Decision  # Its value is "voxel", "fsl", or "scanner" for a four-column table.
    negates_x: bool
    is_open: bool = False  # Whether the fibres may still overrule it.


def _table_agrees(subject: Subject, series: Any, negate_x: bool) -> bool:
    """Tell whether a .b table, in the scanner's frame, has the directions of the bvec file."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        own = read_bvecs(subject.inputs["bvecs"], series.shape[3]) * [-1 if negate_x else 1, 1, 1]
        rows, _ = read_table(subject.inputs["bvecs"].with_suffix(".b"), "")
        crossed = np.cross(rows[:, :3] @ image_axes(series.affine), own)
        return bool(np.abs(crossed[rows[:, 3] > 0]).max() < 0.01)
    return False


def _made_by_qsiprep(subject: Subject, series: Any) -> str | None:
    """Return the evidence, if the dataset's description or the table that QSIPrep adds shows it."""
    if made_by_qsiprep(subject.inputs["dwi"]):
        return "The scan is QSIPrep's, whose directions follow the image's axes."
    if _table_agrees(subject, series, negate_x=False):
        return "The .b table beside the bvec file has the directions along the image's axes."
    return None


def _written_for_fsl(subject: Subject, series: Any) -> str | None:
    """Return the evidence, if the dataset, the sidecar or the header says who wrote the table."""
    if subject.bids:
        return "BIDS asks for that convention."
    if _table_agrees(subject, series, negate_x=True):
        return "The .b table beside the bvec file agrees with that."
    with findings_ignored():  # The fit tells of a damaged one.
        sidecar = read_sidecars([beside(subject.inputs["dwi"], ".json")])
    if "dcm2niix" in str(sidecar.get("ConversionSoftware")).lower():
        return "The sidecar names dcm2niix, which writes them so."
    with contextlib.suppress(KeyError, ValueError, TypeError):  # Other formats have no such field.
        if FSL_WRITERS.match(series.header["descrip"].item()):
            return "The header is that of dcm2niix or MRtrix, which write them so."
    return None


def presumed_frame(subject: Subject, series: Any, asked: str, surveys: bool) -> Frame:
    """Choose the frame by all that is known before the fibres have been seen."""
    differ = bool(np.linalg.det(series.affine[:3, :3]) > 0)
    with contextlib.suppress(ValueError, OSError):  # A faulty table is reported when it is read.
        if is_mrtrix_table(subject.inputs["bvecs"]):
            return Frame(Decision("scanner", "given", "The table has four columns."), False)
    if asked != "auto":
        return Frame(Decision(asked, "given"), differ and asked == "fsl")
    if not differ:
        return Frame(
            Decision("voxel", "default", "Under this affine, FSL's frame is the same."), False
        )
    if not (surveys or subject.bids):
        return Frame(Decision("voxel", "default", "That is DIPY's frame."), False)
    if evidence := _made_by_qsiprep(subject, series):
        return Frame(Decision("voxel", "measured", evidence), False)
    if evidence := _written_for_fsl(subject, series):
        return Frame(Decision("fsl", "measured", evidence), True, surveys)
    return Frame(
        Decision("voxel", "default", "Nothing shows another frame than DIPY's."), False, True
    )


def frame_by_fibres(presumed: Frame, mirror_lead: float) -> Frame:
    """Confirm or overrule an open choice, by the `mirror_lead` of a survey in that frame."""
    if not presumed.is_open or abs(mirror_lead) < CLEAR_LEAD:
        return presumed
    negates_x = presumed.negates_x != (mirror_lead > 0)
    evidence = "Only then do the fibres go on from voxel to voxel."
    return Frame(Decision("fsl" if negates_x else "voxel", "measured", evidence), negates_x)


def about_the_file(found: Finding, frame: Frame, reader: Reader) -> Finding:
    """Turn a finding on the axes of the fitted table into one on those of the user's file."""
    toggled = {"x": "-x", "-x": "x"} if frame.negates_x else {}
    components, *rivals = (
        [toggled.get(each, each) for each in turn]
        for turn in (found.details["components"], *found.details["rivals"])
    )
    name = "fsl" if frame.negates_x else frame.decision.value.replace("fsl", "voxel")
    return reworded(found, reader, components=components, rivals=rivals, frame=name)
