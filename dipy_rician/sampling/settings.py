"""How long to sample, and with which moves."""

from dataclasses import dataclass

import numpy as np

from dipy_rician import kernels
from dipy_rician.options import Options

MAX_RHAT, MAX_PARETO_K = 1.05, 0.7
# A fit that keeps no draws takes its standard deviations from this many, which is good to 7%.
DRAWS_FOR_MOMENTS = 100
# Unless told otherwise, give up after this many sweeps for each effective draw that is wanted. A
# field gets fewer, because its slowest voxel keeps all the others running.
SWEEPS_PER_DRAW, FIELD_SWEEPS_PER_DRAW = 60, 25
# The augmented sampler mixes more slowly, and gets this many times as long.
AUGMENTED_ALLOWANCE = 3
# A low target does not shorten the way to a small R-hat, so it counts as at least this.
LEAST_TARGET, FIELD_LEAST_TARGET = 400, 100
# The trace of one voxel has to fit in memory, whatever max_sweeps says.
LONGEST_TRACE = 2**21
MOST_SWEEPS = 2**30  # the kernels count in 32 bits


def has_mixed(
    maps: dict[str, np.ndarray],
    target_ess: float,
    max_rhat: float = MAX_RHAT,
    max_pareto_k: float = MAX_PARETO_K,
) -> np.ndarray:
    """By each voxel's diagnostics. Its k̂ may be NaN, and an earlier file has none."""
    heavy = maps.get("pareto_k", np.zeros(1)) > max_pareto_k
    return (maps["ess"] >= target_ess) & (maps["rhat"] < max_rhat) & ~heavy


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
    wait_for_every_voxel: bool = False  # a field goes on to max_sweeps for its last few
    independent_proposals: bool = True  # try them before Hamiltonian moves
    max_rhat: float = MAX_RHAT
    max_pareto_k: float = MAX_PARETO_K
    # From this many measurements per parameter on, a field moves θ and σ in one step: their
    # posterior is then near enough to a Gaussian.
    joint_above: int = 12
    # A Cholesky pivot below this share of its diagonal entry makes the information near singular.
    singular_below: float = 1e-4


def _sweep_limit(options: Options, augmented: bool, n_samples: int) -> int:
    if options.is_field:
        budget = FIELD_SWEEPS_PER_DRAW * max(options.target_ess, FIELD_LEAST_TARGET)
    else:
        budget = SWEEPS_PER_DRAW * max(options.target_ess, LEAST_TARGET)
    default = max(int(budget * (AUGMENTED_ALLOWANCE if augmented else 1)), 2 * n_samples)
    limit = max(options.max_sweeps or default, n_samples)
    return min(limit, max(default, LONGEST_TRACE), MOST_SWEEPS)


def choose_settings(options: Options) -> Settings:
    """The default is the marginal sampler on single voxels: the fastest in every case measured."""
    augmented = options.sampler == "augmented"
    n_samples = options.n_samples or DRAWS_FOR_MOMENTS
    return Settings(
        augmented=augmented,
        target_ess=options.target_ess,
        max_sweeps=_sweep_limit(options, augmented, n_samples),
        n_samples=n_samples,
        seed=options.random_seed,
        instruction_set=kernels.preferred(),
        wait_for_every_voxel=options.max_sweeps is not None,
        block_radius=(options.block_radius or 0) if options.is_field else 0,
    )
