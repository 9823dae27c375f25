"""Independent voxels, a chunk at a time."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.scan import Scan
from dipy_rician.kernels.records import RawDraws
from dipy_rician.priors.tilt import Tilts, tilted_priors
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


def kernel_inputs(
    scan: Scan, problem: Problem, rows: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the rows' signal, log σ and gradient deviations, in units of each one's maximum.

    An unknown log σ is the centre of its prior.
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
        parts = zip(sample(problem, ~dim), sample(problem.if_dim, dim), strict=True)
        order = np.argsort(np.argsort(dim, kind="stable"))
        raw = RawDraws(*(np.concatenate(each)[order] for each in parts))
    return assess_chunk(problem, settings, signal, to_apparent, raw)


def _sample_and_reduce(reduce: Callable[[ChunkPosterior], Record], *arguments: Any) -> Record:
    chunk, stop = sample_chunk(*arguments), arguments[-1]
    return {} if stop[0] else reduce(chunk)  # the draws of an interrupted chunk mean nothing


def sample_voxelwise(
    scan: Scan,
    problem: Problem,
    settings: Settings,
    run: Run,
    sink: Sink,
    tilts: Tilts | None = None,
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
        signal, *others = kernel_inputs(scan, problem, rows)
        voxels = signal, *others, scan.keys(rows, signal), tilts and tilts.of(rows)
        return rows, (sink.reducer(rows, scan.maxima[rows]), problem, settings, *voxels)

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
