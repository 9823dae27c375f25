"""Searches a scan for outliers, from slices down through tiles and patches to single voxels.

Each region is judged in the light of the one that holds it, by way of the streaks that judge.py
explains. The slice axis is not known, so slices and tiles are judged along each axis in turn.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.exclusions import pack_marks
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.support.significance import is_significant
from dipy_rician.support.threads import thread_pool
from dipy_rician.survey.outliers.judge import Judge
from dipy_rician.survey.outliers.patches import (
    SMALLEST_REGION,
    Tiling,
    pooled_signal,
    possible_tilings,
    sum_by_region,
    summands,
)
from dipy_rician.survey.outliers.restraint import affordable
from dipy_rician.survey.pilot import fit_pilot

# A thread's task holds at most this many measurements, so that it stays in the cache. No size of a
# task depends on the number of threads, and so neither do the results.
TASK_VALUES = CHUNK_VALUES // 2
# A small scan is still split into this many tasks, so that several threads can share it.
FEWEST_TASKS = 4
# It is not split into tasks of fewer voxels than this, which would not repay their overhead.
SMALLEST_TASK = 1000
# In a region's mean, no voxel weighs more than the one at this quantile of brightness, so that
# bright fluid does not outweigh the tissue.
HEAVIEST_QUANTILE = 0.75
# Slices are compared with each other from this many on. Among fewer, the corrupted ones could set
# what is usual.
FEWEST_SLICES = 5
# A real value has lost its phase if it is below 0 by this share of the voxel's largest measurement.
# Smaller negative values are taken for noise.
LOST_PHASE = 0.15
# Outliers are widespread if this share of the measurements are clear ones. In sound scans of living
# heads the share is a few tenths of a percent.
WIDESPREAD = 0.01
# That share is measured in this many voxels, which hold thousands of measurements.
VOXELS_TRIED = 256
# An outlier is clear if its odds are above this. Noise alone gives many with odds just above 1.
CLEAR_ODDS = 10.0
# A suspected region must depart from the pilot fit by this share of its signal. Tensors miss a few
# percent of sound tissue's signal, so a smaller departure proves nothing.
LEAST_DEPARTURE = 0.08


class Outliers(NamedTuple):
    """The result of the search."""

    packed: np.ndarray  # These are packed marks over the whole table, with a row for each voxel.
    axis: int | None  # The slices were acquired along this axis. It is None if nothing shows it.
    is_widespread: bool  # If so, or if that was asked for, every voxel was judged.


class Tiles(NamedTuple):
    """The judgement of the tiles, for one choice of the slice axis."""

    tiling: Tiling
    tile_of_row: np.ndarray  # This numbers the tiles in the mask from 0, for each row of the scan.
    streaks: np.ndarray  # The shape is (tiles, volumes).
    squared_departure: float  # This sums the outliers' squared departures, over all their voxels.


class _Search:
    """The steps of the search in one scan. `in_parallel` works like `map`."""

    def __init__(
        self, scan: Scan, scale: float, noise_model: NoiseModel, in_parallel: Callable
    ) -> None:
        self.scan, self.scheme, self.in_parallel = scan, scan.scheme, in_parallel
        self.scale, self.noise_model = scale, noise_model
        self.judge = Judge(scan.scheme, scale, noise_model)
        self.n_volumes = len(scan.scheme.bvals)
        even_share = max(math.ceil(len(scan.voxels) / FEWEST_TASKS), SMALLEST_TASK)
        self.task_size = max(min(TASK_VALUES // self.n_volumes, even_share), 1)
        heaviest = np.quantile(scan.maxima, HEAVIEST_QUANTILE)
        self.weights = (np.minimum(scan.maxima, heaviest) / heaviest).astype(np.float32)

    def signal(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return magnitudes, in units of each voxel's largest. A value that lost its phase is 0."""
        signal = self.scan.signal(rows, self.scan.maxima[rows])
        return np.where(signal < -LOST_PHASE, 0, np.abs(signal)) if self.scan.signed else signal

    def number_tiles(self, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
        """Number the tiles in the mask from 0. Return each row's tile, and each tile's slice."""
        regions = tiling.locate(self.scan.voxels)
        _, first_row, tile_of_row = np.unique(regions.tiles, return_index=True, return_inverse=True)
        return tile_of_row, regions.slices[first_row]

    def sum_tiles(self, numberings: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Sum the `summands` over each tile, for several tilings in one pass through the data.

        Each of the `numberings` holds the tile of each row of the scan, in one tiling.
        """

        def sum_chunk(rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            terms = summands(self.signal(rows), self.weights[rows])
            found = (np.unique(each[rows], return_inverse=True) for each in numberings)
            return [(tiles, sum_by_region(local, len(tiles), terms)) for tiles, local in found]

        totals = [np.zeros((each.max() + 1, 2 * self.n_volumes), np.float32) for each in numberings]
        for parts in self.in_parallel(sum_chunk, chunks(len(self.weights), self.task_size)):
            for total, (tiles, sums) in zip(totals, parts, strict=True):
                total[tiles] += sums
        return totals

    def judge_regions(
        self, signal: np.ndarray, sizes: np.ndarray, outer_streaks: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the streaks of regions that have `sizes` voxels, and their squared departure."""

        def judge_chunk(part: slice) -> tuple[np.ndarray, float]:
            large = sizes[part] >= SMALLEST_REGION
            streaks, departure = self.judge.regions(signal[part], outer_streaks[part], large)
            return streaks, sizes[part] @ (departure**2).sum(axis=1)

        parts = self.in_parallel(judge_chunk, chunks(len(signal), self.task_size))
        streaks, squares = zip(*parts, strict=True)
        return np.concatenate(streaks), sum(squares)

    def judge_slices(self, signal: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the slices' streaks, from their own other volumes and from the other slices."""
        unsuspected = np.zeros(signal.shape, np.int8)
        streaks, _ = self.judge_regions(signal, sizes, unsuspected)
        if np.count_nonzero(large := sizes >= SMALLEST_REGION) >= FEWEST_SLICES:
            relative = self.judge.without_shared_anisotropy(signal, large)
            among_slices, _ = self.judge_regions(relative, sizes, unsuspected)
            streaks[among_slices < 0] = -1
        return streaks

    def judge_tiles(
        self, tiling: Tiling, tile_of_row: np.ndarray, slice_of_tile: np.ndarray, sums: np.ndarray
    ) -> Tiles:
        """Judge the slices of a tiling and then its tiles, given the tiles' `sums`."""
        sizes = np.bincount(tile_of_row)
        by_slice = functools.partial(sum_by_region, slice_of_tile, tiling.shape[tiling.axis])
        outer = self.judge_slices(pooled_signal(by_slice(sums)), by_slice(sizes))[slice_of_tile]
        return Tiles(tiling, tile_of_row, *self.judge_regions(pooled_signal(sums), sizes, outer))

    def acquired_tiles(self) -> Tiles | None:
        """Return the tiles along the slice axis, or None if the voxels form no image.

        Tiles along another axis dilute a corrupted slice, so the true axis departs the most.
        """
        if not (tilings := possible_tilings(self.scan.mask.shape)):
            return None
        numberings, slices = zip(*self.in_parallel(self.number_tiles, tilings), strict=True)
        found = map(self.judge_tiles, tilings, numberings, slices, self.sum_tiles(numberings))
        return max(found, key=lambda tiles: tiles.squared_departure)

    def tasks(self, tiles: Tiles | None, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Split these rows of the scan into tasks, without dividing a tile."""
        groups = rows if tiles is None else tiles.tile_of_row[rows]
        order = np.argsort(groups, kind="stable")
        starts = np.unique(np.searchsorted(groups[order], groups[order[:: self.task_size]]))
        return (np.sort(rows[part]) for part in np.split(order, starts[1:]) if len(part))

    def judge_patches(self, tiles: Tiles, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return the streaks of each row's patch."""
        _, first_in_patch, patch_of_row, sizes = np.unique(
            tiles.tiling.locate(self.scan.voxels[rows]).patches,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        sums = sum_by_region(patch_of_row, len(sizes), summands(signal, self.weights[rows]))
        outer = tiles.streaks[tiles.tile_of_row[rows[first_in_patch]]]
        streaks, _ = self.judge.regions(pooled_signal(sums), outer, sizes >= SMALLEST_REGION)
        return streaks[patch_of_row]

    def confirmed(self, tiles: Tiles, rows: np.ndarray, streaks: np.ndarray) -> np.ndarray:
        """Mark the suspected measurements whose sum over their tile departs from the pilot fit too.

        A measurement is suspected if both its patch and its tile were found corrupted. The judge
        expects fibres of many directions in a region, and so may suspect a single bundle. The
        pilot's tensors explain such a bundle.
        """
        suspected = np.abs(streaks) >= 2
        pilot = fit_pilot(self.scan, TENSORS, self.noise_model, self.scale, rows)
        in_pilot = np.searchsorted(rows, pilot.rows)
        tile_of_row = np.unique(tiles.tile_of_row[rows], return_inverse=True)[1]
        counted = suspected[in_pilot] & ~np.isnan(pilot.measured)
        measured, expected, variance = (
            sum_by_region(tile_of_row[in_pilot], tile_of_row.max() + 1, np.where(counted, each, 0))
            for each in (pilot.measured, pilot.expected, pilot.sigma**2)
        )
        departure = np.abs(measured - expected)
        # A tile can be too dark or too bright in any of its volumes.
        is_clear = is_significant(departure, np.sqrt(variance), n_comparisons=2 * self.n_volumes)
        is_large = departure > LEAST_DEPARTURE * expected
        return suspected & (is_clear & is_large)[tile_of_row]

    def odds(self, rows: np.ndarray, signal: np.ndarray, streaks: np.ndarray) -> np.ndarray:
        """Return the odds that each measurement of these rows is an outlier."""
        sigma = np.exp(self.scan.log_sigma(rows, self.scan.maxima[rows]))
        return self.judge.voxels(signal, streaks, sigma * (self.scan.sigma is not None)).odds

    def has_widespread_outliers(self) -> bool:
        """Tell whether clear outliers are common in a sample of voxels, each judged on its own."""
        signal = self.signal(rows := self.scan.sample(VOXELS_TRIED))
        odds = self.odds(rows, signal, np.zeros(signal.shape, np.int8))
        return bool(np.mean(odds > CLEAR_ODDS) > WIDESPREAD)

    def reject(
        self, tiles: Tiles | None, everywhere: bool, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return these rows, and marks of their outliers: `everywhere`, or only where confirmed."""
        signal, sigma_known = self.signal(rows), self.scan.sigma is not None
        if tiles is None:
            streaks = np.zeros(signal.shape, np.int8)
        else:
            streaks = self.judge_patches(tiles, rows, signal)
        odds = self.odds(rows, signal, streaks)
        if tiles is not None and not everywhere:
            odds[~self.confirmed(tiles, rows, streaks)] = 0
        marks = affordable(odds, ~np.isnan(signal), self.scheme, sigma_known)
        if (lowest := self.scheme.shells == 0).sum() == 1:
            # A voxel whose only b=0 lies in a dark patch and tile is better unfitted than wrong.
            marks |= lowest & (streaks <= -2)
        return rows, marks


def _image_axis(tiles: Tiles | None, ndim: int) -> int | None:
    """Return the slice axis as an axis of the image, which a tiling pads or folds to three."""
    if tiles is None or not tiles.streaks.any():
        return None
    axis = tiles.tiling.axis + max(ndim - 3, 0)
    return axis if axis < ndim else None


def find_outliers(scan: Scan, scale: float, noise_model: NoiseModel, everywhere: bool) -> Outliers:
    """Find the corrupted measurements of a scan.

    Judging every voxel costs up to half as much as a fit, and in a sound scan it only narrows the
    intervals. So a voxel is judged only if its tile has an outlier, unless `everywhere` is set or
    outliers are widespread.
    """
    n, scheme = len(scan.voxels), scan.scheme
    packed = np.zeros((n, math.ceil(scheme.n_given / 8)), np.uint8)
    if not n:
        return Outliers(packed, None, everywhere)
    with thread_pool(scan.n_threads) as (pool, _):
        search = _Search(scan, scale, noise_model, pool.map if n > SMALLEST_TASK else map)
        tiles = search.acquired_tiles()
        everywhere = everywhere or search.has_widespread_outliers()
        if everywhere or tiles is None:
            rows = np.arange(n if everywhere else 0)
        else:
            n_outliers = np.count_nonzero(tiles.streaks, axis=1)
            rows = np.flatnonzero(n_outliers[tiles.tile_of_row])
        reject = functools.partial(search.reject, tiles, everywhere)
        for part, marks in search.in_parallel(reject, search.tasks(tiles, rows)):
            packed[part] = pack_marks(scheme.in_table(marks))
    return Outliers(packed, _image_axis(tiles, scan.mask.ndim), everywhere)
