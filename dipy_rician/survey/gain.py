"""Steps and drifts in the brightness of whole volumes, as between the runs of a scan.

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
from dipy_rician.survey.changepoints import (
    AT_A_JOIN,
    Regression,
    Term,
    b0_spans_the_scan,
    candidate_terms,
)
from dipy_rician.survey.pilot import Pilot, log_ratios
from dipy_rician.survey.state import Survey

# All sizes are in the log of the gain. A smaller change than this moves MK by under 0.03.
LEAST = 0.005
# The least change that counts where no b=0 volumes show it. A smaller one can be feigned by a head
# that moves, or by anisotropy if the directions come in a spiral.
UNANCHORED = 0.04
# A larger change than this would mislead the search for outliers.
LARGE = 0.05
# A change that stays in the data earns a caution from the first size, and is unreliable from the
# second.
LIMITS = (0.01, 0.2)
# A step is uneven if it differs by this much between opposite thirds of the image. One that is
# neither at a join of runs nor seen in the whole image must differ by three times as much.
UNEVEN = 0.02
FEWEST_VOXELS = 8
FEWEST_IN_A_THIRD = 20


class Changes(NamedTuple):
    """What was found, with starts as indices into the view's scheme."""

    even: list[tuple[Term, float]]  # Each term with its size, over the whole image.
    uneven: dict[int, float]  # For each start, by how much the step differs within the image.


def _opposite_thirds(pilot: Pilot) -> np.ndarray:
    """Return pairs of rows that mark voxels, between which a step may differ.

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
    if len(pilot.sigma) < FEWEST_VOXELS:
        return Changes([], {})
    groups = np.r_[np.ones((1, len(pilot.sigma))), _opposite_thirds(pilot)]
    (whole, *thirds), (error, *errors) = log_ratios(pilot, groups)
    # What is left of a volume that was mostly rejected is no fair sample of it.
    used = np.isnan(pilot.measured).mean(axis=0) < 0.7
    if not used.any():
        return Changes([], {})
    regression = Regression(scheme, used, terms := candidate_terms(scheme))
    if divided is not None:
        whole = whole + np.log(divided[scheme.volumes])
    spanned = b0_spans_the_scan(scheme)
    even = [
        (term, size)
        for term, size in regression.select(whole, error)
        if abs(size) >= (LEAST if term.at_b0 or (term.cause == "drift" and spanned) else UNANCHORED)
    ]

    likely = tuple(term.start for term, _ in even if term.cause == "step")
    expected = {*likely, *(term.start for term in terms if term.penalty <= AT_A_JOIN)}
    uneven: dict[int, float] = {}
    for i in range(0, len(thirds), 2):
        difference = thirds[i + 1] - thirds[i]
        if np.ptp(difference[used]) < UNEVEN:
            continue
        for term, size in regression.select(difference, np.hypot(*errors[i : i + 2]), likely):
            if term.cause == "step" and abs(size) > UNEVEN * (1 if term.start in expected else 3):
                uneven[term.start] = max(abs(size), uneven.get(term.start, 0))
    return Changes(even, uneven)


def _noise_stayed(pilot: Pilot, noise_model: NoiseModel, start: int, size: float) -> bool:
    """Tell whether a step that has been divided out had changed the signal but not the noise.

    Dividing then leaves the runs with unequal noise, so they need their own S0 instead.
    """
    pilot = pilot.some(1000)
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
    # This is 0 if the noise was scaled too. Else it is near 1, less what the noise floor hides.
    return bool(-log_ratio / size > 1 / 3)


def _gains(scan: Scan, even: list[tuple[Term, float]]) -> np.ndarray | None:
    """Return the factor of each volume of the whole table, relative to the first that is fitted."""
    if not even:
        return None
    return np.exp(scan.scheme.in_table(np.sum([size * term.shape for term, size in even], axis=0)))


def _run_labels(scan: Scan, starts: list[int]) -> tuple | None:
    """Return labels for runs that begin at these volumes, or None if the table cannot part them."""
    scheme, first = scan.scheme, np.sort(scan.scheme.volumes[starts])
    labels = tuple(np.searchsorted(first, np.arange(scheme.n_given), side="right").tolist())
    with contextlib.suppress(ValueError):
        return scheme.with_runs(labels).runs if starts else None
    return None


def _set(scan: Scan, gains: np.ndarray | None, runs: tuple | None) -> Scan:
    if gains is not None or scan.repairs.gains is not None:
        scan = scan.repaired(gains=gains)
    return scan if runs == scan.scheme.runs else scan.with_runs(runs)


def _findings(scan: Scan, changes: Changes, own_s0: list[int], applied: bool) -> list[Finding]:
    volumes, found = scan.scheme.volumes, []

    def level(size: float, mended: bool = applied) -> Level:
        return "ok" if mended else level_of(abs(size), LIMITS)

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
    if (drift := _gains(scan, [e for e in changes.even if e[0].cause == "drift"])) is not None:
        furthest = drift[np.abs(np.log(drift)).argmax()]
        if applied or level(np.log(furthest)) != "ok":
            found.append(finding("gain.drift", level(np.log(furthest)), factor=furthest))
    return found


def level_large_changes(survey: Survey) -> None:
    """Undo large changes in the view alone, so that they are not taken for outliers.

    Dropout can feign or hide a change, so nothing is decided until the outliers are left out.
    """
    even, uneven = _measure(survey)
    # A few darkened slices in consecutive volumes make a step too, but a very uneven one.
    edges = {term.start for term in candidate_terms(survey.view.scheme) if term.at_b0}
    large = [
        (term, size)
        for term, size in even
        if abs(size) > (LARGE if term.at_b0 else max(LARGE, 2 * uneven.get(term.start, 0)))
    ]
    gains = _gains(survey.view, large)
    starts = [start for start, spread in uneven.items() if spread > LARGE and start in edges]
    runs = survey.view.scheme.runs or _run_labels(survey.view, starts)
    survey.view = _set(survey.view, gains, runs)


def decide_gain(survey: Survey) -> None:
    """Divide out the changes in gain, or give the runs their own S0."""
    given, applied = survey.scan.scheme.runs, survey.is_open("runs")
    if survey.view.scheme.runs != given:
        survey.view = survey.view.with_runs(given)
    changes, view = _measure(survey), survey.view
    starts = list(changes.uneven)
    undivided = [
        term.start
        for term, size in changes.even
        if term.cause == "step" and abs(size) > 2 * LARGE and view.repairs.gains is not None
        if _noise_stayed(survey.pilot(), survey.options.noise_model, term.start, size)
    ]
    runs = given or _run_labels(view, sorted({*starts, *undivided}))
    own_s0 = [*starts, *undivided] if runs != given else []
    even = [
        e for e in changes.even if not (own_s0 and e[0].cause == "step" and e[0].start in undivided)
    ]
    gains = _gains(view, even)
    survey.change(lambda scan: _set(scan, gains, runs), applied=applied)
    survey.findings += _findings(view, changes, own_s0, applied)
    if applied:
        causes = " and ".join(dict.fromkeys(f"a {term.cause}" for term, _ in even))
        survey.decide("gain", gains, f"The volumes' brightness shows {causes or 'no even change'}.")
        differs = (
            "A step in gain cannot be divided out." if own_s0 else "One S0 serves all volumes."
        )
        survey.decide("runs", runs, differs)
