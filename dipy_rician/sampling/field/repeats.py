"""More updates for the voxels that need them.

A field runs until nearly all of its voxels have converged, and the slowest tenth, such as fluid at
the noise floor, can need ten times the updates of the rest. So a voxel is updated 1, 2, 4 or 8
times in a sweep. The numbers are fixed when burn-in ends, which keeps the chain a Markov one.
"""

import numpy as np

from dipy_rician.sampling.field.lattice import Lattice

# A voxel that needs more is stuck rather than slow, and more updates would be wasted on it.
MOST_REPEATS = 8
# Times from a short run are rough, and a slow voxel is often held back by its neighbours. So their
# mean log time makes up this share of its own.
NEIGHBOURS_SHARE = 0.4
# A short run sees only part of a long time. Each doubling that it sees stands for this many.
DOUBLINGS_FOR_ONE_SEEN = 2
# With fewer, threads would contend for tasks; with more, they would wait longer at a round's end.
GROUPS_IN_A_TASK = 4


def choose_repeats(times: np.ndarray, lattice: Lattice) -> np.ndarray:
    """For each voxel, the power of 2 that should bring its correlation time to the median."""
    logs = np.log2(times)
    around = logs[lattice.rows[lattice.neighbours[lattice.slots]]].mean(axis=1)
    logs += NEIGHBOURS_SHARE * (around - logs)
    doublings = np.rint(DOUBLINGS_FOR_ONE_SEEN * (logs - np.median(logs)))
    return 2 ** doublings.clip(0, np.log2(MOST_REPEATS)).astype(np.int32)


def plan_sweep(lattice: Lattice) -> np.ndarray:
    """The tasks of a sweep, as rows that kernels/field/tasks.pxd describes.

    In each round the colours take turns, and groups with enough repeats take part. For up to 8, the
    rounds ask for 8, 4, 8, 2, 8, 4, 8 and 1, which spaces every voxel's updates evenly.
    """
    repeats = lattice.group_repeats()
    most = int(repeats.max())
    tasks: list[tuple[int, ...]] = []
    for turn in range(1, most + 1):
        fewest = most // (turn & -turn)
        for first, last in lattice.colours:
            end, after = first + int(np.count_nonzero(repeats[first:last] >= fewest)), len(tasks)
            starts = range(first, end, GROUPS_IN_A_TASK)
            tasks += [(i, min(i + GROUPS_IN_A_TASK, end), after, turn == most) for i in starts]
    return np.array(tasks, np.intc)
