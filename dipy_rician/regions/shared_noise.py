r"""Noise that neighbouring voxels share, which a mean over them does not average out.

Interpolation, partial Fourier imaging and the pulse all correlate the noise of neighbours. The
residuals show by how much. Let rᵥ be voxel v's standardised residuals, and aᵥ how the mean follows
that voxel's measurements. The variance of the mean is that under independence times

.. math:: \sum_{u, v} (a_u^T a_v)(r_u^T r_v) \Big/ \sum_v |a_v|^2 |r_v|^2.
"""

import functools

import numpy as np
from scipy import linalg, sparse

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import smooth_columns
from dipy_rician.support.arrays import product

# With fewer, the estimate of the ratio would itself be too noisy. More would only take memory.
FEWEST_CONTRASTS, MOST_CONTRASTS = 10, 64
SHIFTS = 4


@functools.lru_cache(maxsize=4)
def _bases(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal combinations of volumes: those of the model, and those that hold noise alone.

    Neighbours also share what the model misses, such as kurtosis or a crossing. That is no noise,
    so each shell's harmonics are cancelled too, as far as the number of volumes allows.
    """
    m, fitted = len(scheme.bvals), scheme.design(1 / scheme.bvals.max())
    for order in (4, 2, 0):
        by_shell = [
            np.eye(m)[:, shell] @ smooth_columns(scheme, shell, order)
            for shell in scheme.shell_members
        ]
        contrasts = linalg.null_space(np.hstack([fitted, *by_shell]).T, rcond=1e-4)
        if contrasts.shape[1] >= FEWEST_CONTRASTS:
            break
    else:
        contrasts = np.eye(m)
    return linalg.orth(fitted), contrasts[:, :: -(-contrasts.shape[1] // MOST_CONTRASTS)]


def noise_of(scheme: Scheme, residuals: np.ndarray) -> np.ndarray:
    """r, as (voxels, contrasts)."""
    return product(residuals, _bases(scheme)[1])


def directions_of(scheme: Scheme, influence: np.ndarray) -> np.ndarray:
    """Unit vectors along a, from (voxels, entries, volumes) to the few axes that a can have."""
    n, entries, m = influence.shape
    along = product(influence.reshape(-1, m), _bases(scheme)[0]).reshape(n, entries, -1)
    lengths = np.linalg.norm(along, axis=-1, keepdims=True)
    return along / np.where(lengths > 0, lengths, 1)


def inflation(outer_sums: np.ndarray, own_sums: np.ndarray) -> np.ndarray:
    """From Σ aᵥrᵥᵀ along the last two axes, and Σ |aᵥ|²|rᵥ|². It is never below 1."""
    shared = np.einsum("...ij,...ij->...", outer_sums, outer_sums)
    excess = np.maximum(shared / np.where(own_sums > 0, own_sums, np.inf) - 1, 0)
    # It rests on few contrasts, so the mean's error has the variance of Student's t.
    freedom = max(outer_sums.shape[-1], FEWEST_CONTRASTS)
    return 1 + excess * freedom / (freedom - 2)


def least_inflation(
    weights: sparse.csc_array, shape: tuple[int, ...], extent: tuple[float, ...]
) -> np.ndarray:
    """Return the inflation of each mean if the noise is the same over blocks of `extent` voxels.

    A denoiser removes that noise from the residuals, but not from the mean. Where the blocks lie is
    not known, so the result is averaged over some shifts of them.
    """
    cells = weights.tocoo()
    places, total = np.transpose(np.unravel_index(cells.col, shape)), 0
    for shift in (np.arange(SHIFTS) + 0.5) / SHIFTS:
        blocks = np.ravel_multi_index(tuple((places / extent + shift).astype(int).T), shape, "clip")
        total += (
            sparse.csr_array((cells.data, (cells.row, blocks)), cells.shape).power(2).sum(axis=1)
        )
    return total / SHIFTS / weights.power(2).sum(axis=1).clip(1e-300)
