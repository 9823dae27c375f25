"""Draws histograms of maps over the voxels, for one fit or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dipy_rician.fit import BayesFit
from dipy_rician.support.arguments import whole_number
from dipy_rician.viz.panels import grid
from dipy_rician.viz.quantities import named_map, styles_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fits = BayesFit | Sequence[BayesFit] | Mapping[str, BayesFit]
# This fraction of the voxels may lie beyond each end of the axis, since a few can be very far out.
HISTOGRAM_TAIL = 0.005


def _by_label(fits: Fits) -> Mapping[str, BayesFit]:
    """Return the fits by their labels in the legend, which are numbered if a model repeats."""
    if isinstance(fits, Mapping):
        return fits
    listed = list(fits) if isinstance(fits, Sequence) else [fits]
    labels = [fit._signal.label for fit in listed]
    if len(set(labels)) < len(labels):
        labels = [f"fit {i}, {label}" for i, label in enumerate(labels, start=1)]
    return dict(zip(labels, listed, strict=True))


def _voxel_values(label: str, fit: BayesFit, name: str) -> np.ndarray:
    """Return a scalar map's finite values in the fitted voxels."""
    values = np.asarray(named_map(fit, name), float)
    if values.shape != fit.shape:
        raise ValueError(f'Give names of scalars, such as "dic", not {name!r}.')
    values = values[fit.mask & ~fit.diagnostics.unfitted & np.isfinite(values)]
    if not len(values):
        raise ValueError(f"The fit {label!r} has no fitted voxel with a finite {name}.")
    return values


def plot_histograms(
    fits: Fits,
    maps: str | Sequence[str] = ("acceptance", "dic"),
    *,
    bins: int = 50,
    figure: Any = None,
) -> Figure:
    """Draw histograms of some maps over the fitted voxels, with all fits on the same bins.

    A map with no natural range spans the middle 99% of each fit's voxels. The end bins also count
    the voxels beyond them.

    Parameters
    ----------
    fits : a fit, or a sequence or dict of fits
        A dict gives the labels. Otherwise each is labelled by its model, such as "order 4".
    maps : str or sequence of str, optional
        Any of the names that `plot_maps` takes, except ``color_fa``.
    bins : int, optional
        How many bins each histogram has.
    figure : matplotlib Figure or SubFigure, optional
        An empty one to draw in. By default a new one, of a size to suit.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_histograms([second, fourth]).savefig("orders.png")  # doctest: +SKIP
    """
    labelled, names = _by_label(fits), [maps] if isinstance(maps, str) else list(maps)
    bins = whole_number("bins", bins, 1)
    if not labelled or not names:
        raise ValueError("Give at least one fit and one map to draw.")
    layers = [
        {label: _voxel_values(label, fit, name) for label, fit in labelled.items()}
        for name in names
    ]
    styles = styles_of(next(iter(labelled.values())))
    figure, panels = grid(figure, len(names), 2, 4.5, 3)
    from matplotlib.colors import to_rgba

    for panel, name, layer in zip(panels, names, layers, strict=True):
        ends = [
            np.quantile(values, [HISTOGRAM_TAIL, 1 - HISTOGRAM_TAIL]) for values in layer.values()
        ]
        span = styles[name].limits or (np.min(ends), np.max(ends))
        edges = np.histogram_bin_edges([], bins, span)
        for i, (label, values) in enumerate(layer.items()):
            counts, _ = np.histogram(values.clip(edges[0], edges[-1]), edges)
            colours = {"facecolor": to_rgba(f"C{i}", 0.25), "edgecolor": f"C{i}", "linewidth": 1.2}
            panel.stairs(counts, edges, fill=True, label=label, **colours)
        panel.set(xlabel=styles[name].title, ylabel="voxels", xmargin=0)
        panel.locator_params(nbins=5)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=4, frameon=False)
    return figure
