"""The graph of a mask: who neighbours whom, where each voxel is stored, and blocks."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

LINKS = 6


class Blocks(NamedTuple):
    """Block i is `slots[starts[i]:starts[i + 1]]`; `places` is each slot's index there, or −1."""

    slots: np.ndarray
    starts: np.ndarray
    places: np.ndarray


class Lattice:
    """Voxels in slots: first those of one colour of the chequerboard, then the others.

    Each colour fills whole groups of `lanes`, with spare slots that repeat a voxel and have no
    links. Within a colour, voxels with more `repeats` come first. Link 2a leads forwards along
    axis a, and link 2a + 1 backwards.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        voxels: np.ndarray,
        voxel_size: Sequence[float] | None,
        lanes: int,
    ) -> None:
        self.ndim, self.lanes = len(shape), lanes
        shape = (*shape, 1)[:3]
        self.coordinates = np.stack(np.unravel_index(voxels, shape), axis=1).astype(np.int32)
        black = self.coordinates.sum(axis=1) % 2 == 1
        self.first_black = -(-int(np.sum(~black)) // lanes)
        self.groups = self.first_black - (-int(np.sum(black)) // lanes)
        self.colours = (0, self.first_black), (self.first_black, self.groups)
        # Of each row of the scan, and the other way round.
        self.slots = np.where(
            black, self.first_black * lanes + np.cumsum(black), np.cumsum(~black)
        ).astype(np.int32) - np.int32(1)
        self.rows = np.zeros(self.groups * lanes, int)
        self.rows[self.slots] = np.arange(len(voxels))
        self.repeats = np.ones(len(voxels), np.int32)  # each row's updates in a sweep

        grid = np.full(np.add(shape, 2), -1, np.int32)
        grid[*(self.coordinates + 1).T] = self.slots
        own = np.arange(len(self.rows), dtype=np.int32)[:, None]
        self.neighbours = np.repeat(own, LINKS, axis=1)
        for link, step in enumerate(np.kron(np.eye(3, dtype=int), [[1], [-1]])):
            across = grid[*(self.coordinates + 1 + step).T]
            self.neighbours[self.slots, link] = np.where(across < 0, self.slots, across)
        linked = self.neighbours != own
        self.n_links = int(linked.sum()) // 2
        # The rank of the graph's Laplacian: the differences that are free to vary.
        self.rank = len(voxels) - ndimage.label(grid >= 0)[1]

        lengths = np.repeat(np.resize(1.0 if voxel_size is None else voxel_size, 3), 2)
        shortest = lengths[linked.any(axis=0)].min() if self.n_links else 1
        self.conductance = linked * ((shortest / lengths) ** 2).astype(np.float32)

    def sort_by(self, repeats: np.ndarray) -> np.ndarray:
        """Set `repeats`, and move the voxels to suit. Returns the former slot of each slot."""
        black = self.slots >= self.first_black * self.lanes
        order, occupied = np.lexsort((-repeats, black)), np.sort(self.slots)
        former = np.arange(len(self.rows))
        former[occupied] = self.slots[order]
        self.slots[order] = occupied
        self.rows, self.conductance = self.rows[former], self.conductance[former]
        self.neighbours = np.argsort(former).astype(np.int32)[self.neighbours[former]]
        self.repeats = repeats
        return former

    def group_repeats(self) -> np.ndarray:
        """A group is updated as often as its first voxel asks, which is the most."""
        return self.repeats[self.rows[:: self.lanes]]

    def to_lanes(self, values: np.ndarray) -> np.ndarray:
        """From (slots, k) to the kernels' (groups, k, lanes)."""
        return np.ascontiguousarray(values.reshape(-1, self.lanes, values.shape[1]).swapaxes(1, 2))

    def from_lanes(self, array: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """From (..., groups, k, lanes) to (rows of the scan, ..., k)."""
        group, lane = np.divmod(self.slots[rows], self.lanes)
        return array[..., group, :, lane]

    def per_voxel(self, array: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """From (groups, lanes) to (rows of the scan,)."""
        return array[np.divmod(self.slots[rows], self.lanes)]

    def blocks(self, radius: int, rng: np.random.Generator) -> Blocks:
        """Balls that do not touch, with their centres shifted at random."""
        period = 2 * radius + 2
        cell, within = np.divmod(self.coordinates + rng.integers(period, size=3), period)
        offsets, inside = _packing(radius)
        rows = np.flatnonzero(inside[*within.T])
        offset = offsets[*within[rows].T]
        centre = (cell[rows] * period + within[rows] - offset) // (radius + 1)
        label = np.ravel_multi_index(centre.T, centre.max(axis=0, initial=0) + 1)
        # Across the diagonal a ball is thinnest, which keeps the Cholesky factor narrow.
        order = np.lexsort((offset[:, 1], offset[:, 0], offset.sum(axis=1), label))
        starts = np.r_[np.unique(label[order], return_index=True)[1], len(rows)].astype(np.int32)
        slots = self.slots[rows[order]]
        places = np.full(len(self.rows), -1, np.int32)
        places[slots] = np.arange(len(slots)) - np.repeat(starts[:-1], np.diff(starts))
        return Blocks(slots, starts, places)


@functools.cache
def _packing(radius: int) -> tuple[np.ndarray, np.ndarray]:
    """For one period of a face-centred cubic packing: the offset from the nearest centre, and
    whether that is within the radius. Centres are 2·radius + 2 steps apart."""
    corners = [c for c in itertools.product(range(3), repeat=3) if sum(c) % 2 == 0]
    points = np.moveaxis(np.indices(3 * (2 * radius + 2,)), 0, -1)
    offsets = points[..., None, :] - (radius + 1) * np.array(corners)
    distances = np.abs(offsets).sum(axis=-1)
    nearest = np.take_along_axis(offsets, distances.argmin(axis=-1)[..., None, None], axis=-2)
    return nearest[..., 0, :], distances.min(axis=-1) <= radius
