"""What the kernels give back for some voxels."""

from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.kernels.records import RawDraws
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.settings import Settings


class ChunkPosterior(NamedTuple):
    """The posterior of some voxels, in the kernels' coordinates."""

    means: np.ndarray  # of x, but with the logs of the means of S0 and σ
    draws: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    pareto_k: np.ndarray
    acceptance: np.ndarray
    sweeps: np.ndarray
    passes: np.ndarray  # evaluations of the likelihood, warm-up included
    move: np.ndarray  # a `kernels.records.Move`
    divergences: np.ndarray  # of Hamiltonian paths, after warm-up
    mean_deviance: np.ndarray
    deviance_at_mean: np.ndarray
    positive: np.ndarray
    above_floor: np.ndarray
    clearance: np.ndarray
    n_measurements: np.ndarray


def assess_chunk(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    to_apparent: np.ndarray | None,
    raw: RawDraws,
) -> ChunkPosterior:
    """Add the checks at the posterior mean."""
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
