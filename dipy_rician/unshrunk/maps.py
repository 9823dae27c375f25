r"""Any map f of a fit, at the end of the scoring step Δ from the posterior mean m.

.. math:: \hat f = f(m) + \nabla f(m)^T \Delta + k\,(f(m) - \overline{f}), \quad
    \mathrm{std}^2 = \nabla f(m)^T J^{-1} \nabla f(m)

The bar is the mean over the draws. Its distance from f(m) undoes the bias from ∇f following the
voxel's own noise, which a denoised scan lacks. k is the step's `curvature_factor`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from dipy.core.onetime import auto_attr
from numpy.typing import ArrayLike

from dipy_rician.posterior import Fit, Quantities, Quantity
from dipy_rician.results.estimates import UNFITTED
from dipy_rician.results.summaries import CHUNK_DRAWS, require_draws
from dipy_rician.sampling.engines import count_threads, in_order
from dipy_rician.support.arrays import CHUNK_VALUES, chunks, product
from dipy_rician.unshrunk.own_data import OwnData
from dipy_rician.unshrunk.step import scoring_step

Result = TypeVar("Result")
# In units of a coordinate's resolution. Smaller ones would magnify the steps in DIPY's kurtoses.
DIFFERENCE = 0.5


class Unshrunk(NamedTuple):
    """Of one quantity, with a row for each voxel. Its own axes are flattened into the last."""

    value: np.ndarray  # this and `std` are NaN where the data say too little
    std: np.ndarray
    shrinkage: np.ndarray  # The map at the posterior mean, less `value`.
    curvature: np.ndarray  # The map at the posterior mean, less its mean over the draws.
    is_axial: bool  # Whether the map is read along or across the principal axis.
    sensitivity: np.ndarray  # J⁻¹∇f, as (voxels, coordinates, entries)
    draws: np.ndarray  # (voxels, draws, entries); of a summarised fit, one at their mean
    shape: tuple[int, ...]  # of its own axes


class Unshrinker:
    """Unshrinks any map in some fitted voxels, given their flat indices and their measurements.

    Voxels that did not converge or that press against the constraint get NaN, unless
    `with_flagged` is set.
    """

    def __init__(
        self, fit: Fit, voxels: np.ndarray, measured: np.ndarray, with_flagged: bool = False
    ) -> None:
        self.voxels, rows = voxels, fit._rows.flat[voxels]
        self.step = step = scoring_step(fit._scheme, fit._used, fit._estimates, rows, measured)
        self._fit, self._rows = fit, rows
        if not with_flagged:
            step.usable[~fit._estimates.maps["converged"][rows]] = False
            if fit._used.positive:
                # Their data call for a negative kurtosis, which in tissue is ringing and not noise.
                step.usable[fit._estimates.maps["constrained"][rows]] = False
        size = len(step.units) + 2
        self._own = np.r_[: size - 1, -1]  # no map depends on the runs' gains
        self._widths = DIFFERENCE * np.minimum(step.resolution[:, self._own], 1)
        offsets = np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)] * self._widths[:, None]
        centres = fit._estimates.parameters[rows, None]
        points = centres + offsets * np.r_[0, step.units, 0]
        points[..., [0, -1]] *= np.exp(offsets[..., [0, -1]])
        self._around = Quantities(fit, rows, points)

    def _draws(self, name: Quantity) -> np.ndarray:
        """Return a map's draws, or else the best that the fit has of their mean, as one draw."""
        if summaries := self._fit._estimates.summaries:
            return summaries[f"{name}_mean"][self._rows, None]
        has_draws = self._fit._estimates.draws.shape[1]
        return self._drawn[name] if has_draws else self._around[name][:, :1]

    @auto_attr
    def _drawn(self) -> Quantities:
        return Quantities(self._fit, self._rows)

    def __call__(self, name: Quantity) -> Unshrunk:
        draws, around = self._draws(name), self._around[name]
        shape, step = draws.shape[2:], self.step
        draws, around = (
            each.reshape(*each.shape[:2], -1).astype(float) for each in (draws, around)
        )
        up, down = np.split(around[:, 1:], 2, axis=1)
        gradient = np.zeros((*step.change.shape, up.shape[-1]))
        gradient[:, self._own] = (up - down) / (2 * self._widths[..., None])
        value = around[:, 0] + (step.change[:, None] @ gradient)[:, 0]
        curvature = np.where(step.denoised, 0, around[:, 0] - draws.mean(axis=1))
        value += step.curvature_factor[:, None] * curvature
        sensitivity = step.covariance @ gradient
        std = np.sqrt((gradient * sensitivity).sum(axis=1).clip(0))
        value[~step.usable] = std[~step.usable] = np.nan
        shrinkage, is_axial = around[:, 0] - value, name in self._fit._signal.axial_maps
        return Unshrunk(value, std, shrinkage, curvature, is_axial, sensitivity, draws, shape)

    def influence(self, found: Unshrunk) -> np.ndarray:
        """How the value follows each standardised measurement: (voxels, entries, volumes)."""
        n, coordinates, entries = found.sensitivity.shape
        by_theta = found.sensitivity[:, :-1].mT.reshape(-1, coordinates - 1)
        slopes = product(by_theta, self.step.design.T).reshape(n, entries, -1)
        return slopes * self.step.roots[:, None]


def in_chunks(
    function: Callable[[Unshrinker], Result],
    fit: Fit,
    data: ArrayLike,
    voxels: np.ndarray,
    names: Sequence[Quantity],
) -> Iterator[Result]:
    """Its results for a few of the fitted `voxels` at a time, in their order.

    `names` are what it will ask for. A function of the user's may not be safe on threads.
    """
    n_samples = fit._estimates.draws.shape[1]
    require_draws(n_samples)
    own, n_volumes = OwnData(fit, data), len(fit._scheme.bvals)
    n_points = max(n_samples, 2 * fit._estimates.parameters.shape[1])
    parts = chunks(len(voxels), min(CHUNK_DRAWS // n_points, CHUNK_VALUES // n_volumes))
    n_threads = 1 if any(map(callable, names)) else count_threads(fit._options.num_threads)

    def run(part: slice) -> Result:
        return function(Unshrinker(fit, voxels[part], own.measurements(voxels[part])))

    return in_order(run, parts, n_threads)


def unshrunk_maps(fit: Fit, name: Quantity, data: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    rows = fit._rows.ravel()
    voxels, maps = np.flatnonzero(rows >= 0), np.zeros((2, rows.size))
    for some, found in in_chunks(lambda each: (each.voxels, each(name)), fit, data, voxels, [name]):
        if maps.shape[2:] != found.shape:
            maps = np.zeros((2, rows.size, *found.shape))
        maps[:, some] = np.reshape((found.value, found.std), (2, len(some), *found.shape))
    maps[:, rows == UNFITTED] = np.nan
    if fit._estimates.noise.unknown_uncertainty:
        maps[1, voxels] = np.nan
    value, std = maps.reshape(2, *fit._rows.shape, *maps.shape[2:])
    return value, std
