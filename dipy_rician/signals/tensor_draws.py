"""The maps of every posterior draw's tensor, computed without any eigenvectors.

A fit has many draws in each voxel, so this shortcut saves most of the time that its standard
deviations and intervals would take.
"""

import numpy as np
from dipy.core.onetime import auto_attr

from dipy_rician import kernels
from dipy_rician.signals import basis
from dipy_rician.signals.tensor_maps import ratio_or_zero

# `TensorDraws` has these scalar maps, which are defined as in `TensorMaps`.
QUICK_NAMES = (
    *("fa", "md", "ad", "rd", "trace", "ga", "mode"),
    *("linearity", "planarity", "sphericity"),
)


class TensorDraws:
    """The tensor and the `QUICK_NAMES` of each draw, with the draws along the last axis.

    `harmonics` are those of the diffusivity, of shape (voxels, draws, 6 or more), and `axes` holds
    a unit vector for each voxel. `squared_sine` is sin² of the angle between that vector and each
    draw's principal eigenvector.
    """

    def __init__(self, harmonics: np.ndarray, axes: np.ndarray) -> None:
        by_draw = np.ascontiguousarray(harmonics[..., :6].mT, float)
        self.lower_triangular = basis.sh_to_tensor_matrix(2).T @ by_draw
        scalar_maps = kernels.load(kernels.preferred()).scalar_maps
        maps = scalar_maps(self.lower_triangular, np.ascontiguousarray(axes)).swapaxes(0, 1)
        self.fa, self.md, self.ad, self.rd, self.squared_sine, self._half_gap, self.mode = maps

    @auto_attr  # Before Python 3.12, cached_property would let in only one thread at a time.
    def evals(self) -> np.ndarray:
        """The eigenvalues in falling order, as (voxels, 3, draws)."""
        return np.stack([self.ad, self.rd + self._half_gap, self.rd - self._half_gap], axis=1)

    @auto_attr
    def trace(self) -> np.ndarray:
        return 3 * self.md

    @auto_attr
    def _per_trace(self) -> np.ndarray:
        return ratio_or_zero(np.ones_like(self.trace), self.trace)

    @property
    def linearity(self) -> np.ndarray:
        return (self.ad - self.evals[:, 1]) * self._per_trace

    @property
    def planarity(self) -> np.ndarray:
        return 4 * self._half_gap * self._per_trace

    @property
    def sphericity(self) -> np.ndarray:
        return 3 * self.evals[:, 2] * self._per_trace

    @property
    def ga(self) -> np.ndarray:
        smallest = self.evals[:, 2]
        with np.errstate(all="ignore"):
            first, second = np.log(self.evals[:, :2] / smallest[:, None]).swapaxes(0, 1)
            return np.where(
                smallest > 0, np.sqrt((first * (first - second) + second**2) * (2 / 3)), 0
            )
