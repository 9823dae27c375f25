"""Slices, or whole volumes, whose signal is out of line with the rest of their shell."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.slices import SliceRatios
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import highest_order, smooth_columns
from dipy_rician.support.wording import list_numbers, list_volumes

# In the log of the signal. A slice also changes when the head moves a little.
ODD_SLICE, ODD_VOLUME = 0.16, 0.1
LARGE_SLICE, LARGE_VOLUME = 3000, 5000  # voxels, from which those limits hold
SIGNIFICANT = 6.0  # standard errors
# A slice needs this many voxels, and this share of the largest slice's.
FEWEST_VOXELS, SMALLEST_SHARE = 8, 0.1
SHARP = 0.4  # the most of a slice's departure that the next may share
CLEAR_CONTRAST = 0.4  # the log of b=0 over the next shell
BLUNT = 2.0  # a factor on the limits, for a shell of few directions
SPARE_VOLUMES = 3  # that it takes to estimate a scatter
# The share of all measurements that is spoilt.
LIMITS = (0.0, 0.05)
SLICES_NAMED = 8


class Spoilt(NamedTuple):
    """Logs of the factor by which a signal is off, and 0 where it is sound."""

    volumes: np.ndarray  # (volumes,)
    axis: int | None  # along which the slices were acquired; None if none is spoilt
    slices: np.ndarray  # (slices, volumes), apart from whole volumes

    def marks(self, places: np.ndarray) -> np.ndarray:
        """Booleans (voxels, volumes), for voxels whose indices are the columns of `places`."""
        slices = np.zeros_like(places[0]) if self.axis is None else places[self.axis]
        return (self.slices[slices] != 0) | (self.volumes != 0)


def _regress(values: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> tuple:
    """Residuals and leverages of weighted least squares, for each row of `values`."""
    weighted = columns.T * weights[:, None]
    inverse = np.linalg.inv(weighted @ columns + 1e-9 * np.eye(columns.shape[1]))
    fitted = columns @ (inverse @ (weighted @ values[..., None]))
    return values - fitted[..., 0], np.vecdot(columns @ inverse, columns)


def _shell_departures(
    log_ratio: np.ndarray, error: np.ndarray, columns: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A spoilt measurement drags the fit along, by a smooth function that is regressed out."""
    present = np.isfinite(log_ratio)
    values, error = np.where(present, log_ratio, 0), np.where(present, error, np.inf)
    n, p = columns.shape
    weights = present.astype(float)
    for _ in range(20):  # towards least absolute deviations, with a loss likelier than a rise
        residuals = _regress(values, columns, weights)[0]
        weights = present * np.where(residuals < 0, 0.6, 1) / np.maximum(np.abs(residuals), 0.003)
    # Such a fit passes through p of the points.
    typical = np.quantile(np.sort(np.abs(residuals))[:, p:], 0.4, axis=1, keepdims=True)
    suspect = np.abs(residuals) > np.maximum(least / 2, 4 * typical * (n - p >= SPARE_VOLUMES))
    kept = present & ~suspect
    residuals, leverage = _regress(values, columns, kept.astype(float))
    spare = kept.sum(axis=1, keepdims=True) - p
    scatter = np.sqrt((kept * residuals**2).sum(axis=1, keepdims=True) / np.maximum(spare, 1))
    limit = SIGNIFICANT * np.maximum(error, scatter) * np.sqrt(1 + leverage)
    # With few volumes to spare, a small scatter may be luck.
    least = least * np.where(spare < SPARE_VOLUMES, 1.5, 1)
    # The error is that of a ratio, and the log of a small one overstates it.
    size = np.abs(residuals)
    odd = suspect & present & (size > least) & (2 * np.tanh(size / 2) > limit)
    return np.where(present, residuals, np.nan), odd


def _large(ratios: SliceRatios) -> np.ndarray:
    return ratios.voxels >= max(FEWEST_VOXELS, SMALLEST_SHARE * ratios.voxels.max())


