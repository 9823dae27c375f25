"""The usual maps of every posterior draw's tensor, computed without its full eigensystem.

A fit has many draws in each voxel, so this shortcut saves most of the time that its standard
deviations and intervals would take.
"""

import numpy as np

from dipy_rician import kernels
from dipy_rician.signals import basis

# `TensorDraws` has these scalar maps, which are defined as in `TensorMaps`.
QUICK_NAMES = ("fa", "md", "ad", "rd", "mode")


class TensorDraws:
    """The tensor and the `QUICK_NAMES` of each draw, with the draws along the last axis.

    `harmonics` are those of the diffusivity, of shape (voxels, draws, 6 or more), and `axes` holds
    a unit vector for each voxel. `squared_sine` is sin² of the angle between that vector and each
    draw's principal eigenvector.
    """

    squared_sine: np.ndarray

    def __init__(self, harmonics: np.ndarray, axes: np.ndarray) -> None:
        by_draw = np.ascontiguousarray(harmonics[..., :6].mT, float)
        self.lower_triangular = basis.sh_to_tensor_matrix(2).T @ by_draw
        scalar_maps = kernels.load(kernels.preferred()).scalar_maps
        vars(self).update(scalar_maps(self.lower_triangular, np.ascontiguousarray(axes)))
