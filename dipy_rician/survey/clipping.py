"""Intensities that overflowed their number type, or that were cut off at a ceiling."""

import numpy as np

from dipy_rician.findings.finding import RefusalError, finding, level_of
from dipy_rician.inputs.exclusions import pack
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.scatter import NOISE_FREE, smoothed
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.survey.outliers.b0 import least_b0
from dipy_rician.survey.state import Survey

# Clipping that stays earns a caution from the first share of the voxels, and is unreliable from the
# second.
LIMITS = (0.001, 0.2)
# A ceiling is hit at least this often, and this many times as often as the values just under it.
FEWEST_HITS = 3
PILE_UP = 5.0
# The most voxels that are read to tell whether there is a fault.
EXAMINED = 4000


def _volumes(scan: Scan, marks: np.ndarray) -> np.ndarray:
    return scan.scheme.volumes[marks.any(axis=0)]


def _period(values: np.ndarray, reach: float) -> float | None:
    """Return the range of the integer type that these values were stored in, in their own unit.

    A header may have scaled the integers. The result is None if they were interpolated since.
    """
    levels = np.unique(values[~np.isnan(values)])
    step = 1.0 if (levels % 1 == 0).all() and reach <= 2**15 else np.diff(levels).min()
    counts = np.diff(levels) / step
    if (
        reach / step > 1.01 * 2**15
        or np.abs(counts - counts.round())[counts < 30].max(initial=0) > 0.1
    ):
        return None
    step = np.ptp(levels) / np.round(np.ptp(levels) / step)
    return float(step * (2**8 if reach / step <= 2**7 else 2**16))


def unwrap_overflow(survey: Survey) -> None:
    """Restore the values that passed the top of a signed type, and came out far below 0."""
    view = survey.view
    rows = np.flatnonzero(view.n_negative)
    values, top = view.read(rows[:: -(-len(rows) // EXAMINED) or 1]), view.maxima.max()
    deep, lowest = values < -top / 2, view.scheme.shells == 0
    # Noise makes small negative values, in the darkest volumes. An overflow does the opposite.
    shallow = (values < 0) & (values > -top / 10)
    if not deep.any() or deep[:, lowest].mean() <= max(
        deep[:, ~lowest].mean(), shallow[:, lowest].mean()
    ):
        return
    share = deep.any(axis=1).mean() * len(rows) / len(view.voxels)
    period = _period(values, max(top, -np.nanmin(values)))
    details = {"share": share, "volumes": _volumes(view, deep), "period": period}
    applied = survey.repairing and period is not None
    found = finding(
        "clipping.overflow", "ok" if applied else level_of(share, (0, LIMITS[1])), **details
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
    """Tell whether values pile up at the top, in these distinct voxels that reach it."""
    at_top = values == top
    levels, counts = np.unique(scan.maxima[scan.maxima < top], return_counts=True)
    if len(values) < FEWEST_HITS + PILE_UP * (counts[-10:].mean() if len(levels) else 0):
        return False
    # A simulation without noise has ties too. Its unclipped values are smooth.
    smooth = smoothed(values[:200] / top, scan.scheme)
    repeats = at_top[:, scan.scheme.shells > 0].mean() > 0.5
    return bool(repeats or np.median(smooth.variance) > NOISE_FREE**2 * 9)


def _censored(scan: Scan, rows: np.ndarray, top: float) -> np.ndarray:
    """Return packed marks of the values at the ceiling, and of the shells that are mostly there.

    What is left of such a shell lies under the ceiling by the luck of its noise, and is too low.
    """
    members, packed = scan.scheme.shell_members, []
    for part in chunks(len(rows), CHUNK_VALUES // scan.scheme.n_given):
        at_top = scan.read(rows[part]) == top
        lost = 2 * (at_top.astype(np.float32) @ members.T) >= members.sum(axis=1)
        packed.append(pack(scan.scheme.in_table(at_top | lost[:, scan.scheme.shells])))
    return np.concatenate(packed)


def leave_out_clipped(survey: Survey) -> None:
    """Leave out the values at a ceiling. A voxel that has too few others is then not fitted."""
    view = survey.view
    rows = np.flatnonzero(view.maxima == (top := view.maxima.max()))
    if len(rows) < FEWEST_HITS:
        return
    values = view.read(rows[:: -(-len(rows) // EXAMINED)])
    values = values[np.unique(np.nan_to_num(values), axis=0, return_index=True)[1]]
    if not _has_ceiling(view, values, top):
        return
    at_top, share = values == top, len(rows) / len(view.voxels)
    details = {"share": share, "ceiling": top, "volumes": _volumes(view, at_top)}
    # A scan that was divided by its one b=0 volume, and perhaps scaled by a power of 10, looks
    # alike.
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
    level = "ok" if applied else level_of(share, LIMITS)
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
    end = 2 ** np.ceil(np.log2(top + 1)) - 1
    if top % 1 or end < 255 or top < 0.995 * end:
        return
    values = view.read(view.sample(EXAMINED))
    next_to_last, last = np.histogram(values[~np.isnan(values)], end * np.array([0.9, 0.95, 1]))[0]
    if last < max(20, next_to_last / 2):
        return
    lowest = view.scheme.shells == 0
    bound, error = least_b0(values, ~np.isnan(values), view.scheme)
    dark = values[:, lowest] < np.fmax(np.fmin(bound - 3 * error, bound / 2), -np.inf)
    share = dark.any(axis=1).mean()
    found = finding("clipping.wrapped", level_of(share, (0, LIMITS[1])), share=share, ceiling=end)
    if found.level == "unreliable":
        raise RefusalError(found)
    survey.findings.append(found)
