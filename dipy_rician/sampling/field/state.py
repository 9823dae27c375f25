"""The arrays of a field fit. kernels/field/state.pxd describes them and names the same rows."""

import math

import numpy as np

from dipy_rician.inputs.scan import Scan
from dipy_rician.sampling.field.lattice import Lattice
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.settings import Settings
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

LIVE, LOG_MAXIMUM, DAMPING, SIGMA_DAMPING, APEX, STRETCH, MOVED = range(7)
SUM_S0, SUM_SIGMA, SUM_LIKELIHOOD, SUM_MOVED, SUM_WEIGHTS = range(5)
SUM_SQUARES = 7
# Sweeps are summed in this many batches; when all are full, they merge in pairs.
BATCHES = 64
# What a checkpoint holds. The rest is fixed, or is set anew in every sweep.
SAVED = (
    *("points", "information", "reference", "voxel", "totals", "batches", "generators"),
    *("draws", "draw_sweeps", "tries"),
)


def working_bytes(n_voxels: int, problem: Problem, settings: Settings) -> float:
    m, p = problem.design.shape
    packed = (p + 1) * (p + 2) // 2
    rows = m + packed + (BATCHES + settings.n_samples + 4) * (p + 2) + 60
    return 4.0 * n_voxels * (rows + (m + 2 * packed + 2 * p if settings.block_radius else 0))


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """float32, starting on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


class FieldState:
    """The kernels keep pointers into these arrays, so they are only ever changed in place."""

    def __init__(
        self,
        scan: Scan,
        unit: float,
        lattice: Lattice,
        problem: Problem,
        settings: Settings,
        edge_exponent: float,
    ) -> None:
        m, p = problem.design.shape
        groups, lanes = lattice.groups, lattice.lanes

        def table(*rows: int) -> np.ndarray:
            return _aligned_zeros((*rows[:-1], groups, rows[-1], lanes))

        self.first_black, self.edge_exponent = lattice.first_black, edge_exponent
        self.data, self.points = table(m), table(2 * p + 4)
        for part in chunks(groups, CHUNK_VALUES // (m * lanes)):
            rows = lattice.rows[part.start * lanes : part.stop * lanes]
            self.data[part] = lattice.to_lanes(scan.signal(rows, unit))
            self.points[part, p : p + 1] = lattice.to_lanes(scan.log_sigma(rows, unit))
        self.information, self.reference = table((p + 1) * (p + 2) // 2), table(p + 2)
        self.neighbours = lattice.to_lanes(lattice.neighbours)
        self.conductance = lattice.to_lanes(lattice.conductance)
        self.weights = self.conductance.copy()
        self.generators = table(4).view(np.uint32)
        self.coupling = np.zeros(p + 1, np.float32)
        self.sums = np.zeros((groups, p + 2))

        voxel = np.zeros((groups * lanes, MOVED + 1), np.float32)
        voxel[lattice.slots, LIVE] = 1
        voxel[:, LOG_MAXIMUM] = np.log(scan.maxima[lattice.rows] / unit)
        voxel[:, [DAMPING, SIGMA_DAMPING]] = 0.5
        self.voxel = lattice.to_lanes(voxel)

        self.totals, self.batches = table(SUM_SQUARES + p + 1), table(BATCHES, p + 1)
        self.draws = table(settings.n_samples, p + 1)
        self.draw_sweeps = np.zeros(settings.n_samples, np.int64)
        self.tries = np.zeros(groups * lanes, np.int32)  # sweeps in which a slot was in a block
        if settings.block_radius:
            self.trials, self.counts = table(2 * p + 4), table(m if settings.augmented else 1)
            self.forward_information = table(p * (p + 1) // 2)
            self.reverse_information = table(p * (p + 1) // 2)

    def recentre(self, sweeps: int) -> None:
        """In burn-in: move the reference to the mean of the last sweeps, and forget them."""
        self.reference[:, :-1] += self.batches[0] / sweeps
        self.batches[0] = self.totals[:] = 0

    def merge_batches(self) -> None:
        for i in range(BATCHES // 2):
            self.batches[i] = self.batches[2 * i] + self.batches[2 * i + 1]
        self.batches[BATCHES // 2 :] = 0

    def keep_draw(self, sweep: int) -> None:
        """Thin a run of unknown length: `sweep` counts from 1, and the stride keeps doubling."""
        n = len(self.draw_sweeps)
        stride = 1 << ((sweep - 1) // n).bit_length()
        if sweep % stride == 0:
            free = (self.draw_sweeps == 0) | (self.draw_sweeps % stride != 0)
            slot = np.where(free, self.draw_sweeps, sweep).argmin()
            self.draws[slot] = self.points[:, : self.draws.shape[2]]
            self.draw_sweeps[slot] = sweep