def departures(
    ratios: SliceRatios, log_gain: np.ndarray, scheme: Scheme, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each signal over what the rest of its shell implies, and whether that is odd.

    Both are (slices, volumes), and the first is NaN where it cannot be told. Odd is beyond both
    chance and the slice's `least`.
    """
    log_ratio = ratios.log_ratio - log_gain
    found, odd = np.full(log_ratio.shape, np.nan), np.zeros(log_ratio.shape, bool)
    seen = ratios.voxels > 0
    # Small slices lie at the edge of the head, which moves with eddy currents and the pulse.
    share = ratios.voxels[seen, None] / ratios.voxels.max()
    least_by_slice = least[seen, None] / np.minimum(2 * share, 1)
    for volumes in scheme.shell_members & np.isfinite(log_ratio).any(axis=0):
        n = volumes.sum()
        if n > 1:
            columns = smooth_columns(scheme, volumes, highest_order(n, SPARE_VOLUMES, 2))
            if n > columns.shape[1]:
                cells = np.ix_(seen, volumes)
                # With too few directions, the fit's errors in anisotropy stay in.
                blunt = BLUNT if scheme.bvals[volumes].any() and columns.shape[1] < 6 else 1
                found[cells], odd[cells] = _shell_departures(
                    log_ratio[cells], ratios.error[cells], columns, blunt * least_by_slice
                )
    return found, odd & _large(ratios)[:, None]


def _abrupt(departure: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """The odd slices in runs that end sharply. Distortion and misfit fade from slice to slice."""
    runs = ndimage.label(odd, [[0, 1, 0]] * 3)[0]
    padded = np.pad(departure, ((1, 1), (0, 0)), constant_values=np.nan)
    sharp = np.zeros_like(odd)
    for neighbour in (padded[:-2], padded[2:]):
        sharp |= odd & (neighbour * departure < SHARP * departure**2)
    return np.isin(runs, runs[sharp])


def _dark_lone_b0(ratios: SliceRatios, inspection: Inspection) -> np.ndarray:
    """S0 absorbs a lone b=0 volume, which shows only where it is darker than the next shell."""
    found = np.zeros(ratios.log_ratio.shape)
    lowest, next_up = inspection.shell_members[:2]
    if lowest.sum() == 1:
        weighted = np.ma.masked_invalid(ratios.measured[:, next_up]).mean(axis=1).filled(np.nan)
        contrast = np.log(np.maximum(ratios.measured[:, lowest][:, 0] / weighted, 0.02))
        large = _large(ratios) & np.isfinite(contrast)
        if large.any() and (usual := np.quantile(contrast[large], 0.6)) > CLEAR_CONTRAST:
            dark = large & (contrast < -3 * np.median(ratios.error[:, next_up], axis=1))
            found[dark, lowest.argmax()] = contrast[dark] - usual
    return found


def find_spoilt(inspection: Inspection, log_gain: np.ndarray) -> Spoilt:
    """Among the volumes that have been divided by their gain."""
    scheme = inspection.scheme
    least = ODD_VOLUME * inspection.leeway(inspection.by_volume.voxels, LARGE_VOLUME)
    departure, odd = departures(inspection.by_volume, log_gain, scheme, least)
    volumes = np.where(odd, departure, 0)[0]
    best, most = Spoilt(volumes, None, np.zeros((1, len(volumes)))), 0.0
    partial = np.zeros(len(volumes), bool)
    for axis, ratios in inspection.by_slice.items():
        least = ODD_SLICE * inspection.leeway(ratios.voxels, LARGE_SLICE)
        departure, odd = departures(ratios, log_gain, scheme, least)
        slices = np.where(_abrupt(departure, odd), departure, 0)
        slices += _dark_lone_b0(ratios, inspection)
        # Across the other axes a spoilt slice is diluted, so the true one explains the most.
        if (explained := ratios.voxels @ (np.expm1(slices) ** 2).sum(axis=1)) > most:
            best, most = Spoilt(volumes, axis, slices), explained
            change = np.expm1(slices).clip(-1, 1)
            hit = ratios.voxels @ (slices != 0) / ratios.voxels.sum()
            in_slices = ratios.voxels @ change / ratios.voxels.sum()
            partial = (hit < 0.8) & (np.abs(in_slices) > 0.7 * np.abs(np.expm1(volumes)))
    volumes = np.where(partial, 0, volumes)
    slices = np.where(volumes != 0, 0, best.slices)
    return Spoilt(volumes, best.axis if slices.any() else None, slices)


def _amount(log_factors: np.ndarray) -> str:
    low, high = np.exp([log_factors.min(), log_factors.max()])
    span = dict.fromkeys("under 5%" if x < 0.05 else f"{x:.0%}" for x in (low, high))
    return f"{' to '.join(span)} of what the other volumes imply"


def _remedy(inspection: Inspection) -> str:
    by_hand = inspection.reader.either("exclude=", "--outlier_map")
    if inspection.options.outliers:
        return f"Rejection has missed this, or too little would remain: mark it with {by_hand}."
    reject = inspection.reader.either('outliers="reject"', "--outliers reject")
    return f"Fit again with {reject}, or mark what is spoilt with {by_hand}."


def _about_volumes(spoilt: Spoilt, inspection: Inspection) -> str:
    odd = spoilt.volumes != 0
    message = (
        f"The signal is out of line with its shell in {list_volumes(inspection.in_file(odd))}, "
        f"at {_amount(spoilt.volumes[odd])}. Look for motion or signal loss there. "
        f"{_remedy(inspection)}"
    )
    if ((spoilt.volumes < 0) & (inspection.scheme.bvals == 0)).any():
        message += " A dark b=0 volume may be a weighted or trace image that is listed as b=0."
    return message


def _about_slices(spoilt: Spoilt, inspection: Inspection) -> str:
    odd = spoilt.slices != 0
    hit = np.flatnonzero(odd.any(axis=1))
    named = np.sort(hit[np.argsort(-np.abs(spoilt.slices[hit]).sum(axis=1))[:SLICES_NAMED]])
    places = [f"slice {i} in {list_numbers('volume', inspection.in_file(odd[i]))}" for i in named]
    if len(hit) > len(named):
        places.append(f"and {len(hit) - len(named)} more slices")
    return (
        f"Slices along axis {spoilt.axis} are spoilt, as by motion: {'; '.join(places)} (all "
        f"counting from 0). Their signal is {_amount(spoilt.slices[odd])}, which biases the maps "
        f"there. {_remedy(inspection)}"
    )


def rejection_findings(inspection: Inspection) -> list[Finding]:
    if inspection.options.outliers is None or not inspection.rejected_volumes.any():
        return []
    message = (
        f"Rejection has removed {list_volumes(inspection.in_file(inspection.rejected_volumes))} "
        "from most of the image. That is right for motion or signal loss. Look at what it removed: "
        "a wrong b-value or another gain needs mending instead."
    )
    return [Finding("dropout", "caution", message)]


def dropout_findings(inspection: Inspection, spoilt: Spoilt) -> list[Finding]:
    found = []
    if spoilt.volumes.any():
        level = level_of(np.mean(spoilt.volumes != 0), LIMITS)
        found.append(Finding("dropout", level, _about_volumes(spoilt, inspection)))
    if spoilt.axis is not None:
        voxels = inspection.by_slice[spoilt.axis].voxels
        level = level_of(np.average((spoilt.slices != 0).mean(axis=1), weights=voxels), LIMITS)
        found.append(Finding("dropout", level, _about_slices(spoilt, inspection)))
    return found
