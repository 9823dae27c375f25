"""A step or a drift in the brightness of whole volumes, as between the runs of a scan."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import stdtrit

from dipy_rician.checks.dropout import Spoilt
from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.slices import LEAST_RATIO, slice_ratios
from dipy_rician.inputs.smooth import highest_order, smooth_columns

# In the log of the gain. Scanners drift by a few percent as they warm.
STEP, DRIFT = (0.04, 0.2), (0.05, 0.3)
# A smaller step counts if it moves MD by this share, or MK by this much.
SMALL_STEP, MOVES_MD, MOVES_MK = 0.015, 0.03, 0.1
# Between parts of the image, a step is uneven if it differs by this much and by this share of it.
UNEVEN, UNEVEN_SHARE = 0.03, 0.08
WIDEST_FIELD = 1.0  # more is no bias field, but signal that was lost
SIGNIFICANT, FALSE_ALARMS = 7.0, 1e-6  # standard errors; a chance for each candidate
SHORTEST_RUN = 3  # volumes; fewer are outliers
MOST_TERMS = 12
# The length of a term once tissue is projected out. Less would magnify any misfit.
LEAST_VISIBLE = 0.25
FEWEST_VOXELS, FEWEST_IN_A_PART, MANY_VOXELS = 8, 100, 5000


class Change(NamedTuple):
    start: int | None  # the first volume after a step; None for a drift
    size: float  # in the log of the gain; of a drift, from the first volume to the last
    shape: np.ndarray  # rises from 0 to 1 over the volumes
    extremes: tuple[float, float]  # of its size, over the parts of the image

    @property
    def width(self) -> float:
        return self.extremes[1] - self.extremes[0]

    @property
    def is_uneven(self) -> bool:
        return self.width > max(UNEVEN, UNEVEN_SHARE * abs(self.size))

    @property
    def is_local(self) -> bool:
        """Is it so uneven that no one factor would undo most of it?"""
        return WIDEST_FIELD > self.width > max(2 * UNEVEN, abs(self.size))


def _beyond_tissue(inspection: Inspection, used: np.ndarray) -> np.ndarray:
    """The projection that removes all that tissue, or an error of the fit, could explain."""
    scheme = inspection.scheme
    parts = [scheme.design(1 / scheme.bvals.max())]
    for volumes in scheme.shell_members & used:
        if n := volumes.sum():
            columns = smooth_columns(scheme, volumes, highest_order(n, n / 2, 4))
            parts.append(np.eye(len(used))[:, volumes] @ columns)
    explained = orth(np.hstack(parts)[used], 1e-6)
    return np.eye(used.sum()) - explained @ explained.T


def _preference(starts: list[int | None], weighted: np.ndarray, n_used: int) -> np.ndarray:
    """For the steps, the drift and the single volumes, of which several may explain the same.

    Runs hold weighted volumes, and their b=0 comes first or last as the first run's does.
    """
    ranks = []
    for k in starts:
        place = (k or 0) / len(weighted) * (-1 if weighted[0] else 1)
        between_runs = k is not None and weighted[:k].any() and weighted[k:].any()
        ranks.append(place + (2 if between_runs else -2))
    return np.r_[ranks, np.linspace(0, 1, n_used)]


def _propose(
    values: np.ndarray, candidates: np.ndarray, preference: np.ndarray, most: int, noise: float
) -> list[int]:
    """Forward selection of columns."""
    chosen = []
    for _ in range(most):
        lengths = np.linalg.norm(candidates, axis=0)
        gains = np.abs(values @ candidates) / np.where(lengths > LEAST_VISIBLE, lengths, np.inf)
        best = np.where(gains >= (1 - 1e-6) * gains.max(), preference, -np.inf).argmax()
        if gains[best] <= 3 * noise:
            break
        chosen.append(int(best))
        unit = candidates[:, best] / lengths[best]
        values = values - unit * (unit @ values)
        candidates = candidates - np.outer(unit, unit @ candidates)
    return chosen


def _significant(
    values: np.ndarray,
    errors: np.ndarray,
    candidates: np.ndarray,
    preference: np.ndarray,
    spare: int,
) -> dict[int, np.ndarray]:
    """The columns that stand out, each with the contrast that gives its size from `values`."""
    most = min(spare // 3, MOST_TERMS)
    chosen = _propose(values, candidates, preference, most, float(np.median(errors)))
    while chosen:
        contrasts, left = np.linalg.pinv(candidates[:, chosen]), spare - len(chosen)
        sizes = contrasts @ values
        scatter = np.linalg.norm(values - candidates[:, chosen] @ sizes) / np.sqrt(left)
        # A scatter from few volumes may be small by luck.
        scatter *= max(1, -stdtrit(left, FALSE_ALARMS) / SIGNIFICANT)
        scores = np.abs(sizes) / np.linalg.norm(contrasts * np.maximum(errors, scatter), axis=1)
        if scores.min() > SIGNIFICANT:
            return dict(zip(chosen, contrasts, strict=True))
        del chosen[scores.argmin()]
    return {}


def _in_most_slices(inspection: Inspection, used: np.ndarray, contrast: np.ndarray) -> bool:
    """Is the change, which `contrast` scales to 1, all over the image?"""
    for ratios in inspection.by_slice.values():
        weights = ratios.voxels * (ratios.voxels >= FEWEST_VOXELS)
        share = np.nan_to_num(ratios.log_ratio[:, used]) @ contrast
        if weights @ (share < 0.3) > weights.sum() / 3:
            return False
    return True


def _log_ratios(inspection: Inspection, spoilt: Spoilt | None) -> np.ndarray:
    """Of each volume, as it would be without its spoilt slices."""
    if spoilt is None or spoilt.axis is None:
        return inspection.by_volume.log_ratio[0]
    ratios = inspection.by_slice[spoilt.axis]
    mended = np.ma.masked_invalid(ratios.log_ratio - spoilt.slices)
    return np.ma.filled(np.ma.average(mended, axis=0, weights=ratios.voxels), np.nan)


def _parts(inspection: Inspection) -> tuple[np.ndarray, np.ndarray]:
    """Log ratios and their errors, as (parts, volumes), for thirds of the image.

    It is cut along each axis and from its centre out, for a bias field, and by how far the signal
    decays, for an echo time.
    """
    places = inspection.bright.places[:, :MANY_VOXELS]
    measured, expected, sigma = (each[:MANY_VOXELS] for each in inspection.bright[1:])
    radius = np.linalg.norm(places - places.mean(axis=1, keepdims=True), axis=0)
    decay = expected.mean(axis=1) / expected.max(axis=1)
    ratios, found = (measured / expected).clip(LEAST_RATIO), []
    for key in (*places, radius, decay):
        thirds = np.searchsorted(np.quantile(key, [1 / 3, 2 / 3]), key)
        errors = slice_ratios(thirds, 3, measured, expected, sigma).error
        for third in np.flatnonzero(np.bincount(thirds) >= FEWEST_IN_A_PART):
            # A median, which a spoilt slice hardly moves.
            with warnings.catch_warnings(action="ignore"):  # of a missing volume
                middle = np.nanmedian(ratios[thirds == third], axis=0)
            found.append((np.log(middle), np.sqrt(np.pi / 2) * errors[third]))
    log_ratios, errors = np.reshape(found, (-1, 2, ratios.shape[1])).swapaxes(0, 1)
    return log_ratios, errors


def _moves_a_map(inspection: Inspection, log_gain: np.ndarray) -> bool:
    """By weighted least squares, in the typical voxel."""
    scheme, signal = inspection.scheme, np.median(inspection.bright.expected[:MANY_VOXELS], axis=0)
    md = np.median(inspection.some_voxels[0].parameters[:, 1]) / scheme.signal.units(1.0)[0]
    decay = (md * scheme.bvals[:, None]) ** np.arange(scheme.signal.powers.max() + 1)
    design = np.c_[decay, scheme.later_runs] * signal[:, None]
    change = np.linalg.lstsq(design, log_gain * signal)[0][1 : decay.shape[1]]
    return bool((np.abs(change) >= [MOVES_MD, MOVES_MK / 6][: len(change)]).any())


def gain_changes(inspection: Inspection, spoilt: Spoilt | None = None) -> list[Change]:
    """Regress the volumes' log ratios on steps, a ramp and, to absorb outliers, single volumes.

    That is done for the whole image, and for its parts, between which a step may cancel.
    """
    whole, log_ratios = inspection.by_volume, _log_ratios(inspection, spoilt)
    used = np.isfinite(log_ratios)
    if whole.voxels[0] < FEWEST_VOXELS or used.sum() < 2 * SHORTEST_RUN:
        return []
    volumes, project = np.arange(len(used)), _beyond_tissue(inspection, used)
    starts = [*map(int, volumes[used][SHORTEST_RUN : 1 - SHORTEST_RUN]), None]
    shapes = np.array([volumes / volumes[-1] if k is None else volumes >= k for k in starts], float)
    values, candidates = project @ log_ratios[used], np.c_[project @ shapes.T[used], project]
    spare, leeway = round(np.trace(project)), inspection.leeway(whole.voxels[0], MANY_VOXELS)
    weighted = inspection.scheme.shells > inspection.scheme.shells[used].min()
    preference = _preference(starts, weighted, used.sum())
    significant = functools.partial(
        _significant, candidates=candidates, preference=preference, spare=spare
    )
    parts, errors = (each[:, used] for each in _parts(inspection))
    complete = np.isfinite(parts).all(axis=1)
    parts, errors = parts[complete] @ project, errors[complete]

    def measure(i: int, contrast: np.ndarray) -> Change:
        size, doubt = float(contrast @ values), 2 * np.linalg.norm(contrast * errors, axis=1)
        least, most = np.r_[size, parts @ contrast + doubt], np.r_[size, parts @ contrast - doubt]
        return Change(starts[i], size, shapes[i], (least.min(), most.max()))

    def matters(change: Change) -> bool:
        size = abs(change.size)
        if size >= leeway * (DRIFT if change.start is None else STEP)[0]:
            return True
        large = change.start is not None and size >= leeway * SMALL_STEP
        return large and _moves_a_map(inspection, size * change.shape)

    changes = {}
    for i, contrast in significant(values, whole.error[0, used]).items():
        if i >= len(starts) or not matters(change := measure(i, contrast)):
            continue
        if change.is_local or _in_most_slices(inspection, used, contrast / change.size):
            changes[i] = change
    if not changes:
        local = [
            (i, measure(i, contrast))
            for part, error in zip(parts, errors, strict=True)
            for i, contrast in significant(part, error).items()
            if i < len(starts) - 1
        ]
        if local := [each for each in local if each[1].is_local]:
            changes = dict([max(local, key=lambda each: each[1].width)])
    return [changes[i] for i in sorted(changes)]


def log_gains(changes: list[Change], n_volumes: int) -> np.ndarray:
    return sum((change.size * change.shape for change in changes), np.zeros(n_volumes))


def _amount(size: float) -> str:
    return f"{'up' if size > 0 else 'down'} by {abs(np.expm1(size)):.0%}"


def _runs_option(inspection: Inspection, changes: list[Change]) -> str:
    """With the runs that the fit was told of, and those that the steps show."""
    told = 1 + np.flatnonzero(np.diff(inspection.scheme.later_runs, axis=0).any(axis=1))
    starts = inspection.volumes[sorted({*told, *(each.start for each in changes if each.start)})]
    lengths = np.diff([0, *starts, len(inspection.in_file(inspection.volumes))]).tolist()
    return inspection.reader.either(
        f"runs=np.repeat({list(range(len(lengths)))}, {lengths})",
        f"--runs {' '.join(map(str, lengths))}",
    )


def _doubt(inspection: Inspection, start: int) -> str:
    """A step shows only in the shells that lie on both of its sides."""
    members = inspection.before_rejection.shell_members
    across = members[:, :start].any(axis=1) & members[:, start:].any(axis=1)
    shared = np.flatnonzero(members[across].any(axis=0))
    sides = shared[shared < start], shared[shared >= start]
    lone = " or ".join(str(inspection.volumes[side[0]]) for side in sides if len(side) == 1)
    return f" But if volume {lone} alone is spoilt, leave that out instead." if lone else ""


def _finding(inspection: Inspection, change: Change, changes: list[Change]) -> Finding:
    if change.start is None:
        message = (
            f"The gain drifts {_amount(change.size)} from the first volume to the last, which "
            "biases diffusivities. Before the fit, divide each volume by the trend of the b=0 "
            "volumes."
        )
        return Finding("gain", level_of(abs(change.size), DRIFT), message)
    amount, largest = _amount(change.size), abs(change.size)
    by_hand = (
        " If they were scaled apart after the scan, noise and all, rather divide the volumes from "
        f"there on by {np.exp(change.size):.3g}, unless their b-values are wrong."
    )
    if change.is_uneven:
        amount = "{} in some places or tissues, and {} in others,".format(
            *map(_amount, change.extremes)
        )
        by_hand, largest = "", max(map(abs, change.extremes))
    message = (
        f"The gain steps {amount} at volume {inspection.volumes[change.start]} (counting from 0), "
        "as where runs were joined. That biases diffusivities and kurtosis. Give each run its own "
        f"S0, with {_runs_option(inspection, changes)}.{by_hand}{_doubt(inspection, change.start)}"
    )
    return Finding("gain", level_of(largest, (0, STEP[1])), message)


def gain_findings(inspection: Inspection, changes: list[Change]) -> list[Finding]:
    return [_finding(inspection, change, changes) for change in changes]
