"""From slices down to voxels: each place is judged in the light of the one that holds it."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.exclusions import pack
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.sampling.engines import thread_pool
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.survey.outliers.judge import Judge
from dipy_rician.survey.outliers.patches import (
    FEWEST_VOXELS,
    Tiling,
    add_up,
    pooled_signal,
    possible_tilings,
    summands,
)
from dipy_rician.survey.outliers.restraint import affordable
from dipy_rician.survey.pilot import fit_pilot

# A task stays in the cache, and a small scan has several, whatever the number of threads.
TASK_VALUES, FEWEST_TASKS, SMALLEST_TASK = CHUNK_VALUES // 2, 4, 1000
# In a pooled signal, no voxel weighs more than the one at this quantile of brightness.
HEAVIEST = 0.75
FEWEST_SLICES = 5  # that show what a volume usually holds
FLIPPED = 0.15  # of a voxel's largest measurement
# Outliers are widespread if this share of the measurements of so many voxels has such odds of being
# one. In sound scans of living heads the share is a few tenths of a percent.
WIDESPREAD = 0.01
VOXELS_TRIED = 256
CLEAR_ODDS = 10.0
# The pilot confirms a place if that departs from it by this share, and by this many standard
# errors.
LEAST_DEPARTURE = 0.08
SIGNIFICANT = 5.0


class Outliers(NamedTuple):
    packed: np.ndarray  # Marks over the whole table, with a row for each of the scan's.
    axis: int | None  # The one along which the slices were acquired, if any of them shows it.
    is_widespread: bool


class Tiles(NamedTuple):
    """What the tiles along one axis show."""

    tiling: Tiling
    of_row: np.ndarray  # the tile of each row of the scan
    streaks: np.ndarray  # (tiles, volumes)
    explained: float  # the squared departures of the bad ones, summed over their voxels


class _Search:
    def __init__(
        self, scan: Scan, scale: float, noise_model: NoiseModel, in_parallel: Callable
    ) -> None:
        self.scheme, self.scan, self.in_parallel = scan.scheme, scan, in_parallel
        self.judge, self.scale, self.noise_model = (
            Judge(scan.scheme, scale, noise_model),
            scale,
            noise_model,
        )
        self.n_volumes = len(scan.scheme.bvals)
        share = max(-(-len(self.scan.voxels) // FEWEST_TASKS), SMALLEST_TASK)
        self.task_size = max(min(TASK_VALUES // self.n_volumes, share), 1)
        heaviest = np.quantile(self.scan.maxima, HEAVIEST)
        self.weights = (np.minimum(self.scan.maxima, heaviest) / heaviest).astype(np.float32)

    def signal(self, rows: slice | np.ndarray) -> np.ndarray:
        """The judge takes magnitudes. A real value far below 0 has lost its phase, and is dark."""
        signal = self.scan.signal(rows, self.scan.maxima[rows])
        return np.where(signal < -FLIPPED, 0, np.abs(signal)) if self.scan.signed else signal

    def sum_tiles(self, of_row: list[np.ndarray]) -> list[np.ndarray]:
        """For all the tilings in one reading of the data."""

        def of_chunk(rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            terms = summands(self.signal(rows), self.weights[rows])
            found = (np.unique(tiles[rows], return_inverse=True) for tiles in of_row)
            return [(tiles, add_up(places, len(tiles), terms)) for tiles, places in found]

        totals = [np.zeros((tiles.max() + 1, 2 * self.n_volumes), np.float32) for tiles in of_row]
        for parts in self.in_parallel(of_chunk, chunks(len(self.weights), self.task_size)):
            for total, (tiles, sums) in zip(totals, parts, strict=True):
                total[tiles] += sums
        return totals

    def judge_places(
        self, signal: np.ndarray, counts: np.ndarray, around: np.ndarray
    ) -> tuple[np.ndarray, float]:
        def of_chunk(part: slice) -> tuple[np.ndarray, float]:
            large = counts[part] >= FEWEST_VOXELS
            streaks, departure = self.judge.places(signal[part], around[part], large)
            return streaks, counts[part] @ (departure**2).sum(axis=1)

        parts = self.in_parallel(of_chunk, chunks(len(signal), self.task_size))
        streaks, explained = zip(*parts, strict=True)
        return np.concatenate(streaks), sum(explained)

    def judge_slices(self, signal: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Each by its other volumes, and then in the light of the other slices too."""
        unsuspected = np.zeros(signal.shape, np.int8)
        streaks = self.judge_places(signal, counts, unsuspected)[0]
        if np.count_nonzero(large := counts >= FEWEST_VOXELS) >= FEWEST_SLICES:
            levelled = self.judge.levelled(signal, large)
            streaks[self.judge_places(levelled, counts, unsuspected)[0] < 0] = -1
        return streaks

    def judge_tiles(self, tiling: Tiling, of_row: np.ndarray, sums: np.ndarray) -> Tiles:
        counts, slices = np.bincount(of_row), np.zeros(len(sums), int)
        slices[of_row] = tiling.locate(self.scan.voxels)[0]
        by_slice = functools.partial(add_up, slices, tiling.shape[tiling.axis])
        around = self.judge_slices(pooled_signal(by_slice(sums)), by_slice(counts))[slices]
        return Tiles(tiling, of_row, *self.judge_places(pooled_signal(sums), counts, around))

    def acquired_tiles(self) -> Tiles | None:
        """Along another axis a bad slice is diluted, so the true one explains the most."""
        if not (tilings := possible_tilings(self.scan.mask.shape)):
            return None
        numbers = (tiling.locate(self.scan.voxels)[1] for tiling in tilings)
        of_row = [np.unique(tiles, return_inverse=True)[1] for tiles in numbers]
        found = map(self.judge_tiles, tilings, of_row, self.sum_tiles(of_row))
        return max(found, key=lambda tiles: tiles.explained)

    def tasks(self, tiles: Tiles | None, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Share out these rows of the scan, with no tile divided."""
        units = rows if tiles is None else tiles.of_row[rows]
        order = np.argsort(units, kind="stable")
        starts = np.unique(np.searchsorted(units[order], units[order[:: self.task_size]]))
        return (np.sort(rows[part]) for part in np.split(order, starts[1:]) if len(part))

    def streaks_of_voxels(self, tiles: Tiles, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
        _, first, patches, counts = np.unique(
            tiles.tiling.locate(self.scan.voxels[rows])[2],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        pooled = pooled_signal(add_up(patches, len(counts), summands(signal, self.weights[rows])))
        around = tiles.streaks[tiles.of_row[rows[first]]]
        return self.judge.places(pooled, around, counts >= FEWEST_VOXELS)[0][patches]

    def confirmed(self, tiles: Tiles, rows: np.ndarray, streaks: np.ndarray) -> np.ndarray:
        """Mark the measurements of a suspected place if the pilot's tensors disagree with it too.

        The judge expects fibres of many directions in a place, and so may suspect a single bundle.
        """
        suspected = np.abs(streaks) >= 2
        pilot = fit_pilot(self.scan, TENSORS, self.noise_model, self.scale, rows)
        own = np.searchsorted(rows, pilot.rows)
        places = np.unique(tiles.of_row[rows], return_inverse=True)[1]
        measured, expected, variance = (
            add_up(
                places[own],
                places.max() + 1,
                np.where(suspected[own] & ~np.isnan(pilot.measured), each, 0),
            )
            for each in (pilot.measured, pilot.expected, pilot.sigma**2)
        )
        least = np.maximum(LEAST_DEPARTURE * expected, SIGNIFICANT * np.sqrt(variance))
        return suspected & (np.abs(measured - expected) > least)[places]

    def odds(self, rows: np.ndarray, signal: np.ndarray, streaks: np.ndarray) -> np.ndarray:
        """Return the odds that each measurement of these rows is an outlier."""
        sigma = np.exp(self.scan.log_sigma(rows, self.scan.maxima[rows]))
        return self.judge.voxels(signal, streaks, sigma * (self.scan.sigma is not None)).odds

    def has_widespread_outliers(self) -> bool:
        signal = self.signal(rows := self.scan.sample(VOXELS_TRIED))
        odds = self.odds(rows, signal, np.zeros(signal.shape, np.int8))
        return bool(np.mean(odds > CLEAR_ODDS) > WIDESPREAD)

    def reject(
        self, tiles: Tiles | None, everywhere: bool, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark outliers in these rows: `everywhere`, or only in the places that are confirmed."""
        signal, sigma_known = self.signal(rows), self.scan.sigma is not None
        if tiles is None:
            streaks = np.zeros(signal.shape, np.int8)
        else:
            streaks = self.streaks_of_voxels(tiles, rows, signal)
        odds = self.odds(rows, signal, streaks)
        if tiles is not None and not everywhere:
            odds[~self.confirmed(tiles, rows, streaks)] = 0
        marks = affordable(odds, ~np.isnan(signal), self.scheme, sigma_known)
        if (lowest := self.scheme.shells == 0).sum() == 1:
            # A voxel whose only b=0 lies in a darkened slice is better unfitted than wrong.
            marks |= lowest & (streaks <= -2)
        return rows, marks


def _image_axis(tiles: Tiles | None, ndim: int) -> int | None:
    """Return the slice axis as an axis of the image, which a tiling pads or folds to three."""
    if tiles is None or not tiles.streaks.any():
        return None
    axis = tiles.tiling.axis + max(ndim - 3, 0)
    return axis if axis < ndim else None


def find_outliers(
    scan: Scan, scale: float, noise_model: NoiseModel, n_threads: int, everywhere: bool
) -> Outliers:
    """Find the corrupted measurements of a scan.

    Judging every voxel costs up to half as much as a fit, and in a sound scan it only narrows the
    intervals. So unless that is asked for or outliers are widespread, a voxel is judged only where
    a place that holds it is out of line.
    """
    n, scheme = len(scan.voxels), scan.scheme
    packed = np.zeros((n, -(-scheme.n_given // 8)), np.uint8)
    if not n:
        return Outliers(packed, None, everywhere)
    with thread_pool(n_threads) as (pool, _):
        search = _Search(scan, scale, noise_model, pool.map if n > SMALLEST_TASK else map)
        tiles, rows = search.acquired_tiles(), np.arange(n)
        everywhere = everywhere or search.has_widespread_outliers()
        if not everywhere:
            rows = (
                rows[:0]
                if tiles is None
                else rows[np.count_nonzero(tiles.streaks, axis=1)[tiles.of_row] > 0]
            )
        reject = functools.partial(search.reject, tiles, everywhere)
        for part, marks in search.in_parallel(reject, search.tasks(tiles, rows)):
            packed[part] = pack(scheme.in_table(marks))
    return Outliers(packed, _image_axis(tiles, scan.mask.ndim), everywhere)
