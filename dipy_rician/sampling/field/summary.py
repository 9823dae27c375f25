"""From a field's running sums to each voxel's posterior."""

from typing import NamedTuple

import numpy as np

from dipy_rician.sampling.field.convergence import batch_mixing, shared_correlation_time
from dipy_rician.sampling.field.lattice import LINKS, Lattice
from dipy_rician.sampling.field.state import FieldState
from dipy_rician.support.arrays import chunks


class Mixing(NamedTuple):
    ess: np.ndarray
    rhat: np.ndarray


def worst_mixing(
    state: FieldState, lattice: Lattice, n_batches: int, length: int, unknowns: int
) -> Mixing:
    """Of each voxel's worst parameter."""
    groups = lattice.groups
    batches = state.batches[:n_batches, :, :unknowns]
    squares = state.totals["squares"][:, :unknowns]
    sample = np.moveaxis(batches[:, :: 1 + groups // 128], 2, 1).reshape(n_batches, unknowns, -1)
    shared = shared_correlation_time(sample)[:, None]
    worst = Mixing(*np.zeros((2, groups, lattice.lanes)))
    for part in chunks(groups, 64):
        ess, rhat = batch_mixing(batches[:, part], length, squares[part], shared)
        worst.ess[part], worst.rhat[part] = ess.min(axis=1), rhat.max(axis=1)
    return Mixing(lattice.per_voxel(worst.ess), lattice.per_voxel(worst.rhat))


def mean_correlation_times(
    state: FieldState, lattice: Lattice, n_batches: int, length: int, unknowns: int
) -> np.ndarray:
    """In sweeps, over each voxel's parameters. In a short run that is steadier than the worst."""
    sweeps, times = n_batches * length, np.zeros((lattice.groups, lattice.lanes))
    for part in chunks(lattice.groups, 64):
        squares = state.totals["squares"][part, :unknowns]
        ess, _ = batch_mixing(state.batches[:n_batches, part, :unknowns], length, squares)
        times[part] = np.mean(sweeps / np.fmax(ess, 1), axis=1)
    return lattice.per_voxel(times)


def posterior_means(state: FieldState, lattice: Lattice, rows: slice, sweeps: int) -> np.ndarray:
    """Of x, but with the logs of the means of S0 and σ."""
    offsets = lattice.from_lanes(state.batches, rows).sum(axis=1, dtype=float) / sweeps
    for end, name in ((0, "s0"), (-1, "sigma")):
        ratio = 1 + lattice.per_voxel(state.totals[name], rows) / sweeps
        offsets[:, end] = np.log(np.maximum(ratio, 1e-30))
    return lattice.from_lanes(state.reference["x"], rows) + offsets


def mean_log_likelihood(
    state: FieldState, lattice: Lattice, rows: slice, sweeps: int
) -> np.ndarray:
    offsets = lattice.per_voxel(state.totals["log_likelihood"], rows).astype(float) / sweeps
    return lattice.per_voxel(state.reference["log_likelihood"], rows) + offsets


def edge_maps(state: FieldState, lattice: Lattice) -> dict[str, np.ndarray]:
    """Mean weights of the links, as a share of the median link's and at most 1."""
    linked = lattice.conductance[lattice.slots] > 0
    forwards = lattice.from_lanes(state.totals["edge_weights"]) * linked[:, ::2]
    typical = np.median(forwards[linked[:, ::2]]) if lattice.n_links else 1
    forwards = np.minimum(forwards / typical, 1).astype(float)
    behind = lattice.rows[lattice.neighbours[lattice.slots, 1::2]]
    both = np.stack([forwards, forwards[behind, np.arange(3)]], axis=-1).reshape(-1, LINKS)
    return {
        "edge_weights": forwards[:, : lattice.ndim],
        "boundaries": 1 - both.min(axis=1, where=linked, initial=1),
    }
