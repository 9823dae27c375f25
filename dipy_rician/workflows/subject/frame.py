"""Decide whether a bvec file's directions lie along the image's axes, or follow FSL.

FSL's convention negates x if the affine's determinant is positive. Otherwise the two frames are the
same. `presumed_frame` chooses one from the files alone. The survey then measures under which frame
the fibres are more continuous, and `frame_by_fibres` lets that overrule a provisional choice.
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
from dipy_rician.workflows.files.text_tables import read_numbers
from dipy_rician.workflows.subject.paths import Subject

# The fibres decide between the two frames if they favour one by this many standard errors. It is a
# judgement: a lower value lets chance overrule a sidecar, and a higher one leaves more small images
# to the presumed frame.
DECISIVE_ADVANTAGE = 3.5
# Two tables agree if no component of the cross product of their directions reaches this. That
# allows about half a degree, for rounding.
PARALLEL_TOLERANCE = 0.01
# dcm2niix and MRtrix begin a header's description like this. Both follow FSL's convention.
FSL_WRITERS = re.compile(rb"TE=[^;]*;Time=|MRtrix version:")


class Frame(NamedTuple):
    """The frame that a subject's directions are taken to be in."""

    # Its value is "voxel", "fsl", or "scanner" for a four-column table.
    decision: Decision
    # Whether x must be negated to bring the file's directions onto the image's axes.
    negates_x: bool = False
    # Whether the fibres may still overrule this choice.
    is_provisional: bool = False
    # Whether the files state the frame, as QSIPrep's do.
    is_stated: bool = False


def _table_agrees(subject: Subject, series: Any, negate_x: bool) -> bool:
    """Tell whether an MRtrix .b table beside the bvec file has the same directions as that file.

    The .b table is in the scanner's frame, so it shows whether the bvec file needs `negate_x`.
    """
    with contextlib.suppress(OSError, ValueError, IndexError):
        own = read_bvecs(subject.inputs["bvecs"], series.shape[3]) * [-1 if negate_x else 1, 1, 1]
        rows, _ = read_numbers(subject.inputs["bvecs"].with_suffix(".b"), "")
        directions, bvals = rows[:, :3], rows[:, 3]
        crossed = np.cross(directions @ image_axes(series.affine), own)
        return bool(np.abs(crossed[bvals > 0]).max() < PARALLEL_TOLERANCE)
    return False


def _evidence_for_voxel(subject: Subject, series: Any) -> str | None:
    """Return a sentence of evidence that the directions lie along the image's axes, or None."""
    if made_by_qsiprep(subject.inputs["dwi"]):
        return "The scan is QSIPrep's, whose directions follow the image's axes."
    if _table_agrees(subject, series, negate_x=False):
        return "The .b table beside the bvec file has the directions along the image's axes."
    return None


def _evidence_for_fsl(subject: Subject, series: Any) -> str | None:
    """Return a sentence of evidence that the directions follow FSL's convention, or None."""
    if subject.bids:
        return "BIDS asks for that convention."
    if _table_agrees(subject, series, negate_x=True):
        return "The .b table beside the bvec file agrees with that."
    with findings_ignored():  # A damaged sidecar is reported when its provenance is read.
        sidecar = read_sidecars([beside(subject.inputs["dwi"], ".json")])
    if "dcm2niix" in str(sidecar.get("ConversionSoftware")).lower():
        return "The sidecar names dcm2niix, which writes them so."
    with contextlib.suppress(KeyError, ValueError, TypeError):  # Other formats have no such field.
        if FSL_WRITERS.match(series.header["descrip"].item()):
            return "The header is that of dcm2niix or MRtrix, which write them so."
    return None


def presumed_frame(subject: Subject, series: Any, asked: str, surveys: bool) -> Frame:
    """Choose the frame from the files, before any fit.

    `asked` is the value of ``--bvec_frame``, and `surveys` that of ``--survey``.
    """
    frames_differ = bool(np.linalg.det(series.affine[:3, :3]) > 0)
    with contextlib.suppress(ValueError, OSError):  # A faulty table is reported when it is read.
        if is_mrtrix_table(subject.inputs["bvecs"]):
            return Frame(Decision("scanner", "given", "The table has four columns."))
    if asked != "auto":
        return Frame(Decision(asked, "given"), negates_x=frames_differ and asked == "fsl")
    if not frames_differ:
        return Frame(Decision("voxel", "default", "Under this affine, FSL's frame is the same."))
    if not (surveys or subject.bids):
        return Frame(Decision("voxel", "default", "That is DIPY's frame."))
    if evidence := _evidence_for_voxel(subject, series):
        return Frame(Decision("voxel", "measured", evidence), is_stated=True)
    if evidence := _evidence_for_fsl(subject, series):
        return Frame(Decision("fsl", "measured", evidence), negates_x=True, is_provisional=surveys)
    default = Decision("voxel", "default", "Nothing shows another frame than DIPY's.")
    return Frame(default, is_provisional=True)


def frame_by_fibres(presumed: Frame, mirror_lead: float) -> Frame:
    """Confirm or overrule a provisional frame, by the continuity of the fibres.

    `mirror_lead` comes from a survey in the presumed frame. It says by how many standard errors the
    fibres are more continuous with x negated, and is negative if they are less so.
    """
    if not presumed.is_provisional or abs(mirror_lead) < DECISIVE_ADVANTAGE:
        return presumed
    negates_x = presumed.negates_x != (mirror_lead > 0)
    evidence = "Only then are the fibres continuous from voxel to voxel."
    return Frame(Decision("fsl" if negates_x else "voxel", "measured", evidence), negates_x)


def is_outweighed(found: Finding, frame: Frame) -> bool:
    """Tell whether a finding of wrong gradient axes is weaker than what the files state.

    A truly wrong table leaves one permutation clearly the best in a brain. Several ties come also
    from directions that merely vary smoothly.
    """
    return found.cause == "turned" and frame.is_stated and bool(found.details["rivals"])


def in_terms_of_the_file(found: Finding, frame: Frame, reader: Reader) -> Finding:
    """Restate a finding of permuted or flipped gradient axes for the user's bvec file.

    The survey saw the table after any negation of x, so that negation is undone in the advice.
    """
    toggled = {"x": "-x", "-x": "x"} if frame.negates_x else {}
    components, *rivals = (
        [toggled.get(each, each) for each in permutation]
        for permutation in (found.details["components"], *found.details["rivals"])
    )
    # Where FSL's convention negates nothing, it is the voxel frame.
    name = "fsl" if frame.negates_x else frame.decision.value.replace("fsl", "voxel")
    return reworded(found, reader, components=components, rivals=rivals, frame=name)
