"""Draws a study's effects and its subjects' values as SVG, at the width of a journal's page."""

from __future__ import annotations

import contextlib
import io
import math
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_rician.signals.registry import MODELS
from dipy_rician.workflows.bids.effects.analysis import Analysis, Outcome
from dipy_rician.workflows.bids.effects.regression import CONFIDENCE
from dipy_rician.workflows.subject.report.charts import DOTS, FAINT, INK, ORANGE, SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An effect is marked if its q-value is under this false discovery rate.
DISCOVERY_RATE = 0.05
# Sizes are in inches. This width is that of two columns in most journals, 183 mm.
WIDTH = 7.2
MARGIN = 0.1
HEADING_HEIGHT = 0.45
# This is the height of a region's row in a forest plot.
ROW_HEIGHT = 0.135
# A forest plot is split into parts of at most this many regions, so that each fits on a page.
MOST_ROWS = 60
# The subjects' values are drawn in at most this many regions of each map, in rows of four panels.
MOST_PANELS = 12
PANELS_IN_A_ROW = 4
PANEL_HEIGHT = 1.15
# The names of groups that do not fit side by side are slanted, or if more than this many, upright.
MOST_SLANTED = 5
# The unit is points. Journals ask for 5 to 7.
FONT_SIZE = 7
# A longer label loses its middle, since names often differ only at their ends.
LONGEST_LABEL = 44
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
STYLE: dict[Any, Any] = {
    "font.size": FONT_SIZE,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "axes.titlesize": FONT_SIZE,
    "axes.linewidth": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    **{f"{axis}tick.major.{key}": 2 for axis in "xy" for key in ("size", "pad")},
    **{f"{axis}tick.major.width": 0.5 for axis in "xy"},
    "text.parse_math": False,  # A dollar sign in a user's text is only that.
    "svg.fonttype": "none",  # Text stays text, which a drawing program can edit.
    "svg.hashsalt": "dipy_rician",  # The same results then give the same file.
}


class Drawing(NamedTuple):
    """A finished figure."""

    # These words tell it from the others, and make up its file's name.
    words: tuple[str, ...]
    title: str
    svg: str


@contextlib.contextmanager
def paper_style() -> Iterator[None]:
    """Set Matplotlib's style for the figures of this module, whatever the user's own is."""
    import matplotlib.style

    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # The viewer's fonts draw the text, so it does not matter what Matplotlib's lack.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _label(text: object, longest: int = LONGEST_LABEL) -> str:
    """Return a user's text at a length that fits, and without characters that SVG forbids."""
    shown = "".join(each if each.isprintable() else " " for each in str(text))
    half = (longest - 1) // 2
    return shown if len(shown) <= longest else f"{shown[:half]}…{shown[-half:]}"


def _width_of(labels: list[str]) -> float:
    """Return the width of the longest of these labels, in inches."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    measure, font = text_to_path.get_text_width_height_descent, FontProperties()
    return max(measure(label, font, ismath=False)[0] for label in labels) / 72


def _region_labels(outcomes: list[Outcome]) -> dict[int, str]:
    """Return the labels of one atlas's regions, by index. A name that repeats gets its index."""
    names = {each.label: _label(each.name) for each in outcomes}
    count = Counter(names.values())
    return {i: name if count[name] == 1 else f"{name} ({i})" for i, name in names.items()}


def _label_and_unit(name: str) -> tuple[str, str]:
    """Return a map's abbreviation, and its unit in the tables if it has one."""
    scalars = (model.signal_type().scalars().get(name) for model in MODELS.values())
    if not (scalar := next(filter(None, scalars), None)):
        return _label(name), ""
    return scalar.label, "mm²/s" if scalar.is_diffusivity else ""


