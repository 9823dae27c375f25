"""Finds volumes that are copies of others, and so are no measurements of their own.

Two volumes are copies if they are equal up to a factor, in a scan whose noise rules out chance.
A simulation without noise has equal volumes too, so the noise is estimated before any is accused.
"""

from collections.abc import Iterator

import numpy as np

from dipy_rician.inputs.gradients import Scheme, shell_harmonics
from dipy_rician.noise.scatter import NOISE_FREE
from dipy_rician.support.arrays import product

# If this many voxels from all over the mask agree, nearly all do.
VOXELS_COMPARED = 512
# Two volumes are proportional if 1 − cos² of their angle is under this. It is well above float32's
# rounding, and far below any noise.
SAME = 1e-11
# If the table leaves no residual degrees of freedom, σ is assumed to be this share of a voxel's
# largest signal. That is an SNR of 200, which errs towards finding no copy.
QUIETEST_SCAN = 5e-3
# This is the chance that is accepted of a false copy in one call. It is far below that of the other
# checks, because this one also runs on fits of a few voxels, and a scan may get thousands of those.
FALSE_ALARM = 1e-6
# Two noisy values are taken to tie with at most this chance, however coarsely they were rounded.
LIKELIEST_TIE = 0.7
# Tied values count only if they take this many levels, or one for every two of them. Simulations
# have a few values of S0, and scans a continuum.
FEWEST_LEVELS = 6
# A shell gets a smooth fit of its own from this many volumes on. A tensor takes six of them.
FEWEST_IN_A_SHELL = 10
# Voxels that are brighter or fainter than the median by more than this factor are not compared, so
# that one absurd value cannot decide.
WIDEST_RANGE = 1e4


def _proportional(values: np.ndarray) -> np.ndarray:
    """Mark at [i, j] that volume i is proportional to an earlier one j, ignoring gaps."""
    present = np.isfinite(values)
    filled = np.where(present, values, 0)
    filled /= np.abs(filled).max(axis=1, keepdims=True)  # Else one bright voxel would decide.
    squares = product((filled**2).T, present.astype(float))
    norms = squares * squares.T
    return np.tril((norms > 0) & (product(filled.T, filled) ** 2 >= (1 - SAME) * norms), -1)


def _smooth_models(
    scheme: Scheme, kept: np.ndarray, pairs: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield marks of volumes, with a design that would fit their log signal if it had no noise.

    The signal model comes first. Then each large shell gets harmonics, which can follow crossings.
    """
    design = scheme.design(1 / scheme.bvals.max())
    yield kept, design[kept]
    # A shell that is all copies is smooth, noise and all, so it is passed over. But if every shell
    # is like that, the scan may be an isotropic simulation.
    shells = scheme.shell_members
    uniform = np.array([pairs[np.ix_(each, each)].any(axis=1)[1:].all() for each in shells])
    for members in shells if uniform.all() else shells[~uniform]:
        volumes = members & kept & (scheme.bvals > 0)
        if (n := volumes.sum()) >= FEWEST_IN_A_SHELL:
            yield volumes, shell_harmonics(scheme, volumes, n - 2)


def _noise_level(values: np.ndarray, scheme: Scheme, pairs: np.ndarray) -> float:
    """Return a low estimate of σ in the unit of `values`, or 0 for a simulation without noise."""
    design = scheme.signal.design(scheme.bvals / scheme.bvals.max(), scheme.harmonics)
    later, earlier = np.nonzero(pairs)
    # A copy under the same entry of the table would hide noise, and is left out. One under another
    # direction stays in, because isotropic simulations have those.
    kept = np.ones(len(design), bool)
    kept[later[np.isclose(design[later], design[earlier]).all(axis=1)]] = False
    peaks = np.nanmax(values, axis=1)
    relative = []
    for volumes, columns in _smooth_models(scheme, kept, pairs):
        volumes_seen = (values[:, volumes] > 0).mean(axis=0) > 0.5
        signal, columns = values[:, volumes][:, volumes_seen], columns[volumes_seen]
        whole = (signal > 0).all(axis=1)
        dof = len(columns) - np.linalg.matrix_rank(columns) if len(columns) else 0
        if dof and whole.any():
            smooth = np.exp(product(np.log(signal[whole]), columns @ np.linalg.pinv(columns)))
            scatter = np.sqrt(((signal[whole] - smooth) ** 2).sum(axis=1) / dof)
            relative.append(np.median(scatter / peaks[whole]))
    share = min(relative, default=QUIETEST_SCAN)
    return float(share * np.median(peaks)) if share > NOISE_FREE else 0.0


def find_copies(values: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Return the index of each volume's original, which is its own unless it is a copy.

    `values` has the shape (voxels, volumes).
    """
    originals = np.arange(values.shape[1])
    values = np.where(np.isfinite(values), values, np.nan)
    values = values[(values > 0).any(axis=1)]
    if len(values) < 2:
        return originals
    peaks = np.nanmax(np.abs(values), axis=1)
    unit = np.quantile(peaks, 0.5, method="higher")
    values = values[np.abs(np.log(peaks) - np.log(unit)) < np.log(WIDEST_RANGE)] / unit
    if not (pairs := _proportional(values)).any():
        return originals
    noise = _noise_level(values, scheme, pairs)
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    # Rounding alone scatters values by 0.3 of a step, so less than half a step shows no noise.
    if not len(steps) or noise < steps.min() / 2:
        return originals
    log_chance_of_a_tie = np.log(min(steps.min() / noise, LIKELIEST_TIE))
    # A repeated voxel is no more evidence, and zeros and saturated values tie anyway.
    values = values[np.unique(np.nan_to_num(values), axis=0, return_index=True)[1]]
    informative = (values > 0) & (values < np.nan_to_num(values).max(axis=0))
    for later in np.flatnonzero(pairs.any(axis=1)):
        for earlier in np.flatnonzero(pairs[later]):
            ties = values[informative[:, later] & informative[:, earlier], later]
            beyond_chance = len(ties) * log_chance_of_a_tie < np.log(FALSE_ALARM / pairs.size)
            if beyond_chance and len(np.unique(ties)) >= min(len(ties) / 2, FEWEST_LEVELS):
                originals[later] = originals[earlier]
                break
    return originals
