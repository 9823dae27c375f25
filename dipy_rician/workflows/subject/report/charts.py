"""Charts for the reports, which Matplotlib draws.

Each chart has a figure of its own, and neither pyplot nor Matplotlib's global settings are
touched. So a Dask worker can draw several subjects' charts at once, and no display is needed.
"""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_rician.workflows.subject.report.pictures import Legend, data_uri

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#1f6fb4"
ORANGE = "#c85a00"
FAINT = "#777777"
INK = "#333333"
GRID = "#dddddd"
# These colours tell groups or protocols apart. None is like `ORANGE`, which marks what stands out.
SERIES = (BLUE, "#b0397f", "#009e73", "#332288", "#999933", "#56b4e9", "#663333", "#000000")
# Sizes are in inches, each of which takes about 100 pixels of the page.
WIDTH = 4.6
HEIGHT = 2.3
# Fixed margins round the axes keep charts aligned, and save Matplotlib a second drawing.
LEFT = 0.85
RIGHT = 0.2
TOP = 0.12
BOTTOM = 0.46
# These are the distances from the axes to their labels.
X_LABEL_GAP = 0.28
Y_LABEL_GAP = 0.66
DPI = 150  # This is above the page's resolution, so that charts are sharp on dense screens too.
FONT_SIZE = 9  # The unit is points.
# These keywords of ``Axes.plot`` draw a dot for each value, and no line.
DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markeredgewidth": 0}


class Chart(NamedTuple):
    """A finished chart, as the templates show it."""

    image: str  # This is a PNG file in a data URI.
    description: str  # This stands in for the picture, as for a screen reader.
    legend: Legend


def new_axes(
    x_label: str, y_label: str, width: float = WIDTH, height: float = HEIGHT, *, counts: str = ""
) -> Axes:
    """Return labelled axes to draw on, in a new figure of this size in inches.

    `counts` names the axes whose ticks must be whole numbers: "x", "xy" or neither.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    inner_width, inner_height = width - LEFT - RIGHT, height - TOP - BOTTOM
    box = LEFT, BOTTOM, inner_width, inner_height
    figure = Figure(figsize=(width, height), dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")
    axes = figure.add_axes(tuple(np.divide(box, (width, height, width, height))), frameon=False)
    # Fixed places for the labels and the empty title save Matplotlib from measuring every tick.
    axes.xaxis.set_label_coords(0.5, -X_LABEL_GAP / inner_height)
    axes.yaxis.set_label_coords(-Y_LABEL_GAP / inner_width, 0.5)
    axes.set_title("", y=1)
    axes.set_axisbelow(True)
    axes.grid(axis="y", color=GRID)
    axes.tick_params(labelsize=FONT_SIZE, labelcolor=INK, color=FAINT, left=False)
    for name, axis, label, length in (
        ("x", axes.xaxis, x_label, width),
        ("y", axes.yaxis, y_label, height),
    ):
        axis.set_label_text(label, fontsize=FONT_SIZE, color=INK)
        most_ticks = max(6, round(1.5 * length))
        axis.set_major_locator(
            MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=name in counts, min_n_ticks=1)
        )
        # Plain numbers need no offset in a corner, and no typesetting, which is unsafe in threads.
        axis.set_major_formatter("{x:zg}")
    return axes


def place_of(axes: Axes, points: np.ndarray) -> np.ndarray:
    """Return where points (n, 2) lie in the picture, as shares of its size from its top left."""
    axes.autoscale_view()
    to_figure = axes.transData + axes.figure.transFigure.inverted()
    right, up = to_figure.transform(points).T
    return np.c_[right, 1 - up]


def finish(axes: Axes, legend: Legend = ()) -> Chart:
    """Render the figure of these axes as a PNG image, and return it as a chart."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    figure, file = axes.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    for text in figure.findobj(Text):
        text.set_usetex(False)  # A user's matplotlibrc may ask for LaTeX, which cannot set "σ".
    FigureCanvasAgg(figure).print_png(file)
    return Chart(data_uri(file), f"{axes.get_ylabel()} against {axes.get_xlabel()}", legend)