def _new_figure(width: float, height: float, title: str, note: str) -> Figure:
    """Return a figure with a title, and under that a note on how to read it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height))
    place: dict[str, Any] = {"transform": figure.dpi_scale_trans, "va": "baseline"}
    figure.text(MARGIN, height - 0.17, _label(title, 110), size=9, weight="bold", **place)
    figure.text(MARGIN, height - 0.32, _label(note, 150), color=INK, **place)
    return figure


def _add_axes(figure: Figure, box: tuple[float, float, float, float], title: str) -> Axes:
    """Add axes, whose `box` has their left, bottom, width and height in inches."""
    axes = figure.add_axes(tuple(np.divide(box, np.tile(figure.get_size_inches(), 2))))
    axes.set_title(title, y=1, pad=3)
    return axes


def _svg(figure: Figure) -> str:
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata={"Date": None})
    return file.getvalue()


def _forest_panel(axes: Axes, effects: np.ndarray, reach: float, unit: str) -> None:
    """Draw one map's effects, which are rows of the estimate, its interval and its q-value."""
    estimate, low, high, q = effects.T
    rows, is_marked = np.arange(len(effects)), q < DISCOVERY_RATE
    axes.axvline(0, color=FAINT, linewidth=0.5)
    for chosen, colour, face in (~is_marked, INK, "white"), (is_marked, ORANGE, ORANGE):
        axes.hlines(rows[chosen], low[chosen], high[chosen], color=colour, linewidth=0.7)
        axes.plot(estimate[chosen], rows[chosen], "o", color=colour, ms=3, mfc=face, mew=0.6)
    # A panel may be too narrow for numbers such as 0.0002, so their power of ten stands below it.
    exponent = math.floor(math.log10(0.85 * reach))
    digit = math.floor(0.85 * reach / 10.0**exponent)
    tick, is_short = digit * 10.0**exponent, abs(exponent) <= 2
    text = f"{tick:g}" if is_short else str(digit)
    # The left tick has no label, which would run into the labels of the neighbouring panel.
    axes.set_xticks([-tick, 0, tick], ["", "0", text])
    power = "" if is_short else f"× 10{str(exponent).translate(SUPERSCRIPTS)}"
    axes.set_xlabel(f"{power}\n{unit}".strip(), labelpad=2)
    axes.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5), yticks=[], facecolor="none")
    axes.spines["left"].set_visible(False)


def forest_plots(analysis: Analysis, atlas: str, coefficient: int) -> Iterator[Drawing]:
    """Draw one coefficient in each region of an atlas, with a panel for each map."""
    from matplotlib.patches import Rectangle

    own = {i: each for i, each in enumerate(analysis.outcomes) if each.atlas == atlas}
    labels = _region_labels(list(own.values()))
    maps, row_of = (
        [*dict.fromkeys(o.map for o in own.values())],
        {k: i for i, k in enumerate(labels)},
    )
    effects = np.full((len(maps), len(labels), 4), np.nan)
    for i, outcome in own.items():
        arrays = analysis.estimate, analysis.low, analysis.high, analysis.q
        effects[maps.index(outcome.map), row_of[outcome.label]] = [
            a[i, coefficient] for a in arrays
        ]
    # All parts share their axes. A few very wide intervals may run off them, but no estimate does.
    reaches = []
    for estimate, low, high, _ in (each[np.isfinite(each[:, 0])].T for each in effects):
        ends = np.maximum(-low, high)
        limit = max(min(ends.max(), 4 * np.median(ends)), *np.abs(estimate)) if ends.size else 0
        reaches.append(1.08 * limit or 1.0)

    about = analysis.design.coefficients[coefficient]
    note = (
        f"Estimates with {CONFIDENCE:.0%} intervals. Filled: q < {DISCOVERY_RATE} over the "
        f"{len(labels)} regions of {_label(atlas)}. Formula: {analysis.formula.text}"
    )
    left, bottom = 2 * MARGIN + _width_of(list(labels.values())), 0.48
    step = (WIDTH - left - MARGIN) / len(maps)
    parts = np.array_split(np.arange(len(labels)), math.ceil(len(labels) / MOST_ROWS))
    for number, rows in enumerate(parts, 1):
        title = about.title + (f" (part {number} of {len(parts)})" if parts[1:] else "")
        row_height = max(ROW_HEIGHT, min(0.25, 1.5 / len(rows)))
        height = row_height * len(rows)
        figure = _new_figure(WIDTH, bottom + height + 0.15 + HEADING_HEIGHT, title, note)
        inches: dict[str, Any] = {"transform": figure.dpi_scale_trans}
        for k, label in enumerate(list(labels.values())[rows[0] : rows[-1] + 1]):
            y = bottom + height - (k + 1) * row_height
            figure.text(left - 0.05, y + row_height / 2, label, ha="right", va="center", **inches)
            if k % 2 == 0:
                stripe = (MARGIN, y), WIDTH - 2 * MARGIN, row_height
                figure.add_artist(Rectangle(*stripe, color="#f2f2f2", lw=0, zorder=-1, **inches))
        for k, (label, unit) in enumerate(map(_label_and_unit, maps)):
            box = left + k * step + 0.04, bottom, step - 0.08, height
            _forest_panel(_add_axes(figure, box, label), effects[k, rows], reaches[k], unit)
        words = atlas, "forest", about.name, *([f"part{number}"] if parts[1:] else [])
        yield Drawing(words, title, _svg(figure))


