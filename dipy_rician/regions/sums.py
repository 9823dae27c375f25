"""Computes weighted means of unshrunk maps over regions, with their standard errors.

A region is a row of a sparse matrix of weights, which has a column for each voxel of the image. It
may stand for a label of an atlas, or for a node of a tract. All regions and maps are averaged in
one pass: each chunk of voxels gives a few sums, and the results follow from their totals.

The variance of a mean has four parts:

- the noise of its voxels, inflated as far as neighbours share it (shared_noise.py);
- the brightness of the b=0 volumes, which fluctuates over whole regions;
- voxels at the noise floor, which a repeat of the scan might include or leave out;
- the bias that is left (bias.py).

A region's width (widths.py) follows from no sums. For that, three numbers are kept for each voxel
and map, but never any draws.

The axis "entries" holds the values of all maps side by side: one for FA, three for eigenvalues.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from dipy_rician.posterior import Fit, Quantity
from dipy_rician.regions.bias import bias_terms, remaining_bias
from dipy_rician.regions.shared_noise import (
    inflation,
    influence_directions,
    least_inflation,
    residual_contrasts,
)
from dipy_rician.regions.widths import NoisyValues, noisy_values, width
from dipy_rician.unshrunk.maps import Unshrinker, Unshrunk, in_chunks


class Means(NamedTuple):
    """One map's mean in each region. The first axis of each array runs over the regions."""

    # The mean and its standard error are NaN in a region that has no usable voxel.
    mean: np.ndarray
    std: np.ndarray
    # This is the number of voxels that were averaged.
    voxels: np.ndarray
    # This is the map's width in the region. It is NaN if it cannot be known, or was not asked for.
    width: np.ndarray
    # These are posterior draws of the mean, along the second axis. They are shifted and scaled so
    # that they have this `mean` and `std`.
    draws: np.ndarray

    def interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the central Gaussian interval that has this probability."""
        half_width = special.ndtri((1 + prob) / 2) * self.std
        return self.mean - half_width, self.mean + half_width


class _Sums(NamedTuple):
    """Sums over each region's usable voxels. Every array's first axes are (regions, entries).

    A voxel has the weight w, the unshrunk value f and the standard error s. The derivative of f
    with respect to the log signal of all b=0 volumes together is g. In a scan without b=0 volumes,
    the lowest shell stands for them.
    """

    voxels: np.ndarray  # Σ 1
    weights: np.ndarray  # Σ w
    squared_weights: np.ndarray  # Σ w²
    values: np.ndarray  # Σ w f
    variances: np.ndarray  # Σ w² s²
    b0_slopes: np.ndarray  # Σ w g
    squared_b0_slopes: np.ndarray  # Σ w² g²
    # These are the weighted sums of the posterior draws, which run along the last axis.
    draws: np.ndarray
    # These are Σ a rᵀ and Σ |a|² |r|², in the terms of shared_noise.py.
    outer: np.ndarray
    own: np.ndarray
    # These are the weighted sums of the four terms of bias.py.
    bias_terms: np.ndarray
    # These are Σ w², Σ w² m and Σ w² m², where m is the map's posterior mean. They run over the
    # voxels so near the noise floor that chance decides whether they are usable.
    borderline: np.ndarray


class Part(NamedTuple):
    """What one chunk of voxels adds to the sums."""

    # These are the regions that have a voxel in the chunk. Each has a row in `sums`.
    regions: np.ndarray
    sums: _Sums
    # This is the shape of each map's value in one voxel, such as () for FA.
    shapes: list[tuple[int, ...]]
    # For the widths, each of `regions` has its voxels' `NoisyValues`, as (3, voxels, entries).
    noisy: list[np.ndarray]


def fitted_voxels(fit: Fit, weights: sparse.csc_array) -> np.ndarray:
    """Return the flat indices of the voxels that were fitted and lie in some region."""
    voxels = np.flatnonzero((fit._rows.ravel() >= 0) & (weights.sum(axis=0) > 0))
    if not len(voxels):
        raise ValueError("There is no fitted voxel to average over. Check the mask and affine.")
    return voxels


def _weighted_sums(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return each region's weighted sum of `values`, which hold a matrix for each voxel."""
    n_voxels, rows, columns = values.shape
    return (weights @ values.reshape(n_voxels, rows * columns)).reshape(-1, rows, columns)


