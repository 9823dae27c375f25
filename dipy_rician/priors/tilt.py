r"""A mixture prior whose components' means are moved in each voxel, to follow its neighbourhood.

Multiplying a Gaussian prior by exp(λᵀc) moves its mean by its covariance times λ, and the posterior
mean by the posterior covariance times λ. That is called a tilt.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.priors.mixture import MixtureTables

# No component moves by more than this many of its standard deviations. A broad one would otherwise
# move to where the signal is under the floor, and the data no longer hold it back.
FURTHEST = 4.0


class Tilts(NamedTuple):
    """With a row for each voxel."""

    slopes: np.ndarray  # λ, with an entry for each coefficient.
    scales: np.ndarray  # The share of λ that each component gets.
    # The log of the factor by which that would raise the component's evidence. It is divided out,
    # so that a tilt never makes a voxel another kind of tissue.
    gains: np.ndarray

    def of(self, rows: np.ndarray) -> "Tilts":
        return Tilts(*(each[rows] for each in self))


def _shifts(tables: MixtureTables, partners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Multiply slopes by each component's covariance, which couples the coefficients in pairs."""
    precision, coupling = tables.precision[:, : len(partners)], tables.coupling[:, : len(partners)]
    determinants = precision * precision[:, partners] - coupling**2
    return (precision[:, partners] * slopes - coupling * slopes[..., partners]) / determinants


def bounded_scales(tables: MixtureTables, partners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the share of each voxel's slopes that moves no component by more than `FURTHEST`."""
    distances = np.sqrt((slopes[:, None] * _shifts(tables, partners, slopes[:, None])).sum(axis=-1))
    return FURTHEST / distances.clip(FURTHEST)


def tilted_priors(tables: MixtureTables, partners: np.ndarray, tilts: Tilts) -> np.ndarray:
    """Return each voxel's log heights and means, in the layout of the kernels' `own_priors`."""
    n, slopes = len(partners), tilts.scales[..., None] * tilts.slopes[:, None].astype(float)
    shifts = _shifts(tables, partners, slopes)
    gains = (slopes * (tables.mean[:, :n] + shifts / 2)).sum(axis=-1) - tilts.gains
    own = np.tile(np.c_[tables.log_height, tables.mean], (len(slopes), 1, 1))
    own[..., 0] += gains
    own[..., 1 : 1 + n] += shifts
    return own.reshape(len(own), -1).astype(np.float32)
