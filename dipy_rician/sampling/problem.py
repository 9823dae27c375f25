"""What the kernels are told, and what they give back."""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dipy_rician import basis, kernels
from dipy_rician.noise import Noise
from dipy_rician.priors import LocalPrior

MAX_RHAT = 1.05
# Least squares on log signals is sound below b = 5000 s/mm² in living tissue.
START_BELOW = 5.0


class Positivity(IntEnum):
    """As in kernels/positivity.pxd."""

    UNCONSTRAINED = 0
    REJECT = 1
    FILTER = 2


class Cone(NamedTuple):
    """Linear maps from the diffusivity's harmonics that kernels/positivity.pxd needs."""

    order: int
    gram_size: int
    to_gram: np.ndarray
    to_faces: np.ndarray


@functools.cache
def positive_cone(order: int) -> Cone:
    entries = np.sqrt(4 * np.pi) * basis.sh_to_tensor_matrix(order)
    gram = basis.tensor_to_matrix(entries)
    polynomial = entries * basis.multiplicities(order)
    powers = basis.exponents(order)
    faces = [
        polynomial[:, np.lexsort((-powers[:, (axis + 2) % 3], -powers[:, (axis + 1) % 3]))]
        for axis in range(3)
    ]
    size = gram.shape[-1]
    return Cone(order, size, gram[:, *np.tril_indices(size)].T, np.hstack(faces).T)


@dataclass(frozen=True)
class Problem:
    """The posterior of one voxel, but for its data."""

    design: np.ndarray
    noise: Noise
    prior: LocalPrior
    start_prior: LocalPrior
    cone: Cone
    positivity: Positivity
    sigma_known: bool

    @functools.cached_property
    def products(self) -> np.ndarray:
        """Column i is zᵢzᵢᵀ, packed by rows."""
        rows, columns = np.nonzero(np.tri(self.design.shape[1], dtype=bool))
        return (self.design[:, rows] * self.design[:, columns]).T

    @functools.cached_property
    def volume_products(self) -> np.ndarray:
        ridge, rows, _, _ = self.prior.volume
        return self.products[: len(ridge) * (len(ridge) + 1) // 2, rows]

    @functools.cached_property
    def start_weights(self) -> np.ndarray:
        """The low b-values, or all of them if those do not determine θ."""
        low = -self.design[:, 1] < START_BELOW
        if low.all() or np.linalg.matrix_rank(self.design[low], rtol=1e-4) < self.design.shape[1]:
            return np.ones(len(low))
        return np.where(low, 1.0, 1e-6)  # not 0, for a voxel that lacks the low ones


@dataclass(frozen=True)
class Settings:
    """How to sample. With the problem and the data, these fix every bit of the result."""

    augmented: bool
    target_ess: float
    max_sweeps: int
    n_samples: int
    seed: int
    instruction_set: str
    block_radius: int = 0
    patient: bool = False  # a field goes on to max_sweeps for its last few voxels
    independent_proposals: bool = True  # try them before Hamiltonian moves
    max_rhat: float = MAX_RHAT
    # From this many measurements a parameter on, a field moves θ and σ in one step.
    joint_above: int = 12
    # A Cholesky pivot below this share of its diagonal entry makes the information near singular.
    singular_below: float = 1e-4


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
