"""Sampling of independent voxels, in chunks that run in parallel.

Each voxel's signal is divided by its own maximum, and each voxel has its own random numbers. So the
result does not depend on the chunks, on the threads, or on whether the run was resumed.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.scan import Scan
from dipy_rician.kernels.records import RawDraws
from dipy_rician.priors.tilt import Tilts, tilted_priors
from dipy_rician.sampling.checkpoint import Record
from dipy_rician.sampling.chunk import ChunkPosterior, assess_chunk
from dipy_rician.sampling.engines import Work, run_tasks
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings
from dipy_rician.support.arrays import chunks, spread

# A task on a thread takes about this many seconds. Shorter ones share the work more evenly and
# update the progress bar more often, but spend more time in Python.
TASK_SECONDS = 0.15
# A task on Dask takes about this many seconds, since sending it costs more.
DASK_TASK_SECONDS = 1.0
# A small fit is split into at least this many tasks for each thread, so that they end together.
TASKS_PER_THREAD = 4
# A single voxel that is sampled faster than this, in voxels per second, gets no thread. Starting
# one would take longer than the voxel, and so short a call need not hear Ctrl-C.
INLINE_SPEED = 200


class Sink(Protocol):
    """The receiver of the voxels' posteriors. results/collector.py implements it.

    A chunk reaches it in two steps. The worker that sampled the chunk reduces it to a record of
    what the fit keeps, which is then added. Several threads may add records at once.
    """

    # A description of what the records hold. A checkpoint with another one cannot be resumed.
    keeps: str

    def reducer(
        self, rows: np.ndarray, units: np.ndarray | float
    ) -> Callable[[ChunkPosterior], Record]:
        """Return the function that reduces these rows, whose signal was divided by `units`."""

    def add(self, rows: np.ndarray, record: Record) -> None:
        """Store the record of these rows, which comes from a worker or from a checkpoint."""


def voxels_per_second(problem: Problem, settings: Settings) -> float:
    """Guess one thread's speed. The guess only decides how the work is shared out."""
    m, p = problem.design.shape
    # With more parameters a voxel takes more draws, but a mixture prior keeps that down.
    growth = 2.5 if problem.mixture is None else 0.7
    cost = (m + 30) * (p / 7) ** growth * max(settings.target_ess, settings.n_samples)
    return 2e8 / cost / (16 if settings.augmented else 1)


def chunk_size(n_voxels: int, problem: Problem, settings: Settings, run: Run) -> int:
    """Return how many voxels go into one task. There are enough tasks to occupy every thread."""
    seconds = DASK_TASK_SECONDS if run.engine == "dask" else TASK_SECONDS
    # The kernels find the modes of `lanes` voxels at once, so a multiple of that wastes no work.
    lanes = kernels.load(settings.instruction_set).N_LANES
    size = max(int(voxels_per_second(problem, settings) * seconds), lanes)
    size = min(size, math.ceil(n_voxels / (TASKS_PER_THREAD * run.n_threads)))
    return size // lanes * lanes or size


def kernel_inputs(
    scan: Scan, problem: Problem, rows: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the rows' signal, log σ and gradient deviations, as `sample_chunk` takes them.

    The signal and σ are in units of each voxel's largest measurement. If σ is unknown, the column
    of log σ holds the centre of its prior, or 0 if it has none.
    """
    units = scan.maxima[rows]
    log_sigma = scan.log_sigma(rows, units)
    if noise_level := (problem.if_dim or problem).noise_level:
        log_sigma[:, 0] = noise_level.centre - np.log(units)
    return scan.signal(rows, units), log_sigma, scan.deviations_of(rows)


def sample_chunk(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    deviations: np.ndarray | None,
    keys: np.ndarray,
    tilts: Tilts | None,
    stop: np.ndarray,
) -> ChunkPosterior:
    """Sample the posteriors of some voxels, from their `kernel_inputs`.

    `keys` select each voxel's random numbers, and `tilts` shift its learned prior. Setting
    ``stop[0]`` from another thread ends the call early, with meaningless results.
    """
    samplers, to_apparent = kernels.load(settings.instruction_set), problem.to_apparent(deviations)
    own_priors = None
    if tilts and problem.mixture:
        own_priors = tilted_priors(problem.mixture, problem.signal.partners, tilts)

    def sample(posed: Problem, rows: np.ndarray | slice) -> RawDraws:
        apparent = None if to_apparent is None else to_apparent[rows]
        voxels = signal[rows], log_sigma[rows], keys[rows]
        return samplers.sample_voxels(posed, settings, *voxels, stop, apparent, own_priors)

    if problem.if_dim is None:
        raw = sample(problem, slice(None))
    else:
        dim = problem.is_dim(samplers.find_modes(problem, signal, log_sigma, to_apparent))
        of_bright, of_dim = sample(problem, ~dim), sample(problem.if_dim, dim)
        raw = RawDraws(*(spread(values, ~dim) for values in of_bright))
        for whole, values in zip(raw, of_dim, strict=True):
            whole[dim] = values
    return assess_chunk(problem, settings, signal, to_apparent, raw)


def _sample_and_reduce(reduce: Callable[[ChunkPosterior], Record], *arguments: Any) -> Record:
    """Run one task: call `sample_chunk` with the `arguments`, and reduce its result."""
    chunk, stop = sample_chunk(*arguments), arguments[-1]
    return {} if stop[0] else reduce(chunk)  # The draws of an interrupted chunk mean nothing.


def sample_voxelwise(
    scan: Scan,
    problem: Problem,
    settings: Settings,
    run: Run,
    sink: Sink,
    tilts: Tilts | None = None,
) -> None:
    """Sample every voxel that the checkpoint does not hold yet, and pass all voxels to `sink`."""
    pending = np.ones(len(scan.voxels), bool)
    for record in run.checkpoint.records() if run.checkpoint else ():
        rows = record.pop("rows")
        sink.add(rows, record)
        pending[rows] = False
    left = np.flatnonzero(pending)
    if not len(left):
        return

    def read(rows: np.ndarray) -> tuple:
        signal, log_sigma, deviations = kernel_inputs(scan, problem, rows)
        keys, own_tilts = scan.keys(rows, signal), tilts.of(rows) if tilts else None
        reduce = sink.reducer(rows, scan.maxima[rows])
        return reduce, problem, settings, signal, log_sigma, deviations, keys, own_tilts

    size = chunk_size(len(left), problem, settings, run)
    tasks = (left[part] for part in chunks(len(left), size))
    quick = len(left) == 1 and voxels_per_second(problem, settings) > INLINE_SPEED
    engine = "inline" if quick and run.engine == "threads" else run.engine
    with (
        run.progress(len(left), "voxel") as bar,
        run_tasks(
            Work(read, _sample_and_reduce, sink.add), tasks, engine, run.n_threads
        ) as results,
    ):
        for rows, record in results:
            if run.checkpoint:
                run.checkpoint.append({"rows": rows, **record})
            bar.update(len(rows))
