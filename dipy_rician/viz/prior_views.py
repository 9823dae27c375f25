"""A learned prior and a fit's voxels in the plane of two maps. It needs no plotting library."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from dipy_rician.fit import BayesFit
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.signals.maps import ScalarMap

DRAWS = 50_000
BINS, BLUR = 120, 2.0  # of the histogram of the draws, along each axis
# The shares of the prior that its contours hold, the outermost first, and their colours.
SHARES = (0.9, 0.5)
COLOURS = ("#1f6fb4", "#d55e00")
MD_LABEL = "MD (10⁻³ mm²/s)"
# The share of voxels that may lie beyond the axes. A few can be very far out.
TAIL = 0.01


class View(NamedTuple):
    """MD, in 10⁻³ mm²/s, runs along x."""

    name: str  # of the map along y
    limits: np.ndarray  # of x, and of y
    voxels: np.ndarray  # (n, 2), within the limits
    x: np.ndarray
    y: np.ndarray
    density: np.ndarray  # the prior's share in the bin round each (x, y)
    levels: list[float]  # of `density`, for each of SHARES


def draw_prior(prior: LearnedPrior, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of a fit's parameters in mm²/s, with 1 for S0 and σ, and no constraint."""
    signal, mixture = prior._signal, prior._mixture
    component = rng.choice(len(mixture.weights), n, p=mixture.weights / mixture.weights.sum())
    coefficients = np.zeros((n, len(signal.degrees)))
    for block, covariance in zip(signal.blocks, mixture.covariances, strict=True):
        roots = np.linalg.cholesky(covariance)[component]
        coefficients[:, block] = roots @ rng.standard_normal((n, *block.shape))
    coefficients[:, signal.blocks[0][:, 0]] += mixture.means[component]
    return np.c_[np.ones(n), coefficients * signal.units(prior._scale), np.ones(n)]


def _points(maps: Any, name: str, unit: float) -> np.ndarray:
    return np.c_[1e3 * unit * maps.md, getattr(maps, name)]


def _view(scalar: ScalarMap, voxels: np.ndarray, drawn: np.ndarray) -> View:
    # The prior's outskirts are its broad component, which would dwarf the rest.
    ends = np.maximum(np.quantile(voxels, 1 - TAIL, axis=0), np.quantile(drawn, 0.97, axis=0))
    high = np.array([1.15 * ends[0], scalar.bounds[1] if scalar.bounds else 1.25 * ends[1]])
    low = np.minimum(np.quantile(voxels, TAIL, axis=0), 0)
    limits = np.c_[low, high]
    counts, x, y = np.histogram2d(drawn[:, 0], drawn[:, 1], BINS, limits)
    density = gaussian_filter(counts, BLUR) / len(drawn)
    falling = np.sort(density, axis=None)[::-1]
    levels = np.interp(SHARES, falling.cumsum(), falling).tolist()
    shown = voxels[((low <= voxels) & (voxels <= high)).all(axis=1)]
    return View(
        scalar.name, limits, shown, (x[:-1] + x[1:]) / 2, (y[:-1] + y[1:]) / 2, density, levels
    )


def prior_views(fit: BayesFit, prior: LearnedPrior, most_voxels: int) -> list[View]:
    """Return a view of each main map against MD, with a repeatable sample of the fitted voxels."""
    signal, rng = fit._signal, np.random.default_rng(0)
    parameters = draw_prior(prior, DRAWS, rng)
    drawn = signal.maps(parameters)
    voxels = signal.maps(rng.permutation(fit._parameters)[:most_voxels])
    allowed = drawn.evals[:, 2] > 0
    if signal.constraint.bounded:
        allowed &= parameters[:, signal.constraint.bounded] > 0
    if not allowed.any():
        raise ValueError("This prior holds next to no positive tensors. Learn it again.")
    unit = fit._scheme.unit
    return [
        _view(each, _points(voxels, each.name, unit), _points(drawn, each.name, 1)[allowed])
        for each in signal.main_scalars
        if each.name != "md"
    ]
