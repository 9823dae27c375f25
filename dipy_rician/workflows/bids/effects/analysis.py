"""Chooses the scans of regions.tsv that a formula is fitted to, and tests it in every region."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.regions.table import COLUMNS as REGION_COLUMNS
from dipy_rician.support.wording import list_some, plural
from dipy_rician.workflows.bids.effects.design import (
    PROTOCOL,
    Design,
    build_design,
    confounded_columns,
    without_lone_scans,
)
from dipy_rician.workflows.bids.effects.formula import Formula, read_formula
from dipy_rician.workflows.bids.effects.regression import Regression
from dipy_rician.workflows.bids.effects.variables import is_missing, read_variable

PERSON = "participant_id"
# A formula may name any column of regions.tsv but these.
NOT_COVARIATES = (*REGION_COLUMNS, PERSON, "model", "atlas", "scan", "stands_out", "level")
# A scan is left out if its column "stands_out" has one of these keys. Each text completes
# "left out because".
UNUSABLE = {
    "unlike": "the fit is of another kind than the others",
    "inputs": "the fit is out of date",
    "verdict": "the fit is unreliable",
}
# With this many degrees of freedom or fewer, the t distribution makes an interval over twice as
# wide as a Gaussian would.
LITTLE_FREEDOM = 2

# These are one scan's cells in regions.tsv, by their headings.
Scan = dict[str, Any]


class Outcome(NamedTuple):
    """One map in one region, whose means a formula is fitted to."""

    atlas: str
    # This is the column "index", which is the region's number in the atlas.
    label: int
    name: str
    map: str


class Sample(NamedTuple):
    """The scans that a formula is fitted to. Each array has a row for each of them."""

    people: np.ndarray
    protocols: np.ndarray
    # These are the columns that the formula names, by their headings.
    variables: dict[str, np.ndarray]
    # This has a column for each outcome, and is NaN where a scan has no mean.
    means: np.ndarray


class Analysis(NamedTuple):
    """A formula's effects in every region and map, and what they rest on."""

    formula: Formula
    sample: Sample
    design: Design
    outcomes: list[Outcome]
    # These have a row for each outcome and a column for each of the design's coefficients. They are
    # NaN where the data cannot give a number.
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    q: np.ndarray
    # This is the number of people behind each outcome.
    n: np.ndarray
    # These are the names of the scans that were left out, by the reason.
    left_out: dict[str, list[str]]
    # These sentences say which terms have no estimate, or only a poor one, and why.
    gaps: list[str]


def _read_table(table: Sequence[Sequence]) -> tuple[list[Scan], list[Outcome], np.ndarray]:
    """Return the scans and the outcomes of regions.tsv, and the means by scan and outcome.

    One atlas's rows may be out of date while the scan's others are not. So a row that is marked as
    unusable gives NaN, and a scan's "stands_out" becomes the set of marks that all its rows have.
    """
    headings, *rows = table
    atlas, label, name, scalar, mean, stands_out = map(
        headings.index, ("atlas", "index", "name", "map", "mean", "stands_out")
    )
    identity = [i for i, head in enumerate(headings) if head in (PERSON, "scan", "dataset")]
    scans: list[Scan] = []
    places: dict[tuple, int] = {}
    names: dict[tuple, str] = {}
    columns: dict[tuple, dict[int, float]] = {}
    for row in rows:
        place = places.setdefault(tuple(str(row[i]) for i in identity), len(scans))
        marks = set(str(row[stands_out]).split(",")) & set(UNUSABLE)
        if place == len(scans):
            scans.append(dict(zip(headings, row, strict=True)) | {"stands_out": marks})
        scans[place]["stands_out"] = scans[place]["stands_out"] & marks
        names.setdefault((row[atlas], row[label]), row[name])
        columns.setdefault((row[atlas], row[label], row[scalar]), {})[place] = (
            np.nan if marks else row[mean]
        )
    keys = sorted(columns, key=lambda key: key[:2])
    means = np.full((len(scans), len(keys)), np.nan)
    for column, key in zip(means.T, keys, strict=True):
        column[list(columns[key])] = list(columns[key].values())
    return scans, [Outcome(key[0], key[1], names[key[:2]], key[2]) for key in keys], means


