"""The result of sampling a chunk of voxels, in the same form for independent voxels and fields."""

from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.kernels.records import RawDraws
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.settings import Settings


class ChunkPosterior(NamedTuple):
    """The posterior of some voxels in the kernels' coordinates, with a row for each voxel.

    Fields without a comment are those of `RawDraws` and `Assessment` in kernels/records.py.
    """

    means: np.ndarray
    draws: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    pareto_k: np.ndarray
    acceptance: np.ndarray
    sweeps: np.ndarray
    passes: np.ndarray
    move: np.ndarray
    divergences: np.ndarray
    # The posterior mean of the deviance, which is −2 times the kernels' log likelihood.
    mean_deviance: np.ndarray
    # The deviance at the posterior mean.
    deviance_at_mean: np.ndarray
    positive: np.ndarray
    above_floor: np.ndarray
    clearance: np.ndarray
    # The number of measurements that are not missing.
    n_measurements: np.ndarray


def assess_chunk(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    to_apparent: np.ndarray | None,
    raw: RawDraws,
) -> ChunkPosterior:
    """Join the sampler's output with the checks of each voxel at its posterior mean."""
    points = np.ascontiguousarray(raw.means, np.float32)
    at_mean = kernels.load(settings.instruction_set).assess(problem, signal, points, to_apparent)
    return ChunkPosterior(
        means=raw.means,
        draws=raw.draws,
        ess=raw.ess,
        rhat=raw.rhat,
        pareto_k=raw.pareto_k,
        acceptance=raw.acceptance,
        sweeps=raw.sweeps,
        passes=raw.passes,
        move=raw.move,
        divergences=raw.divergences,
        mean_deviance=-2 * raw.mean_log_likelihood,
        deviance_at_mean=-2 * at_mean.log_likelihood,
        positive=at_mean.positive,
        above_floor=at_mean.above_floor,
        clearance=at_mean.clearance,
        n_measurements=np.count_nonzero(~np.isnan(signal), axis=1),
    )
