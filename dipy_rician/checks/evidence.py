"""A fit and its data, with the summaries that several checks share."""

import functools
from dataclasses import dataclass

import numpy as np

from dipy_rician.checks.residuals import Residuals, summarise_residuals
from dipy_rician.inputs.copies import without_copies
from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.options import Options
from dipy_rician.inputs.scan import read_voxels
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates

MOST_VOXELS = 5000


@dataclass(frozen=True)
class Evidence:
    options: Options
    protocol: Protocol
    estimates: Estimates
    rows: np.ndarray  # of each voxel in the estimates
    data: np.ndarray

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

    @functools.cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and measurements of some fitted voxels, in a random but repeatable order."""
        voxels = np.random.default_rng(0).permutation(np.flatnonzero(self.rows >= 0))[:MOST_VOXELS]
        parameters = self.estimates.parameters[self.rows.ravel()[voxels]]
        measured = read_voxels(self.data, self.rows.shape, voxels)
        return parameters, without_copies(measured, self.protocol)

    @functools.cached_property
    def residuals(self) -> Residuals:
        return summarise_residuals(self.protocol, self.options.n_coils, *self.sample)
