"""Leaving out the measurements that motion has corrupted, and telling where they were."""

import numpy as np

from dipy_rician.findings.finding import Finding, Level, finding, level_of
from dipy_rician.inputs.exclusions import count_by_slice, unpack
from dipy_rician.inputs.scan import Scan
from dipy_rician.sampling.engines import count_threads
from dipy_rician.survey.outliers.search import Outliers, find_outliers
from dipy_rician.survey.state import Survey

# Dropout that stays earns a caution from the first share of all measurements, and is unreliable
# from the second.
LIMITS = (0.0, 0.05)
# If more than this share is left out, what remains may be corrupted too.
TOO_MUCH = 0.25
# A slice is named if it has this many voxels, and this share of those of the largest slice.
FEWEST_VOXELS = 8
SMALLEST_SHARE = 0.1


def _findings(scan: Scan, found: Outliers, applied: bool) -> list[Finding]:
    """Name the volumes and the slices that lost most of their voxels, or else the share alone."""
    rows, axis = np.flatnonzero(found.packed.any(axis=1)), found.axis
    if not len(rows):
        return []
    slices = np.zeros_like(scan.voxels)
    if axis is not None:
        slices = np.unravel_index(scan.voxels, scan.mask.shape)[axis]
    sizes = np.bincount(slices)
    counts = count_by_slice(
        unpack(found.packed[rows], scan.scheme.n_given), slices[rows], len(sizes)
    )
    share = counts.sum() / (len(scan.voxels) * len(scan.scheme.bvals))
    large = sizes >= max(FEWEST_VOXELS, SMALLEST_SHARE * sizes.max())
    hit = large[:, None] & (counts > sizes[:, None] / 2)
    whole = np.maximum(sizes @ hit, counts.sum(axis=0)) > 0.8 * sizes.sum()
    hit[:, whole] = False
    level: Level = "ok" if applied and share < TOO_MUCH else level_of(share, LIMITS)
    if applied and level != "ok":
        level = "caution"
    facts, told = {"share": share, "left_out": applied}, []
    if whole.any():
        volumes = np.flatnonzero(whole)
        has_b0 = np.isin(scan.scheme.volumes[scan.scheme.bvals == 0], volumes).any()
        told.append(finding("dropout.volumes", level, **facts, volumes=volumes, has_b0=has_b0))
    if hit.any():
        named = np.flatnonzero(hit.any(axis=1))
        places = {"axis": axis, "slices": named, "volumes": np.flatnonzero(hit.any(axis=0))}
        in_slices = [np.flatnonzero(hit[i]) for i in named]
        told.append(finding("dropout.slices", level, **facts, **places, volumes_by_slice=in_slices))
    if not told and (applied or found.is_widespread):
        told.append(finding("dropout.scattered", level, **facts, axis=axis))
    return told


def leave_out_outliers(survey: Survey) -> None:
    """Leave out what slices and patches show to be corrupted, and under "reject" any outlier."""
    view, options = survey.view, survey.options
    asked = survey.repairing and options.outliers == "reject"
    found = find_outliers(
        view,
        survey.measured_scale(view),
        options.noise_model,
        count_threads(options.num_threads),
        asked,
    )
    applied = survey.rejects
    if found.packed.any():
        survey.change(lambda scan: scan.without(view.voxels, found.packed), applied=applied)
    survey.findings += _findings(view, found, applied)
    if found.is_widespread:
        survey.decide("outliers", "reject", "Outliers are common, so each measurement was judged.")
    else:
        any_found = "Some" if found.packed.any() else "No"
        survey.decide("outliers", "auto", f"{any_found} slices or patches are out of line.")
