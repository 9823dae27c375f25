"""Turns an analysis into effects.tsv, figures, sentences for the methods and a report's section."""

import base64
import importlib.metadata
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dipy_rician.signals.maps import label_of
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids.derivative import EFFECTS, FIGURES
from dipy_rician.workflows.bids.effects.analysis import UNUSABLE, Analysis, describe_left_out
from dipy_rician.workflows.bids.effects.figures import (
    DISCOVERY_RATE,
    Drawing,
    forest_plots,
    paper_style,
    value_plots,
)
from dipy_rician.workflows.bids.effects.regression import CONFIDENCE, WORKING_CORRELATION
from dipy_rician.workflows.bids.quality import Fitted
from dipy_rician.workflows.files.tsv import tsv_text
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.methods import Methods

COLUMNS = ("atlas", "index", "name", "map", "term", "estimate", "low", "high", "p", "q", "n")
# This matches the name of every file that a formula gives, from the study's output folder.
EFFECT_FILES = re.compile(rf"{re.escape(EFFECTS)}|{FIGURES}/[\w-]+\.svg")
# Only this many coefficients get a forest plot, since a study may have dozens of sites.
MOST_DRAWN = 12
# A file's name takes at most this many characters from an atlas's name, and from a term's.
LONGEST_WORD = 60
REFERENCES = {
    "Benjamini and Hochberg, 1995": "Benjamini Y., Hochberg Y. (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289–300.",
    "MacKinnon and White, 1985": "MacKinnon J. G., White H. (1985). Some heteroskedasticity-"
    "consistent covariance matrix estimators with improved finite sample properties. Journal of "
    "Econometrics 29, 305–325.",
    "MacKinnon et al., 2023": "MacKinnon J. G., Nielsen M. Ø., Webb M. D. (2023). Fast and "
    "reliable jackknife and bootstrap methods for cluster-robust inference. Journal of Applied "
    "Econometrics 38, 671–694.",
    "Seabold and Perktold, 2010": "Seabold S., Perktold J. (2010). Statsmodels: econometric and "
    "statistical modeling with Python. Proceedings of the 9th Python in Science Conference.",
}


class Picture(NamedTuple):
    """A figure, as the report shows it."""

    # This is its path from the output folder.
    file: str
    title: str
    svg: str

    @property
    def image(self) -> str:
        """The figure as a data URI, so that the report stays one file."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()


class Panel(NamedTuple):
    """Figures that the report shows or hides together."""

    summary: str
    pictures: list[Picture]
    is_open: bool


class Effects(NamedTuple):
    """All that --formula adds to a study's outputs. The template effects.html lays it out."""

    formula: str
    # These are the texts to write, by their paths from the output folder.
    files: dict[str, str]
    # This says how many people were tested, and how each column was read.
    summary: str
    # These sentences name the scans that were left out, and the terms that have no estimate.
    warnings: list[str]
    # The key is an atlas's name.
    panels: dict[str, list[Panel]]
    methods: Methods


def absent_scans(fits: list[Fitted]) -> dict[str, str]:
    """Return the scans that have no rows in regions.tsv, each with the reason."""
    reasons = {}
    for fit in fits:
        if not fit.record:
            reasons[fit.name] = f"the fit is {fit.numbers['verdict']}"
        elif not fit.is_alike:
            reasons[fit.name] = UNUSABLE["unlike"]
        elif not fit.tables:
            reasons[fit.name] = "the fit has no table of regions"
    return reasons


def effect_rows(analysis: Analysis) -> Iterator[Sequence]:
    """Yield the rows of effects.tsv, headings first."""
    yield COLUMNS
    numbers = np.dstack([analysis.estimate, analysis.low, analysis.high, analysis.p, analysis.q])
    for outcome, by_term, n in zip(analysis.outcomes, numbers.tolist(), analysis.n, strict=True):
        for coefficient, own in zip(analysis.design.coefficients, by_term, strict=True):
            yield *outcome, coefficient.name, *own, n


def _summary(analysis: Analysis) -> str:
    """Say what the formula was fitted to, and whether each column was taken as groups."""
    people, columns = analysis.sample.people, []
    for heading, values in analysis.sample.variables.items():
        if heading in analysis.design.categorical:
            sizes = [f"{v}: n = {len(set(people[values == v]))}" for v in sorted(set(values))]
            columns.append(f"{heading} was categorical ({list_some(sizes)})")
        elif values.dtype.kind == "f":
            columns.append(f"{heading} was numeric ({values.min():g} to {values.max():g})")
    read = f"; {', '.join(columns)}" if columns else ""
    return f"The tests rest on {len(people)} scans of {len(set(people))} people{read}."


