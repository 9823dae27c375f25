"""A fit and its data, with the summaries that several checks share."""

import functools
from dataclasses import dataclass

import numpy as np

from dipy_rician.inputs.excerpt import Data
from dipy_rician.options import Options
from dipy_rician.posterior import Fit
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates, Prediction
from dipy_rician.support.arrays import spread
from dipy_rician.verdict.residuals import Residuals, summarise_residuals

# The checks read this many voxels, which give a share of 2% to within 0.3 percentage points.
VOXELS_INSPECTED = 2000


def count_flags(estimates: Estimates, rows: np.ndarray) -> dict[str, int]:
    """Count the voxels that are in the mask, have converged, and have each flag."""
    fitted, maps = rows[rows >= 0], estimates.maps
    converged, noise_limited, nonpositive, constrained = (
        int(maps[name][fitted].sum())
        for name in ("converged", "noise_limited", "nonpositive", "constrained")
    )
    return {
        "mask": int(np.count_nonzero(rows != OUTSIDE)),
        "converged": converged,
        "not_converged": len(fitted) - converged,
        "noise_limited": noise_limited,
        "nonpositive": nonpositive,
        "constrained": constrained,
        "unfitted": int(np.count_nonzero(rows == UNFITTED)),
    }


@dataclass(frozen=True)
class Inspection:
    """A fit and its data. Each summary is computed when a check first asks for it."""

    fit: Fit
    data: Data

    @functools.cached_property
    def options(self) -> Options:
        """The options as the sampler took them."""
        return self.fit._used

    @property
    def estimates(self) -> Estimates:
        return self.fit._estimates

    @property
    def rows(self) -> np.ndarray:
        """A map of each voxel's row in the estimates."""
        return self.fit._rows

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """How many voxels are in the mask, have converged, and have each flag."""
        return count_flags(self.estimates, self.rows)

    def pick(self, candidates: np.ndarray, most: int) -> np.ndarray:
        """Return flat indices of some of the marked voxels, in a random but repeatable order."""
        voxels = np.flatnonzero(candidates)
        return np.random.default_rng(0).choice(voxels, min(most, len(voxels)), replace=False)

    @functools.cached_property
    def some_voxels(self) -> tuple[Prediction, np.ndarray]:
        """What the fit expects of some fitted voxels, and their measurements."""
        voxels = self.pick(self.rows >= 0, VOXELS_INSPECTED)
        predicted = self.estimates.predicted(self.fit._scheme, self.rows.ravel()[voxels])
        return predicted, self.fit._measurements(self.data, voxels)

    @functools.cached_property
    def residuals(self) -> Residuals:
        return summarise_residuals(self.fit._scheme, self.options.noise_model, *self.some_voxels)

    @functools.cached_property
    def has_signal(self) -> np.ndarray:
        """A map of the fitted voxels whose S0 is above the noise floor."""
        parameters, fitted = self.estimates.parameters, self.rows >= 0
        floor = self.options.noise_model.floor / self.estimates.noise.narrowing
        return spread((parameters[:, 0] > floor * parameters[:, -1])[self.rows[fitted]], fitted)
