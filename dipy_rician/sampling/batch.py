"""What the kernels give back for some voxels."""

from typing import NamedTuple

import numpy as np

from dipy_rician import kernels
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
    mean_deviance: np.ndarray
    deviance_at_mean: np.ndarray
    positive: np.ndarray
    above_floor: np.ndarray
    n_measurements: np.ndarray


def make_batch(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    means: np.ndarray,
    draws: np.ndarray,
    statistics: np.ndarray,
) -> Batch:
    """Add the checks at the posterior mean.

    `means` ends in the mean log likelihood; `statistics` begins with the five of a `Batch`.
    """
    points = np.ascontiguousarray(means[:, :-1], np.float32)
    at_mean, positive, above = kernels.load(settings.instruction_set).assess(
        problem, signal, points
    )
    ess, rhat, acceptance, sweeps, passes = statistics.T[:5]
    count = np.count_nonzero(~np.isnan(signal), axis=1)
    return Batch(
        means[:, :-1], draws, ess, rhat, acceptance, sweeps, passes,
        -2 * means[:, -1], -2 * at_mean, positive, above, count,
    )  # fmt: skip
