"""Figures of a fit. They are drawn with Matplotlib, need no display, and do not use pyplot."""

from dipy_rician.viz.glyphs import plot_glyphs
from dipy_rician.viz.histograms import plot_histograms
from dipy_rician.viz.maps import plot_maps
from dipy_rician.viz.prior import plot_prior
from dipy_rician.viz.traces import plot_traces

__all__ = ["plot_glyphs", "plot_histograms", "plot_maps", "plot_prior", "plot_traces"]
