"""Intensities that were cut off at a ceiling, or that overflowed and wrapped round."""

import numpy as np

from dipy_rician.checks.dropout import Spoilt
from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.support.wording import list_volumes, percent

LIMITS = (0.001, 0.2)  # shares of the voxels
FEWEST = 3  # measurements
PILE_UP = 5.0  # how many times more often the ceiling occurs than the values just under it
# Of the largest value: what is about to wrap, and what just has.
NEARLY_FULL, NEARLY_EMPTY = 0.8, 0.2
NOISELESS = 0.003  # σ, as a share of the largest value
# In s/mm². At a higher b, the signal along a fibre can be far darker than the next shell's mean.
NEARLY_UNWEIGHTED = 300.0
MOST_VALUES = 2_000_000


def _fills_its_bits(top: float, within: float) -> bool:
    """Is `top` that close under the end of a range of 8 bits or more?"""
    return bool(top > 200 and top % 1 == 0 and 2 ** np.ceil(np.log2(top + 1)) - 1 - top <= within)


def _may_be_divided(at_top: np.ndarray, top: float) -> bool:
    """By a lone b=0 volume, and then perhaps scaled by a power of 10."""
    lone = np.count_nonzero(at_top.any(axis=0)) == 1 and at_top.any(axis=1).all()
    return bool(lone and np.isclose(np.log10(top), round(np.log10(top))))


def _is_by_design(inspection: Inspection, at_top: np.ndarray, top: float) -> bool:
    """Data that were divided by their b=0, and simulations without noise, have ties too."""
    divided = top == 1 and np.count_nonzero(at_top.any(axis=0)) == 1
    return bool(divided or np.median(inspection.some_voxels[0].sigma) < NOISELESS * top)


def _saturated(inspection: Inspection, values: np.ndarray, top: float) -> np.ndarray:
    at_top = values == top
    levels, counts = np.unique(values[:, at_top.any(axis=0)], return_counts=True)
    below = counts[levels < top][-10:]
    if len(below) < 10 and not _fills_its_bits(top, 0) and _is_by_design(inspection, at_top, top):
        return at_top & False
    usual = below.mean() if len(below) else 0
    return at_top & (at_top.sum() >= FEWEST + PILE_UP * usual)


def _beside_full(inspection: Inspection, voxels: np.ndarray, full: np.ndarray) -> np.ndarray:
    """The lowest value next to each measurement that `full` marks, in the same volume."""
    shape, (which, volumes) = inspection.rows.shape, np.nonzero(full)
    places = np.array(np.unravel_index(voxels[which], shape))
    lowest = np.full(len(which), np.inf)
    for step in (*np.eye(len(shape), dtype=int), *-np.eye(len(shape), dtype=int)):
        there = (places.T + step).clip(0, np.array(shape) - 1).T
        values = np.where(inspection.rows[*there] >= 0, inspection.data[*there, volumes], np.inf)
        lowest = np.fmin(lowest, values)
    return lowest


def _rim_of_wrapped(
    inspection: Inspection, voxels: np.ndarray, values: np.ndarray, top: float
) -> np.ndarray:
    """Values that run up to the end of their range, and next to them ones that began again."""
    rim = values > NEARLY_FULL * top
    brightest = np.sort(values[rim])[-20:]
    if len(brightest) < 20 or not _fills_its_bits(top, np.ptp(brightest) / 4):
        return rim & False
    cliffs = _beside_full(inspection, voxels, rim) < NEARLY_EMPTY * top
    rim[rim] = cliffs & (cliffs.mean() > 0.1)
    return rim


def _darker_than_weighted(inspection: Inspection, values: np.ndarray) -> np.ndarray:
    """No tissue is far darker without diffusion weighting than with it."""
    scheme, (lowest, next_up) = inspection.scheme, inspection.shell_members[:2]
    lowest = lowest & (scheme.bvals <= NEARLY_UNWEIGHTED * scheme.unit)
    shell = np.ma.masked_invalid(values[:, next_up])
    weighted = shell.mean(axis=1).filled(np.nan)[:, None]
    dark = lowest & (values < weighted / 2) & (values < weighted - np.nanmax(values) / 10)
    dark &= weighted > 3 * np.median(shell.std(axis=1).filled(0))  # noise alone is often darker
    return dark & (dark.any(axis=1).mean() > 0.01)


def _finding(inspection: Inspection, marked: np.ndarray, what: str, remedy: str) -> list[Finding]:
    share = marked.any(axis=1).mean()
    if marked.sum() < FEWEST or share < LIMITS[0]:
        return []
    message = (
        f"In {percent(share)} of the voxels the intensities {what}, in "
        f"{list_volumes(inspection.in_file(marked.max(axis=0)))}. The brightest signals are lost, "
        f"so diffusivities there are too low. {remedy}"
    )
    return [Finding("clipping", level_of(share, LIMITS), message)]


def clipping_findings(
    inspection: Inspection, log_gain: np.ndarray, spoilt: Spoilt, *, table_matches: bool
) -> list[Finding]:
    """Of all fitted voxels: one whose S0 has wrapped may seem to have no signal."""
    shape = inspection.rows.shape
    voxels = inspection.pick(inspection.rows >= 0, MOST_VALUES // len(inspection.scheme.bvals))
    if len(voxels) < FEWEST:
        return []
    values = inspection.measurements(voxels)
    values[np.isinf(values) | spoilt.marks(np.array(np.unravel_index(voxels, shape)))] = np.nan
    if not (values > 0).any():
        return []
    top = float(np.nanmax(values))
    convert = "Convert the scan again, to a type with room for them, such as float32."
    if (negative := values < -top / 2).any():
        what = f"overflowed a signed integer and wrapped round to as low as {np.nanmin(values):g}"
        return _finding(inspection, negative | (values < -top / 10), what, convert)
    if (saturated := _saturated(inspection, values, top)).any():
        remedy = (
            f"{convert} If the scanner clipped them, set them to NaN. A voxel that then has only "
            "one b-value left cannot be fitted."
        )
        found = _finding(inspection, saturated, f"are clipped at {top:g}", remedy)
        if _may_be_divided(saturated, top):
            doubt = " If instead the scan was divided by that volume, nothing is lost."
            return [each._replace(level="caution", message=each.message + doubt) for each in found]
        return found
    what = f"seem to have overflowed past {top:g} and wrapped round to small values"
    wrapped = _rim_of_wrapped(inspection, voxels, values, top)
    if table_matches or wrapped.any():
        dark = _darker_than_weighted(inspection, values / np.exp(log_gain))
        wrapped = dark if dark.sum() > wrapped.sum() else wrapped
    return _finding(inspection, wrapped, what, convert)
