"""Weighted means of unshrunk maps, many at a time and a chunk of voxels after another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from dipy_rician.posterior import Fit, Quantity
from dipy_rician.regions.bias import bias_terms, remaining_bias
from dipy_rician.regions.shared_noise import directions_of, inflation, least_inflation, noise_of
from dipy_rician.unshrunk.maps import Unshrinker, Unshrunk, in_chunks


class Means(NamedTuple):
    """Of one quantity, with a row for each mean. It is NaN if no voxel counts."""

    mean: np.ndarray
    std: np.ndarray
    voxels: np.ndarray  # how many count
    draws: np.ndarray  # (means, draws, ...): the posterior's, moved and stretched to match

    def interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        reach = special.ndtri((1 + prob) / 2) * self.std
        return self.mean - reach, self.mean + reach


class _Sums(NamedTuple):
    """Over voxels, with the weight w, as (means, entries, ...)."""

    voxels: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    variances: np.ndarray  # Σ (w·std)²
    draws: np.ndarray
    outer: np.ndarray  # these two as in shared_noise.py
    own: np.ndarray
    by_b0: np.ndarray  # How the sum follows the log signal of all volumes at the lowest b-value.
    by_b0_alone: np.ndarray  # The sum of each voxel's square of that.
    squared_weights: np.ndarray
    bias_terms: np.ndarray
    borderline: np.ndarray  # of those voxels: Σ w²fᵏ for k = 0, 1, 2, with the posterior mean f


class Part(NamedTuple):
    """What a chunk of voxels adds."""

    which: np.ndarray  # the means that it touches
    sums: _Sums
    shapes: list[tuple[int, ...]]


def fitted_voxels(fit: Fit, weights: sparse.csc_array) -> np.ndarray:
    voxels = np.flatnonzero((fit._rows.ravel() >= 0) & (weights.sum(axis=0) > 0))
    if not len(voxels):
        raise ValueError("There is no fitted voxel to average over. Check the mask and affine.")
    return voxels


def _weighted(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Sums over the first axis, for values with two more."""
    n, rows, columns = values.shape
    return (weights @ values.reshape(n, rows * columns)).reshape(-1, rows, columns)


