"""From checked options and data to draws: plan the job, then run it."""

import contextlib
import importlib.metadata
import os
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from dipy_rician import kernels
from dipy_rician.inputs.b_range import warn_of_high_shells
from dipy_rician.inputs.diffusivity_scale import diffusivity_scale
from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.options import Options
from dipy_rician.inputs.scan import Scan, survey, warn_of_negatives
from dipy_rician.priors.learned import LearnedPrior, as_plain
from dipy_rician.sampling.checkpoint import Checkpoint, digest, open_checkpoint
from dipy_rician.sampling.engines import count_threads
from dipy_rician.sampling.field.schedule import FieldExtras, check_scan, sample_field
from dipy_rician.sampling.field.state import working_bytes
from dipy_rician.sampling.learning import learn, learn_noise_level, sample_tissue
from dipy_rician.sampling.memory import require_memory
from dipy_rician.sampling.problem import Problem, pose_problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings, choose_settings
from dipy_rician.sampling.voxelwise import Sink, sample_voxelwise
from dipy_rician.support.arrays import CHUNK_VALUES, chunks


@dataclass(frozen=True)
class Job:
    """All that fixes the result of a fit."""

    options: Options
    protocol: Protocol
    scan: Scan
    scale: float  # the diffusivity that the kernels count in
    problem: Problem
    settings: Settings
    prior: LearnedPrior | None = None


def pose_job(options: Options, protocol: Protocol, scan: Scan) -> Job:
    if isinstance(options.prior, LearnedPrior):
        scale = options.prior._scale / protocol.unit
    else:
        scale = options.diffusivity_scale or diffusivity_scale(scan, protocol, options.n_coils)
    problem = pose_problem(options, protocol, scale)
    return Job(options, protocol, scan, scale, problem, choose_settings(options))


def plan_job(
    options: Options,
    protocol: Protocol,
    data: ArrayLike,
    mask: ArrayLike | None,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
) -> Job:
    """Survey the data, and refuse what cannot be done."""
    scan = survey(data, mask, options.known_sigma, protocol, exclude, grad_dev)
    if options.is_field:
        scan = check_scan(scan, options.spatial)
    job = pose_job(options, protocol, scan)
    kernels.load(job.settings.instruction_set)
    require_memory(_bytes_needed(job), len(scan.voxels), options.n_samples)
    if scan.n_negative:
        warn_of_negatives(scan)
    warn_of_high_shells(scan, protocol, options.n_coils)
    return job


def with_its_prior(job: Job) -> Job:
    """Learn the mixture, if the options ask for one and give none, and put it in the problem."""
    options, prior = job.options, job.options.prior
    n_threads = count_threads(options.num_threads)
    if prior == "learned":
        sample = sample_tissue(options, job.protocol, job.scan, job.scale)
        prior = learn([sample], n_threads)
    if not isinstance(prior, LearnedPrior):
        return job
    scale = prior._scale / job.protocol.unit
    noise_level = learn_noise_level(options, job.protocol, job.scan, prior, n_threads)
    problem = pose_problem(options, job.protocol, scale).under(prior._mixture, noise_level)
    return replace(job, scale=scale, problem=problem, prior=prior)


def _bytes_needed(job: Job) -> float:
    n, size = len(job.scan.voxels), job.problem.design.shape[1] + 1
    kept = 4 * size * job.options.n_samples or 16 * (2 * size + 24)
    total = n * (kept + 8 * size + 100) + 8 * job.scan.mask.size
    if job.options.is_field:
        return total + working_bytes(job.scan, job.problem, job.settings)
    traces = min(count_threads(job.options.num_threads), n)
    return total + traces * 4 * (size + 2) * job.settings.max_sweeps


def _open_checkpoint(
    path: str | os.PathLike, job: Job
) -> contextlib.AbstractContextManager[Checkpoint]:
    options, scan, settings = job.options, job.scan, job.settings
    parts = chunks(len(scan.voxels), CHUNK_VALUES // len(job.protocol.bvals))
    signals = (scan.signal(rows, scan.maxima[rows]) for rows in parts)
    sigma = scan.known_sigma(slice(None)) if job.problem.sigma_known else options.sigma
    given = as_plain(options.prior) if isinstance(options.prior, LearnedPrior) else options.prior
    choices = [options.n_coils, options.positive, given, options.diffusivity_scale]
    sampling = {**vars(settings), "instruction_set": None}
    return open_checkpoint(
        path,
        {
            "data or another mask": digest(
                [scan.mask.shape, scan.voxels, scan.maxima, digest(signals)]
            ),
            "options": digest([job.protocol.signal, choices, sigma, options.spatial, sampling]),
            "b-values or directions": digest(
                [job.protocol.bvals, job.protocol.harmonics, scan.deviations]
            ),
            f"processor instructions (see {kernels.VARIABLE})": settings.instruction_set,
            "versions of dipy_rician": importlib.metadata.version("dipy_rician"),
        },
    )


def run_job(
    job: Job, sink: Sink, engine: str, checkpoint: str | os.PathLike | None
) -> FieldExtras | None:
    """Pass each voxel's posterior to `sink`. A field returns what belongs to no single voxel."""
    options = job.options
    opened = contextlib.nullcontext() if checkpoint is None else _open_checkpoint(checkpoint, job)
    with opened as saved:
        run = Run(count_threads(options.num_threads), engine, options.verbose, saved)
        task = job.scan, job.problem, job.settings, run, sink
        if options.is_field and len(job.scan.voxels):
            return sample_field(*task, options.spatial, options.pooled, job.scale)
        sample_voxelwise(*task)
    return None
