"""A fit and its data, with the summaries that several checks share."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from dipy_rician.checks.reader import Reader
from dipy_rician.checks.residuals import Residuals, summarise_residuals
from dipy_rician.checks.slices import SliceRatios, slice_ratios
from dipy_rician.inputs.copies import without_copies
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import read_voxels
from dipy_rician.options import Options
from dipy_rician.posterior import Fit
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates, Prediction
from dipy_rician.support.arrays import spread

MOST_VOXELS = 5000
MOST_VALUES, VOXELS_FOR_SLICES = 1_000_000, 20_000
MOST_LEEWAY = 1.8
# How the fit's directions came from the user's file.
DirectionSource = Literal["as given", "from fsl", "from scanner"]


class BrightVoxels(NamedTuple):
    """Voxels in random order, with signals in units of their median S0, at the first run's gain."""

    places: np.ndarray  # (axes, voxels)
    measured: np.ndarray  # (voxels, volumes); NaN where missing, copied or left out
    expected: np.ndarray  # the magnitude, noise floor included
    sigma: np.ndarray


@dataclass(frozen=True)
class Inspection:
    fit: Fit
    data: Data
    affine: np.ndarray | None = None
    reader: Reader = Reader.LIBRARY
    directions: DirectionSource = "as given"
    chosen: np.ndarray | None = None  # marks the fitted volumes among those of the user's file
    # By their names, the results of slow checks that the report shows too.
    found: dict[str, Any] = field(default_factory=dict, init=False)

    @functools.cached_property
    def options(self) -> Options:
        """Under the fit's choice of noise."""
        return self.fit._used

    @property
    def scheme(self) -> Scheme:
        return self.fit._scheme

    @property
    def estimates(self) -> Estimates:
        return self.fit._estimates

    @property
    def rows(self) -> np.ndarray:
        """Of each voxel in the estimates."""
        return self.fit._rows

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """Of voxels: in the mask, converged, and with each flag."""
        fitted = self.rows[self.rows >= 0]
        maps = self.estimates.maps
        converged, noise_limited, nonpositive, constrained = (
            int(maps[name][fitted].sum()) if name in maps else 0
            for name in ("converged", "noise_limited", "nonpositive", "constrained")
        )
        return {
            "mask": int(np.count_nonzero(self.rows != OUTSIDE)),
            "converged": converged,
            "not_converged": len(fitted) - converged,
            "noise_limited": noise_limited,
            "nonpositive": nonpositive,
            "constrained": constrained,
            "unfitted": int(np.count_nonzero(self.rows == UNFITTED)),
        }

    def pick(self, candidates: np.ndarray, most: int) -> np.ndarray:
        """Flat indices of some of the marked voxels, in a random but repeatable order."""
        return np.random.default_rng(0).permutation(np.flatnonzero(candidates))[:most]

    def measurements(self, voxels: np.ndarray) -> np.ndarray:
        """Of some fitted voxels, with NaN for those that the fit left out."""
        measured = read_voxels(self.data, self.rows.shape, voxels)
        return self.estimates.blank_left_out(self.rows.ravel()[voxels], measured)

    def in_file(self, values: np.ndarray) -> np.ndarray:
        """From a value for each fitted volume to one for each of the user's, with zeros between."""
        return values if self.chosen is None else spread(values, self.chosen)

    @property
    def volumes(self) -> np.ndarray:
        """The number that each fitted volume has in the user's file."""
        return np.flatnonzero(self.in_file(np.ones(len(self.scheme.bvals), bool)))

    @functools.cached_property
    def before_rejection(self) -> "Inspection":
        """With the measurements back that the fit rejected, but not those that it was told to."""
        # Before format 3, which has that fact, a file did not tell the two apart.
        if self.options.outliers is None or "noise" not in self.estimates.facts:
            return self
        maps = {name: each for name, each in self.estimates.maps.items() if name != "outliers"}
        maps |= {"outliers": maps["excluded"]} if "excluded" in maps else {}
        return replace(self, fit=self.fit._with(replace(self.estimates, maps=maps), self.rows))

    @functools.cached_property
    def rejected_volumes(self) -> np.ndarray:
        """Marks those that rejection took from most voxels with signal."""
        before = np.isfinite(self.before_rejection.bright.measured).sum(axis=0)
        return np.isfinite(self.bright.measured).sum(axis=0) < before / 2

    def read(self, voxels: np.ndarray) -> tuple[Prediction, np.ndarray]:
        measured = self.options.law.read(without_copies(self.measurements(voxels), self.scheme))
        return self.estimates.predicted(self.scheme, self.rows.ravel()[voxels]), measured

    @functools.cached_property
    def some_voxels(self) -> tuple[Prediction, np.ndarray]:
        """Of some fitted voxels, with their measurements."""
        return self.read(self.pick(self.rows >= 0, MOST_VOXELS))

    @functools.cached_property
    def used(self) -> np.ndarray:
        """Marks the volumes that were not left out whole. The scheme still has those too."""
        return np.isfinite(self.some_voxels[1]).any(axis=0)

    @functools.cached_property
    def shell_members(self) -> np.ndarray:
        """As the scheme's, but of the volumes that were used. There are at least two shells."""
        members = self.scheme.shell_members & self.used
        members = members[members.any(axis=1)]
        return members if len(members) > 1 else self.scheme.shell_members

    @functools.cached_property
    def residuals(self) -> Residuals:
        return summarise_residuals(self.scheme, self.options.law, *self.some_voxels)

    @functools.cached_property
    def has_signal(self) -> np.ndarray:
        """A map of the fitted voxels whose S0 is above the noise floor."""
        parameters, fitted = self.estimates.parameters, self.rows >= 0
        floor = self.options.law.floor / self.estimates.noise.narrowing
        return spread((parameters[:, 0] > floor * parameters[:, -1])[self.rows[fitted]], fitted)

    @functools.cached_property
    def bright(self) -> BrightVoxels:
        """Enough of the voxels with signal to speak for every slice."""
        most = max(MOST_VALUES // len(self.scheme.bvals), VOXELS_FOR_SLICES)
        voxels = self.pick(self.has_signal, most)
        (parameters, signal, sigma, gains), measured = self.read(voxels)
        snr = signal / sigma
        # The exact mean is slow, and its square exceeds the signal's by a smooth amount.
        grid = np.linspace(0, 6, 60) ** 2
        excess = self.options.law.moments(grid)[0] ** 2 - grid**2
        expected = sigma * np.sqrt(snr**2 + np.interp(snr, grid, excess))
        unit = np.median(parameters[:, 0]) if len(voxels) else 1.0
        places, gains = np.array(np.unravel_index(voxels, self.rows.shape or (1,))), gains * unit
        return BrightVoxels(places, measured / gains, expected / gains, sigma[:, 0] / unit)

    def leeway(self, compared: np.ndarray | int, many: int) -> np.ndarray:
        """A factor on the least change that counts, in a mean over voxels of `bright`.

        It is 1 if they stand for `many`. Pulse and small motions move the mean of fewer by more.
        """
        voxels = compared * self.has_signal.sum() / max(len(self.bright.sigma), 1)
        return np.sqrt(many / np.maximum(voxels, 1)).clip(1, MOST_LEEWAY)

    @functools.cached_property
    def by_volume(self) -> SliceRatios:
        """The whole image as one slice."""
        places, *values = self.bright
        return slice_ratios(np.zeros_like(places[0]), 1, *values)

    @functools.cached_property
    def by_slice(self) -> dict[int, SliceRatios]:
        """For each axis along which the image could have been acquired."""
        places, *values = self.bright
        shape = self.rows.shape if self.rows.ndim > 1 else ()
        return {a: slice_ratios(places[a], n, *values) for a, n in enumerate(shape) if n > 1}