def _methods(analysis: Analysis, remarks: list[str]) -> Methods:
    """Describe the tests for a paper, and end with the `remarks` on this study's sample."""
    sample, version = analysis.sample, importlib.metadata.version("statsmodels")
    maps = ", ".join(dict.fromkeys(label_of(each.map) for each in analysis.outcomes))
    atlases = ", ".join(dict.fromkeys(each.atlas for each in analysis.outcomes))
    sentences = [
        f"The mean of each map ({maps}) in each region of {atlases} was regressed on "
        f"{analysis.formula.text}, with statsmodels {version} (Seabold and Perktold, 2010)."
    ]
    if (n_protocols := len(set(sample.protocols))) > 1:
        sentences.append(f"Each of the {n_protocols} protocols had its own intercept.")
    if len(set(sample.people)) < len(sample.people):
        sentences.append(
            f"The fit was by generalised least squares, with a working correlation of "
            f"{WORKING_CORRELATION} between one person's scans, and standard errors from a "
            f"jackknife over people (CRV3; MacKinnon et al., 2023)."
        )
    else:
        sentences.append(
            "The fit was by least squares, with standard errors that allow for unequal variances "
            "(HC3; MacKinnon and White, 1985)."
        )
    sentences += [
        f"Two-sided p-values and {CONFIDENCE:.0%} confidence intervals came from the t "
        f"distribution. Its degrees of freedom were the number of people less the number of "
        f"between-person coefficients, but at most 2(m − 1) if the smallest group compared had m "
        f"people.",
        "The false discovery rate was controlled over an atlas's regions, separately for each map "
        "and term (Benjamini and Hochberg, 1995).",
    ]
    paragraph = " ".join(sentences + remarks)
    return Methods(paragraph, [text for key, text in REFERENCES.items() if key in paragraph])


def _pictures(drawings: Iterator[Drawing], files: dict[str, str]) -> list[Picture]:
    """Add each drawing to `files`, under a name that is safe on any disk and is not yet taken."""
    pictures = []
    for words, title, svg in drawings:
        parts = (re.findall(r"[a-zA-Z0-9]+", word.replace("[T.", "[")) for word in words)
        stem = "_".join("-".join(each)[:LONGEST_WORD] for each in parts)
        names = (f"{FIGURES}/{stem}{f'_{n}' if n > 1 else ''}.svg" for n in itertools.count(1))
        name = next(each for each in names if each.lower() not in map(str.lower, files))
        files[name] = svg
        pictures.append(Picture(name, title, svg))
    return pictures


def _panels(analysis: Analysis, atlas: str, files: dict[str, str]) -> Iterator[Panel]:
    """Draw one atlas's figures, and add them to `files`. The first of each kind is shown open."""
    rows = [i for i, each in enumerate(analysis.outcomes) if each.atlas == atlas]
    coefficients, q = analysis.design.coefficients, analysis.q[rows]
    drawn = np.flatnonzero(np.isfinite(q).any(axis=0))[:MOST_DRAWN].tolist()
    for i in drawn:
        found = f"{(q[:, i] < DISCOVERY_RATE).sum()} of {np.isfinite(q[:, i]).sum()} tests"
        summary = f"{coefficients[i].title} ({found} with q < {DISCOVERY_RATE})"
        yield Panel(summary, _pictures(forest_plots(analysis, atlas, i), files), i == drawn[0])
    # The values are drawn by the first column that has an effect and groups, or else amounts.
    variables, categorical = analysis.sample.variables, analysis.design.categorical
    headings = [heading for i in drawn for heading in coefficients[i].headings]
    amounts = [heading for heading in headings if variables[heading].dtype.kind == "f"]
    if heading := next(iter([each for each in headings if each in categorical] + amounts), None):
        for i, picture in enumerate(_pictures(value_plots(analysis, atlas, heading), files)):
            yield Panel(picture.title, [picture], i == 0)


def gather_effects(analysis: Analysis) -> Effects:
    """Draw and word all the outputs of an analysis, and write nothing."""
    files = {EFFECTS: tsv_text(effect_rows(analysis))}
    with paper_style():
        atlases = dict.fromkeys(each.atlas for each in analysis.outcomes)
        panels = {atlas: list(_panels(analysis, atlas, files)) for atlas in atlases}
    summary, warnings = _summary(analysis), describe_left_out(analysis.left_out) + analysis.gaps
    methods = _methods(analysis, [summary, *warnings])
    if np.isfinite(analysis.q).any(axis=0).sum() > MOST_DRAWN:
        summary += f" Only the first {MOST_DRAWN} terms are drawn."
    return Effects(analysis.formula.text, files, summary, warnings, panels, methods)


def log_effects(effects: Effects) -> None:
    """Tell the user what was written, and what the tests had to leave out."""
    for warning in effects.warnings:
        logger.warning(warning)
    logger.info(f"Wrote {EFFECTS} and its figures. {effects.summary}")
