"""Finds and repairs steps and drifts in the brightness of whole volumes, as between runs.

The series of each volume's log brightness, relative to the pilot fit, goes to changepoints.py. All
sizes here are in the log of the gain, so 0.01 is about 1%.

A change that is the same everywhere is divided out, which widens no interval. Where a step differs
by place or tissue, each run gets its own S0 in each voxel instead.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from dipy_rician.findings.finding import Finding, Level, finding, level_of
from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import magnitude_deviations, median_of_variance
from dipy_rician.support.significance import FEWEST_FOR_MEAN, SAMPLE_VOXELS
from dipy_rician.survey.changepoints import (
    JOIN_PENALTY,
    Regression,
    Term,
    b0_spans_the_scan,
    candidate_terms,
)
from dipy_rician.survey.pilot import Pilot, log_ratios
from dipy_rician.survey.state import Survey

# A smaller change than this is ignored, as it moves MK by under 0.03.
LEAST_CHANGE = 0.005
# Where no b=0 volumes show a change, it must be this large. A smaller one can be feigned by a head
# that moves, or by anisotropy if the directions come in a spiral.
LEAST_WITHOUT_B0 = 0.04
# A larger change than this would mislead the search for outliers.
LARGE_CHANGE = 0.05
# A change that stays in the data earns a caution from the first size, which can move MK by 0.06. It
# makes the fit unreliable from the second, by rule of thumb.
GAIN_LIMITS = (0.01, 0.2)
# A step is uneven if it differs by this much between opposite thirds of the image. A lower limit
# would give more scans an S0 for each run, which widens their intervals.
UNEVEN = 0.02
# The difference must be this large if the step is neither at a join of runs nor seen in the whole
# image, since motion is then the likelier cause.
UNEVEN_ELSEWHERE = 0.06
# Thirds are compared only if each has this many voxels. A few voxels at an edge can change by
# motion alone.
FEWEST_IN_A_THIRD = 20
# A volume is ignored if it lacks this share of the voxels, as what is left is no fair sample.
MOSTLY_MISSING = 0.7
# The noise stayed as it was if under two thirds of a step show in it. This is the other third. It
# is less than a half because the noise floor hides some of the difference.
NOISE_LAG = 1 / 3


class Changes(NamedTuple):
    """The changes in gain that were found. A start is an index into the view's scheme."""

    even: list[tuple[Term, float]]  # This holds each term with its size, over the whole image.
    uneven: dict[int, float]  # This maps a step's start to how much it differs within the image.


def _opposite_thirds(pilot: Pilot) -> np.ndarray:
    """Return rows that mark thirds of the voxels. Each is followed by its opposite third.

    The image is cut along each axis and from its centre out, for a change in the bias field. It is
    also cut by how far the signal decays, since another echo time changes fluid most.
    """
    radius = np.linalg.norm(pilot.places - pilot.places.mean(axis=0), axis=1)
    pairs = []
    for key in (*pilot.places.T, radius, pilot.md):
        low, high = np.quantile(key, [1 / 3, 2 / 3])
        if low < high and min(np.sum(key <= low), np.sum(key >= high)) >= FEWEST_IN_A_THIRD:
            pairs += [key <= low, key >= high]
    return np.reshape(pairs, (-1, len(radius)))


def _measure(survey: Survey) -> Changes:
    """Find the changes of the stored data, including any that the view is already divided by."""
    pilot, divided = survey.pilot(), survey.view.repairs.gains
    scheme = pilot.scheme
    if len(pilot.sigma) < FEWEST_FOR_MEAN:
        return Changes([], {})
    groups = np.r_[np.ones((1, len(pilot.sigma))), _opposite_thirds(pilot)]
    (whole, *thirds), (error, *errors) = log_ratios(pilot, groups)
    used = np.isnan(pilot.measured).mean(axis=0) < MOSTLY_MISSING
    if not used.any():
        return Changes([], {})
    regression = Regression(scheme, used, terms := candidate_terms(scheme))
    if divided is not None:
        whole = whole + np.log(divided[scheme.volumes])
    spanned = b0_spans_the_scan(scheme)
    even = []
    for term, size in regression.select(whole, error):
        shown_by_b0 = term.at_b0 or (term.cause == "drift" and spanned)
        if abs(size) >= (LEAST_CHANGE if shown_by_b0 else LEAST_WITHOUT_B0):
            even.append((term, size))

    likely = tuple(term.start for term, _ in even if term.cause == "step")
    expected = {*likely, *(term.start for term in terms if term.penalty <= JOIN_PENALTY)}
    uneven: dict[int, float] = {}
    for i in range(0, len(thirds), 2):
        difference = thirds[i + 1] - thirds[i]
        if np.ptp(difference[used]) < UNEVEN:
            continue
        for term, size in regression.select(difference, np.hypot(*errors[i : i + 2]), likely):
            least = UNEVEN if term.start in expected else UNEVEN_ELSEWHERE
            if term.cause == "step" and abs(size) > least:
                uneven[term.start] = max(abs(size), uneven.get(term.start, 0))
    return Changes(even, uneven)


