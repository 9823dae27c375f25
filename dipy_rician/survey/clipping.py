"""Finds intensities that were too large for their number type, or for the scanner.

This takes three forms. In a signed type they turn negative, and can be restored. At a ceiling they
are clipped, and are left out. In an unsigned type they wrap round to 0, which is only reported.
"""

import numpy as np

from dipy_rician.findings.finding import RefusalError, finding, level_of
from dipy_rician.inputs.exclusions import pack_marks
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.scatter import NOISE_FREE, smoothed
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.support.significance import MARGIN_AT_LIMIT
from dipy_rician.survey.outliers.b0 import least_b0
from dipy_rician.survey.pilot import thinned
from dipy_rician.survey.state import Survey

# Clipping that stays in the data earns a caution from this share of the voxels, by rule of thumb.
# An overflow earns one at any share.
NOTABLE_SHARE = 0.001
# Either fault makes the fit unreliable from this share of the voxels, also by rule of thumb.
GRAVE_SHARE = 0.2
# At most this many voxels are read, which still hold a few with a fault of `NOTABLE_SHARE`.
VOXELS_READ = 4000
# A negative value is shallow if it is within this share of the largest value, as noise is at an SNR
# of 10 or more. It is deep from half of the largest value on.
SHALLOW = 0.1
# A ceiling is the largest value in at least this many voxels, since two can tie by chance.
FEWEST_HITS = 3
# Whole numbers tie more often, so a ceiling also needs this many times as many voxels as peak at
# each of the ten values below it.
PILE_UP = 5.0
# Scatter is clear if it is above this share of the ceiling. The factor is room for the misfit of a
# smooth signal to a simulation without noise.
CLEAR_SCATTER = 3 * NOISE_FREE
# The values are scaled integers if the gaps between them are whole steps, to within this share of a
# step. That leaves room for the rounding of floats.
STEP_TOLERANCE = 0.1
# Only gaps of under this many steps are tested, since an error in the step adds up over a long one.
LONGEST_GAP = 30
# An unsigned type may have overflowed if the largest value is above this share of its limit.
NEAR_LIMIT = 0.995
# The top twentieth of the type's range must also hold this many values, to show the histogram.
FEWEST_NEAR_LIMIT = 20


def _marked_volumes(scan: Scan, marks: np.ndarray) -> np.ndarray:
    """Return the numbers in the table of the volumes that have a mark in any voxel."""
    return scan.scheme.volumes[marks.any(axis=0)]


def _period(values: np.ndarray, reach: float) -> float | None:
    """Return the range of the integer type that these values were stored in, in their own unit.

    `reach` is their largest absolute value. A header may have scaled the integers. The result is
    None if the values are no scaled integers of 8 or 16 bits, as after interpolation.
    """
    levels = np.unique(values[~np.isnan(values)])
    step = 1.0 if (levels % 1 == 0).all() and reach <= 2**15 else np.diff(levels).min()
    gaps = np.diff(levels) / step
    fits_16_bits = reach / step <= 1.01 * 2**15  # The step is only known roughly so far.
    off_grid = np.abs(gaps - gaps.round())[gaps < LONGEST_GAP].max(initial=0)
    if not fits_16_bits or off_grid > STEP_TOLERANCE:
        return None
    step = np.ptp(levels) / np.round(np.ptp(levels) / step)
    return float(step * (2**8 if reach / step <= 2**7 else 2**16))


def unwrap_overflow(survey: Survey) -> None:
    """Restore the values that passed the top of a signed type, and came out far below 0."""
    view = survey.view
    rows = np.flatnonzero(view.n_negative)
    values, top = view.read(thinned(rows, VOXELS_READ)), view.maxima.max()
    deep, lowest = values < -top / 2, view.scheme.shells == 0
    if not deep.any():
        return
    # Noise makes slightly negative values, in the darkest volumes. An overflow makes deeply
    # negative ones, in the brightest.
    shallow = (values < 0) & (values > -SHALLOW * top)
    like_noise = max(deep[:, ~lowest].mean(), shallow[:, lowest].mean())
    if deep[:, lowest].mean() <= like_noise:
        return
    share = deep.any(axis=1).mean() * len(rows) / len(view.voxels)
    period = _period(values, max(top, -np.nanmin(values)))
    details = {"share": share, "volumes": _marked_volumes(view, deep), "period": period}
    applied = survey.repairing and period is not None
    found = finding(
        "clipping.overflow", "ok" if applied else level_of(share, (0, GRAVE_SHARE)), **details
    )
    if period is None and found.level == "unreliable":
        raise RefusalError(found)
    if period is not None:
        survey.change(lambda scan: scan.repaired(period=period), applied=applied)
        survey.decide(
            "overflow", period, "The brightest values lie far below 0, and this is added."
        )
    survey.findings.append(found)