def _why_unusable(scan: Scan, means: np.ndarray, formula: Formula) -> str | None:
    """Return the reason to leave a scan out, or None if there is none."""
    reasons = [reason for key, reason in UNUSABLE.items() if key in scan["stands_out"]]
    reasons += [f"{heading} is missing" for heading in formula.uses if is_missing(scan[heading])]
    if not np.isfinite(means).any():
        reasons.append("no region has a mean")
    return reasons[0] if reasons else None


def _sample(scans: list[Scan], means: np.ndarray, formula: Formula) -> Sample:
    """Read the columns that a formula needs, from scans that have them all."""
    people = [str(scan[PERSON]) for scan in scans]
    variables = {
        heading: read_variable(heading, [scan[heading] for scan in scans], uses, people)
        for heading, uses in formula.uses.items()
    }
    return Sample(np.array(people), np.array([scan[PROTOCOL] for scan in scans]), variables, means)


def _subset(sample: Sample, chosen: np.ndarray) -> Sample:
    variables = {heading: values[chosen] for heading, values in sample.variables.items()}
    return Sample(sample.people[chosen], sample.protocols[chosen], variables, sample.means[chosen])


def _why_lone(sample: Sample, design: Design, row: int) -> str:
    """Return why `without_lone_scans` left a scan out. Its value is quoted, to show a typo."""
    columns = {heading: sample.variables[heading] for heading in sorted(design.categorical)}
    for heading, values in (columns | {PROTOCOL: sample.protocols}).items():
        if values[row] not in values[sample.people != sample.people[row]]:
            return f'nobody else has "{values[row]}" as {heading}'
    return "a term would rest on one person alone"


def _gaps(formula: Formula, sample: Sample, design: Design) -> list[str]:
    """Return a sentence for each term that the study as a whole cannot estimate."""
    constant = [name for name in formula.uses if len(set(sample.variables[name])) == 1]
    gaps = [f"All tested scans have the same {name}, so it has no estimate." for name in constant]
    is_confounded = confounded_columns(design.matrix)
    headings = {each.column: ":".join(each.headings) for each in design.coefficients}
    by_cause: dict[str, list[str]] = {}
    for each in design.coefficients:
        if is_confounded[each.column, each.column] and not set(each.headings) & set(constant):
            # The first column is the intercept, and those without a heading are the protocols'.
            columns = (np.flatnonzero(is_confounded[each.column, 1:]) + 1).tolist()
            others = {headings.get(i, "the protocol") for i in columns} - {headings[each.column]}
            cause = f"it cannot be told apart from {' and '.join(sorted(others))}"
            by_cause.setdefault(cause if others else "no scans differ in it", []).append(each.name)
    return gaps + [f"{list_some(names)} has no estimate: {why}." for why, names in by_cause.items()]