class _Dots(NamedTuple):
    """The dots of a panel of values: one for each person, value of the column and protocol."""

    # This numbers the dot that each scan belongs to.
    of_scan: np.ndarray
    # The others have an entry for each dot. This is its value, or the place of its group.
    x: np.ndarray
    # This moves it aside, so that dots do not hide each other.
    jitter: np.ndarray
    # This is its index among the colours.
    series: np.ndarray


def _lay_out_dots(analysis: Analysis, heading: str, groups: list) -> _Dots:
    """Place the dots along the axis of the column `heading`, which has `groups` or amounts."""
    values = analysis.sample.variables[heading]
    x = np.array([groups.index(each) for each in values]) if groups else values
    protocols = np.unique(analysis.sample.protocols, return_inverse=True)[1]
    keys = np.c_[x, protocols, analysis.design.people]
    dots, of_scan = np.unique(keys, axis=0, return_inverse=True)
    x, protocol, count = dots[:, 0], dots[:, 1].astype(int), protocols.max() + 1
    if not groups:
        return _Dots(of_scan.ravel(), x, np.zeros(len(x)), protocol)
    # Steps of the golden ratio spread the dots evenly. Protocols lie side by side in each group.
    jitter = (np.arange(len(x)) * 0.618034 % 1 - 0.5) * 0.5 / count
    series = protocol if count > 1 else x.astype(int)
    return _Dots(of_scan.ravel(), x + 0.8 * ((protocol + 0.5) / count - 0.5), jitter, series)


def _values_panel(axes: Axes, dots: _Dots, means: np.ndarray, has_groups: bool) -> None:
    """Draw the scans' `means` in one region, averaged over the scans of each dot."""
    is_known = np.isfinite(means)
    counts = np.bincount(dots.of_scan, is_known)
    sums = np.bincount(dots.of_scan, np.where(is_known, means, 0))
    x, jitter, series = (each[counts > 0] for each in (dots.x, dots.jitter, dots.series))
    y = sums[counts > 0] / counts[counts > 0]
    size = float(np.clip(22 / math.sqrt(len(dots.x)), 1.6, 4))
    for i in np.unique(series):
        own, colour = series == i, SERIES[i % len(SERIES)]
        axes.plot((x + jitter)[own], y[own], color=colour, markersize=size, alpha=0.75, **DOTS)
    if has_groups:
        places, half = np.unique(x), 1.2 * np.abs(dots.jitter).max()
        averages = [y[x == place].mean() for place in places]
        axes.hlines(averages, places - half, places + half, color="black", linewidth=1, zorder=3)
    axes.margins(y=0.1)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter("{x:zg}")
    axes.xaxis.set_major_formatter("{x:zg}")


