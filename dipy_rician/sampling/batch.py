"""What the kernels give back for some voxels."""

from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.kernels.records import Samples
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.settings import Settings


class Batch(NamedTuple):
    """The posterior of some voxels, in the kernels' coordinates."""

    means: np.ndarray  # of x, but with the logs of the means of S0 and σ
    draws: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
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


def make_batch(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    warps: np.ndarray | None,
    samples: Samples,
) -> Batch:
    """Add the checks at the posterior mean."""
    points = np.ascontiguousarray(samples.means, np.float32)
    at_mean = kernels.load(settings.instruction_set).assess(problem, signal, points, warps)
    return Batch(
        means=samples.means,
        draws=samples.draws,
        ess=samples.ess,
        rhat=samples.rhat,
        acceptance=samples.acceptance,
        sweeps=samples.sweeps,
        passes=samples.passes,
        move=samples.move,
        divergences=samples.divergences,
        mean_deviance=-2 * samples.mean_log_likelihood,
        deviance_at_mean=-2 * at_mean.log_likelihood,
        positive=at_mean.positive,
        above_floor=at_mean.above_floor,
        clearance=at_mean.clearance,
        n_measurements=np.count_nonzero(~np.isnan(signal), axis=1),
    )