def _test_all(design: Design, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `Regression.test` for each outcome, and the number of people behind it."""
    n_outcomes = means.shape[1]
    found, n = np.empty((n_outcomes, len(design.coefficients), 4)), np.empty(n_outcomes, int)
    alike: dict[bytes, list[int]] = {}
    for i, has_value in enumerate(np.isfinite(means.T)):
        alike.setdefault(has_value.tobytes(), []).append(i)
    for outcomes in alike.values():
        regression = Regression(design, np.isfinite(means[:, outcomes[0]]))
        for i in outcomes:
            found[i], n[i] = regression.test(means[:, i]), regression.n_people
    return found, n


def _q_values(p: np.ndarray, outcomes: list[Outcome]) -> np.ndarray:
    """Adjust p-values for the false discovery rate, over one atlas's regions in each map."""
    from statsmodels.stats.multitest import fdrcorrection

    families: dict[tuple[str, str], list[int]] = {}
    for i, outcome in enumerate(outcomes):
        families.setdefault((outcome.atlas, outcome.map), []).append(i)
    q = np.full_like(p, np.nan)
    for family in families.values():
        for column in range(p.shape[1]):
            if tested := [i for i in family if np.isfinite(p[i, column])]:
                q[tested, column] = fdrcorrection(p[tested, column])[1]
    return q


def describe_left_out(left_out: dict[str, list[str]]) -> list[str]:
    """Return a sentence for each reason to leave scans out, which names them all."""
    return [
        f"{len(names)} {plural('scan', len(names))} {'were' if names[1:] else 'was'} left out of "
        f"the tests because {reason}: {', '.join(names)}."
        for reason, names in left_out.items()
    ]


def _nothing_to_test(causes: list[str], left_out: dict[str, list[str]]) -> ValueError:
    dropped = [f"Left out because {why}: {list_some(names)}." for why, names in left_out.items()]
    remedy = "Nothing was written. Give other terms, or leave --formula out to get the tables."
    return ValueError(" ".join(["--formula gives no estimate.", *causes, *dropped, remedy]))


def analyse(table: Sequence[Sequence], text: str, absent: dict[str, str] | None = None) -> Analysis:
    """Fit the formula `text` to each region and map of regions.tsv, whose first row has headings.

    `absent` has the scans that the table lacks, each with the reason, to name with those left out.
    """
    if len(table) < 2:
        raise ValueError("--formula needs regions. Run the participant level with --atlas first.")
    formula = read_formula(text, [head for head in table[0] if head not in NOT_COVARIATES])
    scans, outcomes, means = _read_table(table)
    reasons = [_why_unusable(scan, own, formula) for scan, own in zip(scans, means, strict=True)]
    left_out: dict[str, list[str]] = {}
    names = [str(scan["scan"]) for scan in scans]
    for name, reason in *(absent or {}).items(), *zip(names, reasons, strict=True):
        if reason:
            left_out.setdefault(reason, []).append(name)
    if not (usable := [i for i, reason in enumerate(reasons) if not reason]):
        raise _nothing_to_test(["No scan can be used."], left_out)
    sample = _sample([scans[i] for i in usable], means[usable], formula)

    design = build_design(formula, sample.variables, sample.people, sample.protocols)
    too_few = (
        f"{len(set(sample.people))} people are too few for its {design.matrix.shape[1]} "
        f"coefficients, or for its groups, each of which needs at least two."
    )
    is_kept = without_lone_scans(design, np.ones(len(usable), bool))
    if not is_kept.any():
        raise _nothing_to_test([too_few], left_out)
    if not is_kept.all():
        for row in np.flatnonzero(~is_kept).tolist():
            left_out.setdefault(_why_lone(sample, design, row), []).append(names[usable[row]])
        # The design is built again, since a level that has gone may have been the reference.
        sample = _subset(sample, is_kept)
        design = build_design(formula, sample.variables, sample.people, sample.protocols)

    for atlas in dict.fromkeys(each.atlas for each in outcomes):
        has_none = np.isnan(means[:, [each.atlas == atlas for each in outcomes]]).all(axis=1)
        if without := [names[i] for i in np.compress(is_kept, usable) if has_none[i]]:
            left_out[f"there is no mean in the atlas {atlas} (for that atlas only)"] = without

    gaps = _gaps(formula, sample, design)
    found, n = _test_all(design, sample.means)
    estimate, low, high, p = np.moveaxis(found, -1, 0)
    if np.isnan(p).all():
        raise _nothing_to_test(gaps or [too_few], left_out)
    if (lacking := np.isnan(p[:, np.isfinite(p).any(axis=0)]).any(axis=1)).any():
        regions = {
            f"{o.atlas} {o.label}": None for o, x in zip(outcomes, lacking, strict=True) if x
        }
        gaps.append(
            f"Some effects have no estimate in {len(regions)} {plural('region', len(regions))}, "
            f"where too few people have a mean: {list_some(list(regions))}."
        )
    if poor := Regression(design, np.ones(len(sample.means), bool)).with_freedom(LITTLE_FREEDOM):
        gaps.append(
            f"The test of {list_some([design.coefficients[i].name for i in poor])} had at most "
            f"{LITTLE_FREEDOM} degrees of freedom, and so little power."
        )
    q = _q_values(p, outcomes)
    return Analysis(formula, sample, design, outcomes, estimate, low, high, p, q, n, left_out, gaps)
