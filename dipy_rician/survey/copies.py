"""Volumes that are copies of others, and so no measurements of their own.

Two volumes are copies if they are equal up to a factor, in a scan whose noise rules out chance.
"""

from collections.abc import Iterator

import numpy as np

from dipy_rician.inputs.gradients import Scheme, shell_harmonics
from dipy_rician.noise.scatter import NOISE_FREE
from dipy_rician.support.arrays import product

# If this many voxels from all over the mask agree, nearly all do.
VOXELS_COMPARED = 512
# Of 1 − cos² between two volumes: well above float32's rounding, and far below any noise.
SAME = 1e-11
# The noise, as a share of a voxel's largest signal, that is assumed if no volume is spare to show
# it.
QUIETEST_SCAN = 5e-3
FALSE_ALARMS = 1e-6  # per scan
# Simulations have a few values of S0, and scans a continuum.
FEWEST_LEVELS = 6
FEWEST_IN_A_SHELL = 10
# Voxels that are brighter or fainter than the median by more than this factor are not compared.
WIDEST_RANGE = 1e4


def _proportional(values: np.ndarray) -> np.ndarray:
    """Booleans (volumes, earlier volumes), from the voxels in which both are present."""
    present = np.isfinite(values)
    filled = np.where(present, values, 0)
    filled /= np.abs(filled).max(axis=1, keepdims=True)  # or one bright voxel speaks for all
    squares = product((filled**2).T, present.astype(float))
    norms = squares * squares.T
    return np.tril((norms > 0) & (product(filled.T, filled) ** 2 >= (1 - SAME) * norms), -1)


def _smooth_models(
    scheme: Scheme, kept: np.ndarray, pairs: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Volumes, and a design that would fit their log signal closely if there were no noise."""
    design = scheme.design(1 / scheme.bvals.max())
    yield kept, design[kept]
    # A shell of equal volumes is smooth, noise and all. An isotropic simulation has no others.
    shells = scheme.shell_members
    uniform = np.array([pairs[np.ix_(each, each)].any(axis=1)[1:].all() for each in shells])
    for members in shells if uniform.all() else shells[~uniform]:
        volumes = members & kept & (scheme.bvals > 0)
        if (n := volumes.sum()) >= FEWEST_IN_A_SHELL:
            yield volumes, shell_harmonics(scheme, volumes, n - 2)  # for crossing fibres


def _noise_level(values: np.ndarray, scheme: Scheme, pairs: np.ndarray) -> float:
    """A low estimate of σ, in the units of `values`; 0 for a simulation without noise."""
    design = scheme.signal.design(scheme.bvals / scheme.bvals.max(), scheme.harmonics)
    later, earlier = np.nonzero(pairs)
    # Equal volumes under different directions stay in, for isotropic simulations have them.
    kept = np.ones(len(design), bool)
    kept[later[np.isclose(design[later], design[earlier]).all(axis=1)]] = False
    peaks = np.nanmax(values, axis=1)
    relative = []
    for volumes, columns in _smooth_models(scheme, kept, pairs):
        volumes_seen = (values[:, volumes] > 0).mean(axis=0) > 0.5
        signal, columns = values[:, volumes][:, volumes_seen], columns[volumes_seen]
        whole = (signal > 0).all(axis=1)
        spare = len(columns) - np.linalg.matrix_rank(columns) if len(columns) else 0
        if spare and whole.any():
            smooth = np.exp(product(np.log(signal[whole]), columns @ np.linalg.pinv(columns)))
            scatter = np.sqrt(((signal[whole] - smooth) ** 2).sum(axis=1) / spare)
            relative.append(np.median(scatter / peaks[whole]))
    share = min(relative, default=QUIETEST_SCAN)
    return float(share * np.median(peaks)) if share > NOISE_FREE else 0.0


def find_copies(values: np.ndarray, scheme: Scheme) -> np.ndarray:
    """For each volume, the first that it is a copy of, or else itself. Rows are voxels."""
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
    # Rounding alone scatters whole numbers by 0.3 of a step.
    if not len(steps) or noise < steps.min() / 2:
        return originals
    log_chance_of_a_tie = np.log(min(steps.min() / noise, 0.7))
    # A repeated voxel is no more evidence, and zeros and saturated values tie anyway.
    values = values[np.unique(np.nan_to_num(values), axis=0, return_index=True)[1]]
    telling = (values > 0) & (values < np.nan_to_num(values).max(axis=0))
    for later in np.flatnonzero(pairs.any(axis=1)):
        for earlier in np.flatnonzero(pairs[later]):
            ties = values[telling[:, later] & telling[:, earlier], later]
            beyond_chance = len(ties) * log_chance_of_a_tie < np.log(FALSE_ALARMS / pairs.size)
            if beyond_chance and len(np.unique(ties)) >= min(len(ties) / 2, FEWEST_LEVELS):
                originals[later] = originals[earlier]
                break
    return originals
