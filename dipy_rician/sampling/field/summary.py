"""From a field's running sums to each voxel's posterior."""

import numpy as np

from dipy_rician.sampling.field import state as rows_of
from dipy_rician.sampling.field.convergence import batch_mixing, shared_correlation_time
from dipy_rician.sampling.field.lattice import LINKS, Lattice
from dipy_rician.sampling.field.state import FieldState
from dipy_rician.support.arrays import chunks


def worst_mixing(state: FieldState, n_batches: int, length: int, unknowns: int) -> np.ndarray:
    """ESS and R-hat of each voxel's worst parameter, as (groups, 2, lanes)."""
    groups, _, lanes = state.totals.shape
    batches = state.batches[:n_batches, :, :unknowns]
    squares = state.totals[:, rows_of.SUM_SQUARES :][:, :unknowns]
    sample = np.moveaxis(batches[:, :: 1 + groups // 128], 2, 1).reshape(n_batches, unknowns, -1)
    shared = shared_correlation_time(sample)[:, None]
    out = np.zeros((groups, 2, lanes))
    for part in chunks(groups, 64):
        ess, rhat = batch_mixing(batches[:, part], length, squares[part], shared)
        out[part, 0], out[part, 1] = ess.min(axis=1), rhat.max(axis=1)
    return out


def posterior_means(state: FieldState, lattice: Lattice, rows: slice, sweeps: int) -> np.ndarray:
    """Of x, but with the logs of the means of S0 and σ; then of the log likelihood."""
    sums = lattice.from_lanes(state.batches, rows).sum(axis=1, dtype=float)
    totals = lattice.from_lanes(state.totals, rows)
    offsets = np.c_[sums, totals[:, rows_of.SUM_LIKELIHOOD]] / sweeps
    ends = totals[:, [rows_of.SUM_S0, rows_of.SUM_SIGMA]] / sweeps
    offsets[:, [0, -2]] = np.log(np.maximum(1 + ends, 1e-30))
    return lattice.from_lanes(state.reference, rows) + offsets


def edge_maps(state: FieldState, lattice: Lattice) -> dict[str, np.ndarray]:
    """Mean weights of the links, as a share of the median link's and at most 1."""
    linked = lattice.conductance[lattice.slots] > 0
    first = rows_of.SUM_WEIGHTS
    forwards = lattice.from_lanes(state.totals[:, first : first + 3]) * linked[:, ::2]
    typical = np.median(forwards[linked[:, ::2]]) if lattice.n_links else 1
    forwards = np.minimum(forwards / typical, 1).astype(float)
    behind = lattice.rows[lattice.neighbours[lattice.slots, 1::2]]
    both = np.stack([forwards, forwards[behind, np.arange(3)]], axis=-1).reshape(-1, LINKS)
    return {
        "edge_weights": forwards[:, : lattice.ndim],
        "boundaries": 1 - both.min(axis=1, where=linked, initial=1),
    }
