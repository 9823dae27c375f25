"""The report on a whole study."""

import os
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dipy_rician.support.wording import plural
from dipy_rician.workflows.bids.quality import Fitted, measures
from dipy_rician.workflows.subject.methods import Methods
from dipy_rician.workflows.subject.report.markup import document, key, methods_section
from dipy_rician.workflows.subject.report.pictures import BLUE, FAINT, ORANGE, Chart

STYLE = """
body { max-width: 76rem }
.wide { overflow-x: auto }
.scans td { overflow-wrap: normal }
.scans td:first-child { white-space: nowrap }
.scans { font-size: .8rem }
.scans th { vertical-align: bottom }
.scans th, .scans td { padding: .2rem .45rem }
.scans td:first-child, .scans th:first-child { text-align: left }
.scans .odd { background: #fde0c8; font-weight: 600 }
"""
WORDS = ("model", "verdict", "findings", "noise", "shells")


def _href(fit: Fitted, folder: Path) -> str:
    report = fit.output("report")
    return quote(os.fsencode(report.relative_to(folder))) if report else ""


def _link(fit: Fitted, folder: Path) -> str:
    href = _href(fit, folder)
    return f'<a href="{href}">{escape(fit.name)}</a>' if href else escape(fit.name)


def _summary(fits: list[Fitted], folder: Path) -> str:
    odd, verdicts = (
        [fit for fit in fits if fit.oddities],
        Counter(f.numbers["verdict"] for f in fits),
    )
    counted = ", ".join(f"{n} {escape(verdict)}" for verdict, n in verdicts.most_common())
    kinds = Counter(kind for fit in fits for kind in fit.kinds)
    found = ", ".join(f"<code>{escape(kind)}</code> in {n}" for kind, n in kinds.most_common())
    # Faults of a scan come before maps that may differ for a good reason.
    odd.sort(key=lambda fit: all("median" in column for column in fit.oddities))
    items = "".join(
        f"<li>{_link(fit, folder)}: {escape('; '.join(fit.oddities.values()))}</li>" for fit in odd
    )
    verb = "stands" if len(odd) < 2 else "stand"
    headline = f"{len(odd) or 'None'} of {len(fits)} scans {verb} out."
    level = "unreliable" if "unreliable" in verdicts else "caution" if odd or kinds else "ok"
    explained = f" Their reports explain the findings: {found}." if found else ""
    return (
        f'<section class="verdict {level}"><h2>{headline}</h2>'
        f"<p>The verdicts are: {counted}.{explained}</p><ul>{items}</ul></section>"
    )


def _chart(fits: list[Fitted], column: str, folder: Path) -> str:
    measure = measures()[column]
    values = measure.shown_as * np.array([fit.numbers.get(column, np.nan) for fit in fits], float)
    if not (values > 0).any():
        return ""
    # From 0, so that a scatter looks as large as it is.
    ends, median = np.array([0, len(fits) + 0.5]), np.nanmedian(values)
    chart = Chart(ends, np.r_[0, 1.05 * values], "row of the table below", measure.label)
    mark = "shells" if column == "b_max" else column
    for i in sorted(np.flatnonzero(np.isfinite(values)), key=lambda i: mark in fits[i].oddities):
        colour = ORANGE if mark in fits[i].oddities else BLUE
        title = escape(f"{fits[i].name}: {values[i]:.4g}")
        chart.link(int(i) + 1, values[i], colour, _href(fits[i], folder), title)
    chart.line(ends, np.full(2, median), FAINT, dashed=True)
    return chart.html("")


def _cell(fit: Fitted, column: str) -> str:
    value: Any = ", ".join(fit.kinds) if column == "findings" else fit.numbers.get(column, "")
    if column in measures() and value != "":
        value = "" if np.isnan(value) else f"{measures()[column].shown_as * value:.4g}"
    return f"<td{' class=odd' if column in fit.oddities else ''}>{escape(value)}</td>"


def _table(fits: list[Fitted], folder: Path) -> str:
    columns = [*WORDS, *(column for column in measures() if column != "b_max")]
    heads = "".join(f"<th>{measures()[c].label if c in measures() else c}</th>" for c in columns)
    rows = "".join(
        f"<tr><td>{i} {_link(fit, folder)}</td>{''.join(_cell(fit, c) for c in columns)}</tr>"
        for i, fit in enumerate(fits, 1)
    )
    table = f'<table class="numbers scans"><tr><th>scan</th>{heads}</tr>{rows}</table>'
    return f'<h2>All scans</h2><p class="note">As in qc.tsv.</p><div class="wide">{table}</div>'


def group_page(fits: list[Fitted], methods: Methods, folder: Path) -> str:
    charts = "".join(_chart(fits, column, folder) for column in measures())
    legend = f"{key(BLUE, 'a scan')}{key(ORANGE, 'one that stands out')}{key(FAINT, 'the median')}"
    note = f'<p class="note">Click on a dot for its report. {legend}</p>'
    sections = [
        _summary(fits, folder),
        f'<h2>Over the study</h2>{note}<div class="charts">{charts}</div>',
        methods_section(methods),
        _table(fits, folder),
    ]
    return document("Rician fits", f"{len(fits)} {plural('scan', len(fits))}", sections, STYLE)