def _noise_stayed(pilot: Pilot, noise_model: NoiseModel, start: int, size: float) -> bool:
    """Tell whether a step that has been divided out had changed the signal but not the noise.

    Dividing then leaves the runs with unequal noise, so they need their own S0 instead.
    """
    pilot = pilot.some(SAMPLE_VOXELS)
    deviations = magnitude_deviations(pilot.signal / pilot.sigma, noise_model)
    residuals = np.nan_to_num((pilot.measured - pilot.expected) / deviations)
    later, variances = np.arange(residuals.shape[1]) >= start, []
    for side in later, ~later:
        # What tensors miss of the tissue is smooth within a shell, and is no noise.
        if not (contrasts := noise_contrasts(pilot.scheme, side, 4)).size:
            return False
        variance = np.mean((residuals @ contrasts) ** 2, axis=1).clip(1e-30)
        variances.append(variance / median_of_variance(contrasts.shape[1]))
    log_ratio = np.median(np.log(variances[0] / variances[1])) / 2
    # The quotient is 0 if the noise was scaled with the signal, and near 1 if it was not.
    return bool(-log_ratio / size > NOISE_LAG)


def _gains(scan: Scan, even: list[tuple[Term, float]]) -> np.ndarray | None:
    """Return the gain that these terms give each volume of the whole table, or None."""
    if not even:
        return None
    return np.exp(scan.scheme.in_table(np.sum([size * term.shape for term, size in even], axis=0)))


def _run_labels(scan: Scan, starts: list[int]) -> tuple | None:
    """Return labels for runs that begin at these volumes, or None if a fit could not use them."""
    scheme, first = scan.scheme, np.sort(scan.scheme.volumes[starts])
    labels = tuple(np.searchsorted(first, np.arange(scheme.n_given), side="right").tolist())
    with contextlib.suppress(ValueError):
        return scheme.with_runs(labels).runs if starts else None
    return None


def _with_gains_and_runs(scan: Scan, gains: np.ndarray | None, runs: tuple | None) -> Scan:
    """Return the scan with these gains and runs in place of any that it had."""
    if gains is not None or scan.repairs.gains is not None:
        scan = scan.repaired(gains=gains)
    return scan if runs == scan.scheme.runs else scan.with_runs(runs)


def _findings(scan: Scan, changes: Changes, own_s0: list[int], applied: bool) -> list[Finding]:
    """Report each step, and the drift. `own_s0` lists the steps that begin a separate S0."""
    volumes, found = scan.scheme.volumes, []

    def level(size: float, repaired: bool = applied) -> Level:
        return "ok" if repaired else level_of(abs(size), GAIN_LIMITS)

    steps = {term.start: size for term, size in changes.even if term.cause == "step"}
    starts = sorted({*steps, *changes.uneven})
    lengths = np.diff([0, *volumes[starts], scan.scheme.n_given])
    for start in starts:
        size, spread = steps.get(start, 0.0), changes.uneven.get(start, 0.0)
        grade = level(max(abs(size), spread), applied and (start in own_s0 or not spread))
        details = {"volume": volumes[start], "factor": np.exp(size), "spread": spread}
        if applied or grade != "ok":
            found.append(
                finding("gain.step", grade, **details, own_s0=start in own_s0, runs=lengths)
            )
    drifts = [(term, size) for term, size in changes.even if term.cause == "drift"]
    if (drift := _gains(scan, drifts)) is not None:
        furthest = drift[np.abs(np.log(drift)).argmax()]
        if applied or level(np.log(furthest)) != "ok":
            found.append(finding("gain.drift", level(np.log(furthest)), factor=furthest))
    return found


def undo_large_changes(survey: Survey) -> None:
    """Undo large changes in the view alone, so that they are not taken for outliers.

    Dropout can feign or hide a change, so nothing is decided until the outliers are left out.
    """
    even, uneven = _measure(survey)
    # A few darkened slices in consecutive volumes make a step too, but a very uneven one.
    edges = {term.start for term in candidate_terms(survey.view.scheme) if term.at_b0}
    large = [
        (term, size)
        for term, size in even
        if abs(size)
        > (LARGE_CHANGE if term.at_b0 else max(LARGE_CHANGE, 2 * uneven.get(term.start, 0)))
    ]
    gains = _gains(survey.view, large)
    starts = [start for start, spread in uneven.items() if spread > LARGE_CHANGE and start in edges]
    runs = survey.view.scheme.runs or _run_labels(survey.view, starts)
    survey.view = _with_gains_and_runs(survey.view, gains, runs)


def decide_gain(survey: Survey) -> None:
    """Divide out the changes in gain, or give the runs their own S0."""
    given, applied = survey.scan.scheme.runs, survey.is_open("runs")
    if survey.view.scheme.runs != given:  # The runs from `undo_large_changes` were provisional.
        survey.view = survey.view.with_runs(given)
    changes, view = _measure(survey), survey.view
    starts = list(changes.uneven)
    # A very large step that changed the signal alone also needs a run, and is then not divided out.
    signal_only = [
        term.start
        for term, size in changes.even
        if term.cause == "step" and abs(size) > 2 * LARGE_CHANGE and view.repairs.gains is not None
        if _noise_stayed(survey.pilot(), survey.options.noise_model, term.start, size)
    ]
    runs = given or _run_labels(view, sorted({*starts, *signal_only}))
    own_s0 = [*starts, *signal_only] if runs != given else []
    even = [
        (term, size)
        for term, size in changes.even
        if not (own_s0 and term.cause == "step" and term.start in signal_only)
    ]
    gains = _gains(view, even)
    survey.change(lambda scan: _with_gains_and_runs(scan, gains, runs), applied=applied)
    survey.findings += _findings(view, changes, own_s0, applied)
    if applied:
        causes = " and ".join(dict.fromkeys(f"a {term.cause}" for term, _ in even))
        survey.decide("gain", gains, f"The volumes' brightness shows {causes or 'no even change'}.")
        differs = (
            "A step in gain cannot be divided out." if own_s0 else "One S0 serves all volumes."
        )
        survey.decide("runs", runs, differs)