def value_plots(analysis: Analysis, atlas: str, heading: str) -> Iterator[Drawing]:
    """Draw each person's means against the column `heading`, in a figure for each map.

    Of an atlas with many regions, those with the smallest p-values for that column are drawn.
    """
    from matplotlib.lines import Line2D

    design, sample = analysis.design, analysis.sample
    groups = sorted(set(sample.variables[heading])) if heading in design.categorical else []
    dots, protocols = _lay_out_dots(analysis, heading, groups), np.unique(sample.protocols)
    names = [_label(group, 19) for group in groups]
    tested = [i for i, each in enumerate(design.coefficients) if heading in each.headings]
    least_p = np.nan_to_num(analysis.p[:, tested], nan=1).min(axis=1, initial=1)
    own = {i: each for i, each in enumerate(analysis.outcomes) if each.atlas == atlas}
    labels = _region_labels(list(own.values()))

    what = "a person" if len(dots.x) == len(set(sample.people)) else "a person's visit"

    step = (WIDTH - 3 * MARGIN) / PANELS_IN_A_ROW
    width, below = step - 0.45, 0.22 if groups else 0.35
    slant: dict[str, Any] = {}
    if groups and _width_of(names) > 0.95 * width / len(groups):
        angle = 30 if len(groups) <= MOST_SLANTED else 90
        slant = {"rotation": angle, "ha": "right", "va": "center", "rotation_mode": "anchor"}
        below += _width_of(names) * math.sin(math.radians(angle))
    row_height = PANEL_HEIGHT + below + 0.3
    legend_height = 0.16 * math.ceil(len(protocols) / 3) + 0.05 if len(protocols) > 1 else 0
    for name in dict.fromkeys(each.map for each in own.values()):
        label, unit = _label_and_unit(name)
        # Only diffusivities have a unit, and they are near 10⁻³ of it.
        factor, y_label = (1e3, f"{label}, 10⁻³ {unit}") if unit else (1, label)
        known = [i for i in own if own[i].map == name and np.isfinite(sample.means[:, i]).any()]
        if not (chosen := sorted(sorted(known, key=lambda i: least_p[i])[:MOST_PANELS])):
            continue
        title = f"{label} by {heading}"
        note = f"Each dot is {what}, not adjusted for other terms."
        if groups:
            note += " Bars are means."
        if len(chosen) < len(known):
            note += f" Of {len(known)} regions, these {len(chosen)} have the smallest p."
        n_rows = math.ceil(len(chosen) / PANELS_IN_A_ROW)
        height = HEADING_HEIGHT + n_rows * row_height + legend_height
        figure = _new_figure(WIDTH, height, title, note)
        for k, i in enumerate(chosen):
            row, column = divmod(k, PANELS_IN_A_ROW)
            bottom = legend_height + (n_rows - 1 - row) * row_height + below
            box = 2 * MARGIN + column * step + 0.42, bottom, width, PANEL_HEIGHT
            axes = _add_axes(figure, box, textwrap.fill(labels[own[i].label], 26))
            _values_panel(axes, dots, factor * sample.means[:, i], bool(groups))
            if groups:
                axes.set_xticks(range(len(groups)), names, **slant)
                axes.tick_params("x", pad=5 if slant else 2)
                axes.set_xlim(-0.5, len(groups) - 0.5)
            else:
                axes.set_xlabel(_label(heading, 28), labelpad=2)
            if column == 0:
                axes.set_ylabel(y_label, labelpad=3)
        if legend_height:
            colours = (SERIES[i % len(SERIES)] for i in range(len(protocols)))
            keys = [Line2D([], [], color=colour, markersize=4, **DOTS) for colour in colours]
            figure.legend(keys, map(_label, protocols), loc="lower center", ncols=3, frameon=False)
        yield Drawing((atlas, "values", name), title, _svg(figure))
