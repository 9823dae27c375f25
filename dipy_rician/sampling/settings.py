"""The sampler's settings: which sampler runs, for how long, and what counts as convergence."""

from dataclasses import dataclass

import numpy as np

from dipy_rician import kernels
from dipy_rician.options import Options

# A voxel has converged only if its split R-hat is below this conventional limit.
MAX_RHAT = 1.05
# Above this Pareto shape k̂, the importance weights' tail is too heavy (Vehtari et al., 2024).
MAX_PARETO_K = 0.7
# A fit that keeps no draws takes its standard deviations from this many, which is good to 7%.
DRAWS_FOR_MOMENTS = 100
# By default a voxel is given up after this many sweeps for each effective draw that is wanted.
# More would let slower voxels converge, and spend longer on those that never do.
SWEEPS_PER_DRAW = 60
# A field gets fewer sweeps for each draw, because its slowest voxel keeps all the others running.
FIELD_SWEEPS_PER_DRAW = 25
# The augmented sampler mixes more slowly, and gets this many times as many sweeps.
AUGMENTED_ALLOWANCE = 3
# The default limit on sweeps is reckoned for a target ESS of at least this, because a lower target
# does not bring R-hat down any sooner.
LEAST_TARGET = 400
# A field's default limit is reckoned for a target ESS of at least this, for the same reason.
FIELD_LEAST_TARGET = 100
# The user's max_sweeps is cut to this, unless the default is higher, because all sweeps of one
# voxel have to fit in memory.
LONGEST_TRACE = 2**21
# No run has more sweeps than this, because the kernels count them in 32 bits.
COUNTABLE_SWEEPS = 2**30


def has_mixed(
    maps: dict[str, np.ndarray],
    target_ess: float,
    max_rhat: float = MAX_RHAT,
    max_pareto_k: float = MAX_PARETO_K,
) -> np.ndarray:
    """Mark the voxels whose "ess", "rhat" and "pareto_k" in `maps` all meet their limits."""
    heavy_tail = maps["pareto_k"] > max_pareto_k  # A Markov chain has a k̂ of NaN, and so passes.
    return (maps["ess"] >= target_ess) & (maps["rhat"] < max_rhat) & ~heavy_tail


@dataclass(frozen=True)
class Settings:
    """How to sample. With the problem and the data, these fix every bit of the result.

    The kernels read these fields by name.
    """

    # Whether to use the paper's augmented sampler instead of the marginal one.
    augmented: bool
    # The effective sample size (ESS) that every parameter of a voxel must reach.
    target_ess: float
    # Sampling gives up after this many sweeps. Under importance sampling, a sweep is one proposal.
    max_sweeps: int
    # The number of draws that the kernels return for each voxel, which is never 0.
    n_samples: int
    seed: int
    # The build of the kernels, such as "avx2". Builds differ in their random numbers and rounding.
    instruction_set: str
    # The radius in voxels of the balls that a field updates at once, or 0 for single voxels.
    block_radius: int = 0
    # Whether a field goes on to `max_sweeps` for its last few voxels that have not converged.
    wait_for_every_voxel: bool = False
    # Whether to try importance sampling before Hamiltonian Monte Carlo. Only tests turn this off.
    independent_proposals: bool = True
    max_rhat: float = MAX_RHAT
    max_pareto_k: float = MAX_PARETO_K
    # From this many measurements for each entry of θ on, a field may move θ and σ in one step,
    # because their joint posterior is then near enough to a Gaussian.
    joint_above: int = 12
    # The precision of θ counts as nearly singular if a squared Cholesky pivot is below this share
    # of its diagonal entry. The augmented sampler then updates S0 apart from the rest.
    singular_below: float = 1e-4


def _sweep_limit(options: Options, augmented: bool, n_samples: int) -> int:
    """Return the sweeps after which to give up: the user's limit, or one from the target ESS."""
    if options.is_field:
        budget = FIELD_SWEEPS_PER_DRAW * max(options.target_ess, FIELD_LEAST_TARGET)
    else:
        budget = SWEEPS_PER_DRAW * max(options.target_ess, LEAST_TARGET)
    default = max(int(budget * (AUGMENTED_ALLOWANCE if augmented else 1)), 2 * n_samples)
    limit = max(options.max_sweeps or default, n_samples)
    return min(limit, max(default, LONGEST_TRACE), COUNTABLE_SWEEPS)


def choose_settings(options: Options) -> Settings:
    """Return the settings that the user's options call for.

    The default is the marginal sampler without blocks, which was the fastest in every case
    measured.
    """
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