def _has_ceiling(scan: Scan, values: np.ndarray, top: float) -> bool:
    """Tell whether values pile up at the `top`, given the distinct voxels that reach it."""
    at_top = values == top
    levels, counts = np.unique(scan.maxima[scan.maxima < top], return_counts=True)
    if len(values) < FEWEST_HITS + PILE_UP * (counts[-10:].mean() if len(levels) else 0):
        return False
    # A simulation without noise has ties too, but its signal is smooth. So a ceiling needs clear
    # scatter, or must flatten most of the weighted volumes.
    smooth = smoothed(values[:200] / top, scan.scheme)
    is_flattened = at_top[:, scan.scheme.shells > 0].mean() > 0.5
    return bool(is_flattened or np.median(smooth.variance) > CLEAR_SCATTER**2)


def _censored(scan: Scan, rows: np.ndarray, top: float) -> np.ndarray:
    """Return packed marks of the values at the ceiling, and of shells that are at least half there.

    What is left of such a shell lies under the ceiling by the luck of its noise, and is too low.
    """
    members, packed = scan.scheme.shell_members, []
    for part in chunks(len(rows), CHUNK_VALUES // scan.scheme.n_given):
        at_top = scan.read(rows[part]) == top
        lost = 2 * (at_top.astype(np.float32) @ members.T) >= members.sum(axis=1)
        packed.append(pack_marks(scan.scheme.in_table(at_top | lost[:, scan.scheme.shells])))
    return np.concatenate(packed)


def leave_out_clipped(survey: Survey) -> None:
    """Leave out the values at a ceiling. A voxel that has too few others is then not fitted."""
    view = survey.view
    rows = np.flatnonzero(view.maxima == (top := view.maxima.max()))
    if len(rows) < FEWEST_HITS:
        return
    values = view.read(thinned(rows, VOXELS_READ))
    values = values[np.unique(np.nan_to_num(values), axis=0, return_index=True)[1]]
    if not _has_ceiling(view, values, top):
        return
    at_top, share = values == top, len(rows) / len(view.voxels)
    details = {"share": share, "ceiling": top, "volumes": _marked_volumes(view, at_top)}
    # A scan that was divided by its only b=0 volume, and perhaps scaled by a power of 10, seems
    # clipped too.
    lowest = view.scheme.shells == 0
    if (
        lowest.sum() == 1
        and at_top[:, lowest].all()
        and np.isclose(np.log10(top), np.round(np.log10(top)))
        and share > 0.5
    ):
        if top != 1:
            survey.findings.append(finding("clipping.normalised", "caution", **details))
        return
    applied = survey.rejects
    voxels, marks = view.voxels[rows], _censored(view, rows, top)
    survey.change(lambda scan: scan.without(voxels, marks), applied=applied)
    level = "ok" if applied else level_of(share, (NOTABLE_SHARE, GRAVE_SHARE))
    if applied or level != "ok":
        lost = len(view.voxels) - len(survey.view.voxels)
        survey.findings.append(finding("clipping.ceiling", level, **details, unfitted=lost))


def find_wrapped(survey: Survey) -> None:
    """Report values that passed the top of an unsigned type and began again from 0.

    Nothing tells for sure which values did, so this cannot be repaired. It shows as a histogram
    that runs up to the end of the type's range without tailing off.
    """
    view = survey.view
    top = view.maxima.max()
    end = 2 ** np.ceil(np.log2(top + 1)) - 1  # The smallest type that holds the data ends here.
    if top % 1 or end < np.iinfo(np.uint8).max or top < NEAR_LIMIT * end:
        return
    values = view.read(view.sample(VOXELS_READ))
    next_to_last, last = np.histogram(values[~np.isnan(values)], end * np.array([0.9, 0.95, 1]))[0]
    if last < max(FEWEST_NEAR_LIMIT, next_to_last / 2):
        return
    # Count the voxels whose b=0 is far darker than the other shells allow, as a wrapped one is.
    lowest = view.scheme.shells == 0
    bound, error = least_b0(values, ~np.isnan(values), view.scheme)
    dark = values[:, lowest] < np.fmin(bound - MARGIN_AT_LIMIT * error, bound / 2)
    share = dark.any(axis=1).mean()
    found = finding("clipping.wrapped", level_of(share, (0, GRAVE_SHARE)), share=share, ceiling=end)
    if found.level == "unreliable":
        raise RefusalError(found)
    survey.findings.append(found)
