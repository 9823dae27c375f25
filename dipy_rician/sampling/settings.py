"""How long to sample, and with which moves."""

from dataclasses import dataclass

MAX_RHAT = 1.05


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
    wait_for_every_voxel: bool = False  # a field goes on to max_sweeps for its last few voxels
    independent_proposals: bool = True  # try them before Hamiltonian moves
    max_rhat: float = MAX_RHAT
    # From this many measurements a parameter on, a field moves θ and σ in one step.
    joint_above: int = 12
    # A Cholesky pivot below this share of its diagonal entry makes the information near singular.
    singular_below: float = 1e-4
