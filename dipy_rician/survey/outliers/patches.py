"""Divides an image into slices, tiles and patches, and averages the signal over such regions.

A patch is 4 × 4 voxels of one slice, and a tile is 4 × 4 patches. Motion corrupts whole regions of
a slice, so a loss that noise hides in one voxel shows in a region's mean.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

# A patch's side in voxels, and a tile's in patches. Each level has a quarter of the noise of the
# one below it.
PATCH_SIDE = 4
# A region is judged if it has this many voxels in the mask, whose mean has half a voxel's noise.
SMALLEST_REGION = 4
# A region's mean counts as missing in a volume that has under this share of its signal, because
# the voxels that are left may be of another tissue.
LEAST_PRESENT = 0.75


def _block_sides(plane: tuple[int, int]) -> tuple[int, int]:
    """Return the sides of a block of about PATCH_SIDE² cells. It is oblong in a narrow plane."""
    narrow = min(*plane, PATCH_SIDE)
    long = PATCH_SIDE**2 // narrow
    return (narrow, long) if plane[0] <= plane[1] else (long, narrow)


class Regions(NamedTuple):
    """The numbers of some voxels' regions. Each is unique in the image, and some go unused."""

    slices: np.ndarray
    tiles: np.ndarray
    patches: np.ndarray


class Tiling(NamedTuple):
    """The regions of an image of this shape, if its slices were acquired along `axis`."""

    shape: tuple[int, int, int]
    axis: int

    def locate(self, voxels: np.ndarray) -> Regions:
        """Return the slice, the tile and the patch of each of these flat indices."""
        indices = list(np.unravel_index(voxels, self.shape))
        slices = indices.pop(self.axis)
        height, width = np.delete(self.shape, self.axis)
        patch = _block_sides((height, width))
        # From here on, the plane is measured in patches.
        height, width = math.ceil(height / patch[0]), math.ceil(width / patch[1])
        tile = _block_sides((height, width))
        row, row_within = np.divmod(indices[0] // patch[0], tile[0])
        column, column_within = np.divmod(indices[1] // patch[1], tile[1])
        tiles = (slices * height + row) * width + column
        return Regions(slices, tiles, tiles * PATCH_SIDE**2 + row_within * tile[1] + column_within)


def possible_tilings(shape: tuple[int, ...]) -> list[Tiling]:
    """Return a tiling for each axis that could be the slice axis. A list of voxels has none.

    The last axis comes first, as the likeliest.
    """
    if len(shape) < 2:
        return []
    solid = (*shape, 1) if len(shape) == 2 else (math.prod(shape[:-2]), *shape[-2:])
    return [
        Tiling((solid[0], solid[1], solid[2]), axis)
        for axis in (2, 1, 0)
        if math.prod(solid) >= SMALLEST_REGION * solid[axis]
    ]


def sum_by_region(regions: np.ndarray, n_regions: int, rows: np.ndarray) -> np.ndarray:
    """Return the sum of the rows in each region. `regions` holds the region of each row."""
    n = len(regions)
    members = sparse.csc_array((np.ones(n, rows.dtype), regions, np.arange(n + 1)), (n_regions, n))
    return members @ rows


def summands(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each voxel's terms of the sums that `pooled_signal` takes, as (voxels, 2 × volumes).

    The first half holds the weighted measurements, and the second repeats their mean. Both are 0
    where a measurement is missing, so a missing bright voxel does not darken its region.
    """
    present = ~np.isnan(signal)
    terms = np.zeros((len(signal), 2, signal.shape[1]), np.float32)
    np.multiply(np.fmax(signal, 0), weights[:, None], out=terms[:, 0])
    means = terms[:, 0].sum(axis=1) / np.count_nonzero(present, axis=1).astype(np.float32)
    np.multiply(present, means[:, None], out=terms[:, 1])
    return terms.reshape(len(signal), -1)


def pooled_signal(sums: np.ndarray) -> np.ndarray:
    """Return each region's signal relative to its mean, from the sums of its voxels' `summands`.

    The result is NaN in a volume where too much of the region is missing.
    """
    measured, usual = np.hsplit(sums, 2)
    enough = usual > LEAST_PRESENT * usual.max(axis=1, keepdims=True)
    return np.divide(measured, usual, out=np.full(usual.shape, np.nan, np.float32), where=enough)
