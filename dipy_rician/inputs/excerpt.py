"""A diffusion series of which only some voxels are kept in memory.

Most of an image is background, and a large series would fill the memory. So the commands read it
one volume at a time, and keep only the voxels that they need.
"""

import math
from collections.abc import Iterable

import numpy as np


class Excerpt:
    """A substitute for an array of shape (..., volumes) that is 0 outside the mask `held`.

    It is built from an iterable of the volumes, and supports only indexing by arrays of integers.
    """

    def __init__(self, volumes: Iterable[np.ndarray], n_volumes: int, held: np.ndarray) -> None:
        self.shape = (*held.shape, n_volumes)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        # NIfTI files store voxels in Fortran order, so that is the fastest order to gather them in.
        places = np.flatnonzero(held.ravel("F"))
        # `_values` has the shape (volumes, 1 + held voxels), and `_columns` gives each voxel's
        # column in it. Column 0 holds zeros, and serves all voxels that are not held.
        columns = np.zeros(held.size, np.int32)
        columns[places] = 1 + np.arange(len(places))
        self._columns = columns.reshape(held.shape, order="F")
        for i, volume in enumerate(volumes):
            if i == 0:
                self.dtype = volume.dtype
                self._values = np.zeros((n_volumes, 1 + len(places)), self.dtype)
            self._values[i, 1:] = volume.ravel("F")[places]

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        """Index by an array of integers for each spatial axis, and optionally for the volumes."""
        columns = self._columns[index[: self.ndim - 1]]
        if len(index) == self.ndim:
            return self._values[index[-1], columns]
        return self._values.T[columns]


Data = np.ndarray | Excerpt
