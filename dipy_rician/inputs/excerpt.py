"""Some voxels of a diffusion series. Most of an image is air, and a large one fills the memory."""

import math
from collections.abc import Iterable

import numpy as np


class Excerpt:
    """Stands in for an array (..., volumes) that is 0 but in the voxels that `held` marks."""

    def __init__(self, volumes: Iterable[np.ndarray], n_volumes: int, held: np.ndarray) -> None:
        self.shape = (*held.shape, n_volumes)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        # In a file's order of storage, which is the quickest to gather in.
        places = np.flatnonzero(held.ravel("F"))
        columns = np.zeros(held.size, np.int32)
        columns[places] = 1 + np.arange(len(places))
        self._columns = columns.reshape(held.shape, order="F")
        for i, volume in enumerate(volumes):
            if i == 0:
                self.dtype = volume.dtype
                self._values = np.zeros((n_volumes, 1 + len(places)), self.dtype)
            self._values[i, 1:] = volume.ravel("F")[places]

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        """By an array of integers for each axis of the voxels, and perhaps one of volumes."""
        columns = self._columns[index[: self.ndim - 1]]
        if len(index) == self.ndim:
            return self._values[index[-1], columns]
        return self._values.T[columns]


Data = np.ndarray | Excerpt