class Averager:
    """Of one mean for each row of `weights`, whose columns are the fit's flattened voxels."""

    def __init__(self, fit: Fit, weights: sparse.csc_array) -> None:
        self._scheme, self._weights, self._noise = fit._scheme, weights, fit._estimates.noise
        self._least_inflation: np.ndarray | float = 1.0
        if self._noise.raw_uncertainty and len(self._noise.extent) == fit._rows.ndim:
            fitted = weights.multiply(fit._rows.ravel() >= 0)
            self._least_inflation = least_inflation(fitted, fit._rows.shape, self._noise.extent)[
                :, None
            ]
        self._total: Part | None = None

    def part(self, chunk: Unshrinker, found: Sequence[Unshrunk]) -> Part:
        """It changes nothing, so threads may call it."""
        weights = self._weights[:, chunk.voxels]
        which = np.unique(weights.indices)
        weights = weights.tocsr()[which]
        value, std = (np.hstack(each) for each in zip(*(one[:2] for one in found), strict=True))
        counts = np.isfinite(value + std)
        value, std = np.where(counts, value, 0), np.where(counts, std, 0)
        draws = np.dstack([each.draws for each in found]).mT
        doubtful = np.flatnonzero(chunk.step.borderline)
        powers = np.nan_to_num(draws[doubtful].mean(axis=-1, keepdims=True)) ** np.arange(3)
        draws[~counts] = 0
        influence = np.nan_to_num(np.hstack([chunk.influence(each) for each in found]))
        effects = std[..., None] * directions_of(self._scheme, influence)
        noise = noise_of(self._scheme, chunk.step.residuals * chunk.step.usable[:, None])
        # What a denoiser leaves is small and much shared. It counts against the raw noise.
        power = noise.shape[1] if chunk.step.denoised else np.vecdot(noise, noise)[:, None]
        outer = np.zeros((len(which), *effects.shape[1:], noise.shape[1]))
        for i, row in enumerate(map(slice, weights.indptr[:-1], weights.indptr[1:])):
            members = weights.indices[row]
            outer[i] = np.moveaxis(effects[members], 0, -1) * weights.data[row] @ noise[members]
        lowest = self._scheme.shell_members[0]
        by_b0 = counts * (influence[..., lowest] * chunk.step.roots[:, None, lowest]).sum(axis=-1)
        terms = np.hstack([bias_terms(chunk.step, each) for each in found])
        sums = _Sums(
            voxels=weights.sign() @ counts,
            weights=weights @ counts,
            values=weights @ value,
            variances=weights.power(2) @ std**2,
            draws=_weighted(weights, draws),
            outer=outer,
            own=weights.power(2) @ (std**2 * power),
            by_b0=weights @ by_b0,
            by_b0_alone=weights.power(2) @ by_b0**2,
            squared_weights=weights.power(2) @ counts,
            bias_terms=_weighted(weights, np.where(counts[..., None], terms, 0)),
            borderline=_weighted(weights.power(2)[:, doubtful], powers),
        )
        return Part(which, sums, [each.shape for each in found])

    def add(self, part: Part) -> None:
        if self._total is None:
            n = self._weights.shape[0]
            zeros = _Sums(*(np.zeros((n, *each.shape[1:])) for each in part.sums))
            self._total = Part(np.arange(n), zeros, part.shapes)
        for total, more in zip(self._total.sums, part.sums, strict=True):
            total[part.which] += more

    def means(self) -> list[Means]:
        """For each quantity."""
        assert self._total is not None
        _, sums, shapes = self._total
        weights = np.where(sums.weights > 0, sums.weights, np.nan)
        mean = sums.values / weights
        # Fluid at the floor counts or not as by a coin's toss, and lies far from the mean.
        count, first, second = np.moveaxis(sums.borderline, -1, 0)
        tossed = (second - 2 * first * mean + count * mean**2).clip(0) / 4
        shared = np.maximum(inflation(sums.outer, sums.own), self._least_inflation)
        # A voxel's own share of the fluctuation is in its σ already.
        by_b0 = (sums.by_b0**2 - sums.by_b0_alone).clip(0) / self._scheme.shell_members[0].sum()
        std = (
            np.sqrt(sums.variances * shared + self._noise.fluctuation**2 * by_b0 + tossed) / weights
        )
        # The errors of a single voxel, its bias among them, are in its own standard error.
        shared_by_pairs = (1 - sums.squared_weights / weights**2).clip(0)
        std = np.sqrt(
            std**2 + shared_by_pairs * remaining_bias(sums.bias_terms / weights[..., None]) ** 2
        )
        if self._noise.unknown_uncertainty:
            std[:] = np.nan
        draws = sums.draws - sums.draws.mean(axis=-1, keepdims=True)
        spread = np.sqrt(np.vecdot(draws, draws) / max(draws.shape[-1] - 1, 1))
        draws = mean[..., None] + draws * (std / np.where(spread > 0, spread, 1))[..., None]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        columns = (np.split(each, ends, -1) for each in (mean, std, sums.voxels, draws.mT))
        return [
            Means(*(each.reshape(*each.shape[:-1], *shape) for each in own))
            for shape, *own in zip(shapes, *columns, strict=True)
        ]


def unshrunk_means(
    fit: Fit, names: Sequence[Quantity], weights: sparse.csc_array, data: ArrayLike
) -> list[Means]:
    averager = Averager(fit, weights)

    def part(chunk: Unshrinker) -> Part:
        return averager.part(chunk, [chunk(name) for name in names])

    for each in in_chunks(part, fit, data, fitted_voxels(fit, weights), names):
        averager.add(each)
    return averager.means()
