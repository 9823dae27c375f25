"""Slices, tiles of a slice, and patches of a tile: the places that evidence is pooled over."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

PATCH_SIDE = 4  # voxels; and a tile's side is as many patches
FEWEST_VOXELS = 4  # that are worth pooling
# With less of a place's signal present in a volume, the rest may be other tissue.
LEAST_PRESENT = 0.75


def _square(sides: tuple[int, int]) -> tuple[int, int]:
    """The sides of a block of PATCH_SIDE² cells, which is oblong where the plane is narrow."""
    narrow = min(*sides, PATCH_SIDE)
    long = PATCH_SIDE**2 // narrow
    return (narrow, long) if sides[0] <= sides[1] else (long, narrow)


class Tiling(NamedTuple):
    """Of an image, if its slices were acquired along `axis`."""

    shape: tuple[int, int, int]
    axis: int

    def locate(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Numbers for the slice, the tile and the patch of each voxel. They rise together."""
        place = list(np.unravel_index(voxels, self.shape))
        slices = place.pop(self.axis)
        height, width = np.delete(self.shape, self.axis)
        patch = _square((height, width))
        height, width = -(-height // patch[0]), -(-width // patch[1])
        tile = _square((height, width))
        row, row_within = np.divmod(place[0] // patch[0], tile[0])
        column, column_within = np.divmod(place[1] // patch[1], tile[1])
        tiles = (slices * height + row) * width + column
        return slices, tiles, tiles * PATCH_SIDE**2 + row_within * tile[1] + column_within


def possible_tilings(shape: tuple[int, ...]) -> list[Tiling]:
    """The last axis first, as the likeliest. A list of voxels has none."""
    if len(shape) < 2:
        return []
    solid = (*shape, 1) if len(shape) == 2 else (math.prod(shape[:-2]), *shape[-2:])
    return [
        Tiling((solid[0], solid[1], solid[2]), axis)
        for axis in (2, 1, 0)
        if math.prod(solid) >= FEWEST_VOXELS * solid[axis]
    ]


def add_up(places: np.ndarray, n_places: int, rows: np.ndarray) -> np.ndarray:
    """The sum of the `rows` that lie in each place."""
    n = len(places)
    members = sparse.csc_array((np.ones(n, rows.dtype), places, np.arange(n + 1)), (n_places, n))
    return members @ rows


def summands(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each voxel: its measurements, and then its mean in each volume that it has."""
    present = ~np.isnan(signal)
    terms = np.zeros((len(signal), 2, signal.shape[1]), np.float32)
    np.multiply(np.fmax(signal, 0), weights[:, None], out=terms[:, 0])
    means = terms[:, 0].sum(axis=1) / np.count_nonzero(present, axis=1).astype(np.float32)
    np.multiply(present, means[:, None], out=terms[:, 1])
    return terms.reshape(len(signal), -1)


def pooled_signal(sums: np.ndarray) -> np.ndarray:
    """From sums of `summands` to each place's signal, with NaN where too much is missing."""
    measured, usual = np.hsplit(sums, 2)
    enough = usual > LEAST_PRESENT * usual.max(axis=1, keepdims=True)
    return np.divide(measured, usual, out=np.full(usual.shape, np.nan, np.float32), where=enough)
