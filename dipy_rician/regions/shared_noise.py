r"""Measures how much correlated noise inflates the variance of a mean over a region.

Interpolation, partial Fourier imaging and pulsation correlate the noise of neighbouring voxels, so
it averages out less than independent noise would. The residuals show by how much. Let rᵥ be voxel
v's standardised residuals, and aᵥ the derivative of the region's mean with respect to that voxel's
standardised measurements. The variance of the mean is its variance under independent noise, times

.. math:: \sum_{u, v} (a_u^T a_v)(r_u^T r_v) \Big/ \sum_v |a_v|^2 |r_v|^2.

Both vectors are kept in short bases: a in the span of the design matrix, and r as contrasts, which
are orthonormal combinations of volumes in which the tissue's signal cancels.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import smooth_columns
from dipy_rician.support.arrays import product

# With fewer contrasts than this, the estimate of the inflation would itself be too noisy.
FEWEST_NOISE_CONTRASTS = 10
# More contrasts than this would add little precision, and each takes memory for every region.
MOST_NOISE_CONTRASTS = 64
# `least_inflation` averages over this many offsets of its blocks. Each costs one sparse sum.
BLOCK_OFFSETS = 4


class _Bases(NamedTuple):
    """Two sets of orthonormal columns, with a row for each volume."""

    # These span the columns of the design matrix.
    model: np.ndarray
    # These are the contrasts, which hold noise alone.
    noise: np.ndarray


@functools.lru_cache(maxsize=4)
def _bases(scheme: Scheme) -> _Bases:
    """Return the bases of the model and of the noise for a gradient table.

    Neighbours also share the signal that the model misses, such as kurtosis or a crossing. That is
    not noise, so the contrasts also cancel each shell's spherical harmonics, up to the highest
    order that leaves enough contrasts. If no order does, the residuals are used as they are.
    """
    n_volumes, design = len(scheme.bvals), scheme.design(1 / scheme.bvals.max())
    for order in (4, 2, 0):
        harmonics = [
            np.eye(n_volumes)[:, shell] @ smooth_columns(scheme, shell, order)
            for shell in scheme.shell_members
        ]
        contrasts = linalg.null_space(np.hstack([design, *harmonics]).T, rcond=1e-4)
        if contrasts.shape[1] >= FEWEST_NOISE_CONTRASTS:
            break
    else:
        contrasts = np.eye(n_volumes)
    stride = math.ceil(contrasts.shape[1] / MOST_NOISE_CONTRASTS)
    return _Bases(linalg.orth(design), contrasts[:, ::stride])


def residual_contrasts(scheme: Scheme, residuals: np.ndarray) -> np.ndarray:
    """Return each voxel's r, which is its standardised residuals in the basis of the contrasts."""
    return product(residuals, _bases(scheme).noise)


def influence_directions(scheme: Scheme, influence: np.ndarray) -> np.ndarray:
    """Return the unit vector along each voxel's a, in the basis of the design matrix's span.

    `influence` is the derivative of each voxel's map with respect to its standardised measurements,
    in the shape (voxels, entries, volumes). The result has the basis in place of the volumes.
    """
    n_voxels, n_entries, n_volumes = influence.shape
    projected = product(influence.reshape(-1, n_volumes), _bases(scheme).model)
    projected = projected.reshape(n_voxels, n_entries, -1)
    lengths = np.linalg.norm(projected, axis=-1, keepdims=True)
    return projected / np.where(lengths > 0, lengths, 1)


def inflation(outer_sums: np.ndarray, own_sums: np.ndarray) -> np.ndarray:
    """Return the factor, of at least 1, by which shared noise raises the variance of each mean.

    `outer_sums` has the matrix Σ aᵥrᵥᵀ in its last two axes. Its squared norm is the numerator of
    the formula above, and `own_sums` is the denominator.
    """
    shared = np.einsum("...ij,...ij->...", outer_sums, outer_sums)
    excess = np.maximum(shared / np.where(own_sums > 0, own_sums, np.inf) - 1, 0)
    # The excess is estimated from few contrasts, so it is widened to the variance of Student's t.
    dof = max(outer_sums.shape[-1], FEWEST_NOISE_CONTRASTS)
    return 1 + excess * dof / (dof - 2)


def least_inflation(
    weights: sparse.csc_array, shape: tuple[int, ...], extent: tuple[float, ...]
) -> np.ndarray:
    """Return the inflation of each mean if the noise is the same over blocks of `extent` voxels.

    This is the lower bound for a denoised scan, since a denoiser removes noise from the residuals
    but not from a region's mean. Where the blocks begin is not known, so the result is averaged
    over several offsets.
    """
    cells = weights.tocoo()
    coordinates, total = np.transpose(np.unravel_index(cells.col, shape)), 0
    for offset in (np.arange(BLOCK_OFFSETS) + 0.5) / BLOCK_OFFSETS:
        block_coordinates = (coordinates / extent + offset).astype(int)
        blocks = np.ravel_multi_index(tuple(block_coordinates.T), shape, "clip")
        # The sparse array adds up the weights of the voxels that lie in one block.
        block_weights = sparse.csr_array((cells.data, (cells.row, blocks)), cells.shape)
        total += block_weights.power(2).sum(axis=1)
    return total / BLOCK_OFFSETS / weights.power(2).sum(axis=1).clip(1e-300)
