"""The maps of a tensor that are wanted of every draw, without decomposing any."""

import numpy as np

from dipy_rician.kernels.eigen import scalar_maps
from dipy_rician.signals import basis

QUICK_NAMES = ("fa", "md", "ad", "rd")


class TensorDraws:
    """From harmonics of the diffusivity as (voxels, draws, 6 or more), and an axis for each voxel.

    Every attribute has the draws along its last axis.
    """

    def __init__(self, harmonics: np.ndarray, axes: np.ndarray) -> None:
        by_draw = np.ascontiguousarray(harmonics[..., :6].mT, float)
        self.lower_triangular = basis.sh_to_tensor_matrix(2).T @ by_draw
        maps = scalar_maps(self.lower_triangular, np.ascontiguousarray(axes))
        # The last is of the angle between the main direction and the axis.
        self.fa, self.md, self.ad, self.rd, self.squared_sine = maps.swapaxes(0, 1)