def _outer_sums(weights: sparse.csr_array, effects: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return Σ a rᵀ for each region, where a is a voxel's weight times its `effects`."""
    outer = np.zeros((weights.shape[0], *effects.shape[1:], noise.shape[1]))
    for region, (start, stop) in enumerate(itertools.pairwise(weights.indptr)):
        voxels, own_weights = weights.indices[start:stop], weights.data[start:stop]
        outer[region] = np.moveaxis(effects[voxels], 0, -1) * own_weights @ noise[voxels]
    return outer


def _variance_from_borderline(sums: _Sums, mean: np.ndarray) -> np.ndarray:
    """Return the variance that voxels at the noise floor add to each region's weighted sum.

    Such a voxel is usually fluid, and so lies far from the region's mean. It is taken to be
    included with a probability of 1/2, which gives the variance w² (m − mean)² / 4.
    """
    zeroth, first, second = np.moveaxis(sums.borderline, -1, 0)
    return (second - 2 * first * mean + zeroth * mean**2).clip(0) / 4


def _matched_draws(draws: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Shift and scale the draws, which run along the last axis, to this mean and spread."""
    centred = draws - draws.mean(axis=-1, keepdims=True)
    spread = np.sqrt(np.vecdot(centred, centred) / max(centred.shape[-1] - 1, 1))
    return mean[..., None] + centred * (std / np.where(spread > 0, spread, 1))[..., None]


class Averager:
    """Accumulates the means of unshrunk maps over the regions that are the rows of `weights`.

    Call `part` on each chunk of voxels, pass each result to `add`, and then call `means`.
    A width counts all of a region's voxels alike, whatever their weights.
    """

    def __init__(self, fit: Fit, weights: sparse.csc_array, with_widths: bool = True) -> None:
        self._scheme, self._weights, self._noise = fit._scheme, weights, fit._estimates.noise
        self._least_inflation: np.ndarray | float = 1.0
        # The residuals of a denoised scan do not show all the noise that neighbours share.
        if self._noise.raw_uncertainty and len(self._noise.extent) == fit._rows.ndim:
            fitted = weights.multiply(fit._rows.ravel() >= 0)
            least = least_inflation(fitted, fit._rows.shape, self._noise.extent)
            self._least_inflation = least[:, None]
        self._total: Part | None = None
        self._with_widths = with_widths
        self._noisy: dict[int, list[np.ndarray]] = defaultdict(list)

    def part(self, chunk: Unshrinker, maps: Sequence[Unshrunk]) -> Part:
        """Return the sums of these maps over one chunk. Several threads may call this at once."""
        step, weights = chunk.step, self._weights[:, chunk.voxels]
        regions = np.unique(weights.indices)
        weights = weights.tocsr()[regions]
        squared_weights = weights.power(2)

        value = np.hstack([each.value for each in maps])
        std = np.hstack([each.std for each in maps])
        usable = np.isfinite(value + std)
        value, std = np.where(usable, value, 0), np.where(usable, std, 0)

        draws = np.dstack([each.draws for each in maps]).mT  # (voxels, entries, draws)
        borderline = np.flatnonzero(step.borderline)
        powers = np.nan_to_num(draws[borderline].mean(axis=-1, keepdims=True)) ** np.arange(3)
        draws[~usable] = 0

        influence = np.nan_to_num(np.hstack([chunk.influence(each) for each in maps]))
        effects = std[..., None] * influence_directions(self._scheme, influence)
        noise = residual_contrasts(self._scheme, step.residuals * step.usable[:, None])
        # The residuals of a denoised scan are small but strongly correlated. They are weighed
        # against the raw scan's noise, which has a variance of 1 in each contrast.
        noise_power = noise.shape[1] if step.denoised else np.vecdot(noise, noise)[:, None]

        b0 = self._scheme.shell_members[0]
        b0_slopes = usable * (influence[..., b0] * step.roots[:, None, b0]).sum(axis=-1)
        terms = np.hstack([bias_terms(step, each) for each in maps])
        sums = _Sums(
            voxels=weights.sign() @ usable,
            weights=weights @ usable,
            squared_weights=squared_weights @ usable,
            values=weights @ value,
            variances=squared_weights @ std**2,
            b0_slopes=weights @ b0_slopes,
            squared_b0_slopes=squared_weights @ b0_slopes**2,
            draws=_weighted_sums(weights, draws),
            outer=_outer_sums(weights, effects, noise),
            own=squared_weights @ (std**2 * noise_power),
            bias_terms=_weighted_sums(weights, np.where(usable[..., None], terms, 0)),
            borderline=_weighted_sums(squared_weights[:, borderline], powers),
        )
        noisy = []
        if self._with_widths:
            fields = noisy_values(step, np.where(usable, value, np.nan), std, influence)
            members = np.array(fields, np.float32)[:, weights.indices]
            noisy = [members[:, start:stop] for start, stop in itertools.pairwise(weights.indptr)]
        return Part(regions, sums, [each.shape for each in maps], noisy)

    def add(self, part: Part) -> None:
        """Add a chunk's sums to the totals."""
        if self._total is None:
            n_regions = self._weights.shape[0]
            zeros = _Sums(*(np.zeros((n_regions, *each.shape[1:])) for each in part.sums))
            self._total = Part(np.arange(n_regions), zeros, part.shapes, [])
        for total, more in zip(self._total.sums, part.sums, strict=True):
            total[part.regions] += more
        for region, noisy in zip(part.regions.tolist(), part.noisy, strict=self._with_widths):
            self._noisy[region].append(noisy)

    def _inflation(self, sums: _Sums) -> np.ndarray:
        """Return the factor by which noise that neighbours share raises each mean's variance."""
        return np.maximum(inflation(sums.outer, sums.own), self._least_inflation)

    def _widths(self, sums: _Sums) -> np.ndarray:
        """Return the width of each entry in each region."""
        inflated, widths = self._inflation(sums), np.full(sums.values.shape, np.nan)
        for region, parts in self._noisy.items():
            for entry, fields in enumerate(np.moveaxis(np.hstack(parts), -1, 0)):
                voxels = NoisyValues(*fields)
                widths[region, entry] = width(voxels, self._noise, inflated[region, entry])
        return widths

    def _standard_error(self, sums: _Sums, weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the standard error of each mean. `weights` is each region's total weight."""
        from_noise = sums.variances * self._inflation(sums)
        # A voxel's σ already includes the fluctuation of b=0, and its standard error already covers
        # its bias. So of both, only the products between different voxels are added.
        n_b0 = self._scheme.shell_members[0].sum()
        b0_products = (sums.b0_slopes**2 - sums.squared_b0_slopes).clip(0) / n_b0
        from_b0 = self._noise.fluctuation**2 * b0_products
        std = np.sqrt(from_noise + from_b0 + _variance_from_borderline(sums, mean)) / weights
        share_of_pairs = (1 - sums.squared_weights / weights**2).clip(0)
        bias = remaining_bias(sums.bias_terms / weights[..., None])
        return np.sqrt(std**2 + share_of_pairs * bias**2)

    def means(self) -> list[Means]:
        """Return the regions' means of each map, in the order in which `part` got the maps."""
        assert self._total is not None
        sums, shapes = self._total.sums, self._total.shapes
        weights = np.where(sums.weights > 0, sums.weights, np.nan)
        mean = sums.values / weights
        std = self._standard_error(sums, weights, mean)
        if self._noise.unknown_uncertainty:
            std[:] = np.nan
        draws = _matched_draws(sums.draws, mean, std)
        # The axis of the entries is split among the maps, and each map gets its own shape back.
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        results = mean, std, sums.voxels, self._widths(sums), draws.mT
        by_map = (np.split(each, ends, -1) for each in results)
        return [
            Means(*(each.reshape(*each.shape[:-1], *shape) for each in fields))
            for shape, *fields in zip(shapes, *by_map, strict=True)
        ]


def unshrunk_means(
    fit: Fit,
    names: Sequence[Quantity],
    weights: sparse.csc_array,
    data: ArrayLike,
    with_widths: bool = False,
) -> list[Means]:
    """Return the means of each of these maps over the regions that are the rows of `weights`."""
    averager = Averager(fit, weights, with_widths)

    def part(chunk: Unshrinker) -> Part:
        return averager.part(chunk, [chunk(name) for name in names])

    for each in in_chunks(part, fit, data, fitted_voxels(fit, weights), names):
        averager.add(each)
    return averager.means()
