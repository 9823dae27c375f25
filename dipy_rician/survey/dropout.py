"""Leaves out the measurements that motion has corrupted, and reports where they were.

The search itself is in outliers/.
"""

import numpy as np

from dipy_rician.findings.finding import Finding, Level, finding, level_of
from dipy_rician.inputs.exclusions import count_by_slice, unpack_marks
from dipy_rician.inputs.scan import Scan
from dipy_rician.support.significance import FEWEST_FOR_MEAN
from dipy_rician.survey.outliers.search import Outliers, find_outliers
from dipy_rician.survey.state import Survey

# Dropout that stays in the data always earns a caution, and makes the fit unreliable from this
# share of all measurements. Both are rules of thumb.
DROPOUT_LIMITS = (0.0, 0.05)
# If more than this share of the measurements is left out, what remains may be corrupted too.
TOO_MUCH = 0.25
# A message names only slices that have this share of the largest slice's voxels. In the small ones
# at the ends of the brain, a few outliers would pass for a corrupted slice.
SMALLEST_SLICE = 0.1
# If a volume is corrupted in this share of the mask, the message names it instead of its slices.
WHOLE_VOLUME = 0.8


def _findings(scan: Scan, found: Outliers, applied: bool) -> list[Finding]:
    """Report the volumes and slices that are mostly outliers, or else the outliers' share alone.

    `applied` tells whether the outliers were left out of the fit.
    """
    rows, axis = np.flatnonzero(found.packed.any(axis=1)), found.axis
    if not len(rows):
        return []
    slices = np.zeros_like(scan.voxels)
    if axis is not None:
        slices = np.unravel_index(scan.voxels, scan.mask.shape)[axis]
    sizes = np.bincount(slices)
    # `counts` and `hit` have the shape (slices, volumes).
    counts = count_by_slice(
        unpack_marks(found.packed[rows], scan.scheme.n_given), slices[rows], len(sizes)
    )
    share = counts.sum() / (len(scan.voxels) * len(scan.scheme.bvals))
    large = sizes >= max(FEWEST_FOR_MEAN, SMALLEST_SLICE * sizes.max())
    hit = large[:, None] & (counts > sizes[:, None] / 2)
    whole = np.maximum(sizes @ hit, counts.sum(axis=0)) > WHOLE_VOLUME * sizes.sum()
    hit[:, whole] = False
    level: Level = level_of(share, DROPOUT_LIMITS)
    if applied:
        level = "ok" if share < TOO_MUCH else "caution"
    facts, findings = {"share": share, "left_out": applied}, []
    if whole.any():
        volumes = np.flatnonzero(whole)
        has_b0 = np.isin(scan.scheme.volumes[scan.scheme.bvals == 0], volumes).any()
        findings.append(finding("dropout.volumes", level, **facts, volumes=volumes, has_b0=has_b0))
    if hit.any():
        named = np.flatnonzero(hit.any(axis=1))
        places = {"axis": axis, "slices": named, "volumes": np.flatnonzero(hit.any(axis=0))}
        in_slices = [np.flatnonzero(hit[i]) for i in named]
        findings.append(
            finding("dropout.slices", level, **facts, **places, volumes_by_slice=in_slices)
        )
    if not findings and (applied or found.is_widespread):
        findings.append(finding("dropout.scattered", level, **facts, axis=axis))
    return findings


def leave_out_outliers(survey: Survey) -> None:
    """Leave out corrupted slices and patches, or every outlier if that is asked for or needed."""
    view, options = survey.view, survey.options
    asked = survey.repairing and options.outliers == "reject"
    found = find_outliers(view, survey.measured_scale(view), options.noise_model, asked)
    applied = survey.rejects
    if found.packed.any():
        survey.change(lambda scan: scan.without(view.voxels, found.packed), applied=applied)
    survey.findings += _findings(view, found, applied)
    if found.is_widespread:
        survey.decide("outliers", "reject", "Outliers are common, so each measurement was judged.")
    else:
        any_found = "Some" if found.packed.any() else "No"
        survey.decide("outliers", "auto", f"{any_found} slices or patches are out of line.")
