"""Independent voxels, a chunk at a time."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.scan import Scan
from dipy_rician.sampling.checkpoint import Record
from dipy_rician.sampling.chunk import ChunkPosterior, assess_chunk
from dipy_rician.sampling.engines import run_tasks
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings
from dipy_rician.support.arrays import chunks


class Sink(Protocol):
    """Where the posterior of some rows of the scan goes, in two steps."""

    keeps: str  # tells what its records hold

    def reducer(
        self, rows: np.ndarray, units: np.ndarray | float
    ) -> Callable[[ChunkPosterior], Record]:
        """What the worker that sampled them, with their signal in `units`, is to make of it."""

    def add(self, rows: np.ndarray, record: Record) -> None:
        """Take the result, from a worker or from a checkpoint."""


def voxels_per_second(problem: Problem, settings: Settings) -> float:
    """A rough guess, for one thread."""
    m, p = problem.design.shape
    # With more parameters a voxel takes more draws, but a mixture prior keeps that down.
    growth = 2.5 if problem.mixture is None else 0.7
    cost = (m + 30) * (p / 7) ** growth * max(settings.target_ess, settings.n_samples)
    return 1e8 / cost / (16 if settings.augmented else 1)


def chunk_size(n_voxels: int, problem: Problem, settings: Settings, run: Run) -> int:
    """A fraction of a second of work, more for Dask, and some for every thread."""
    size = voxels_per_second(problem, settings) * (1 if run.engine == "dask" else 0.15)
    lanes = kernels.load(settings.instruction_set).N_LANES  # voxels start in groups of so many
    size = int(min(max(size, lanes), -(-n_voxels // (4 * run.n_threads))))
    return size // lanes * lanes or size


def sample_chunk(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    deviations: np.ndarray | None,
    keys: np.ndarray,
    stop: np.ndarray,
) -> ChunkPosterior:
    samplers = kernels.load(settings.instruction_set)
    to_apparent = problem.to_apparent(deviations)
    raw = samplers.sample_voxels(problem, settings, signal, log_sigma, keys, stop, to_apparent)
    return assess_chunk(problem, settings, signal, to_apparent, raw)


def _sample_and_reduce(reduce: Callable[[ChunkPosterior], Record], *arguments: Any) -> Record:
    chunk, stop = sample_chunk(*arguments), arguments[-1]
    return {} if stop[0] else reduce(chunk)  # the draws of an interrupted chunk mean nothing


def sample_voxelwise(
    scan: Scan, problem: Problem, settings: Settings, run: Run, sink: Sink
) -> None:
    """Each voxel's signal is in units of its own maximum, and it has its own generator."""
    pending = np.ones(len(scan.voxels), bool)
    for record in run.checkpoint.records() if run.checkpoint else ():
        rows = record.pop("rows")
        sink.add(rows, record)
        pending[rows] = False
    left = np.flatnonzero(pending)
    if not len(left):
        return

    def task(rows: np.ndarray) -> tuple[np.ndarray, tuple]:
        units = scan.maxima[rows]
        signal, log_sigma = scan.signal(rows, units), scan.log_sigma(rows, units)
        if problem.noise_level:
            log_sigma[:, 0] = problem.noise_level.centre - np.log(units)
        voxels = signal, log_sigma, scan.deviations_of(rows), scan.keys(rows, signal)
        return rows, (sink.reducer(rows, units), problem, settings, *voxels)

    size = chunk_size(len(left), problem, settings, run)
    tasks = (task(left[part]) for part in chunks(len(left), size))
    # Starting a thread takes longer than one quick voxel, which Ctrl-C need not interrupt.
    quick = len(left) == 1 and voxels_per_second(problem, settings) > 200
    engine = "inline" if quick and run.engine == "threads" else run.engine
    with (
        run.progress(len(left), "voxel") as bar,
        run_tasks(_sample_and_reduce, tasks, engine, run.n_threads) as results,
    ):
        for rows, record in results:
            if run.checkpoint:
                run.checkpoint.append({"rows": rows, **record})
            sink.add(rows, record)
            bar.update(len(rows))
