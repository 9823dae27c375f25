"""From checked options and data to draws: plan the job, then run it."""

import contextlib
import importlib.metadata
import os
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician import kernels
from dipy_rician.decay.high_shells import warn_of_high_shells
from dipy_rician.decay.scale import diffusivity_scale
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan, check_sigma, survey
from dipy_rician.noise.choice import NoiseChoice, choose_noise
from dipy_rician.noise.law import noise_model
from dipy_rician.options import OPTIONS, Options
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.sampling.checkpoint import Checkpoint, digest, open_checkpoint
from dipy_rician.sampling.engines import count_threads
from dipy_rician.sampling.field.schedule import FieldExtras, check_scan, sample_field
from dipy_rician.sampling.field.state import working_bytes
from dipy_rician.sampling.learning import choose_training_set, learn, learn_noise_level
from dipy_rician.sampling.problem import Problem, pose_problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings, choose_settings
from dipy_rician.sampling.voxelwise import Sink, sample_voxelwise
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

# Interpolation leaves a few negative values. Above this share, the data cannot be magnitudes.
MANY_NEGATIVE = 0.01


@dataclass(frozen=True)
class Job:
    """All that fixes the result of a fit."""

    options: Options  # under the choice of noise
    noise: NoiseChoice
    scheme: Scheme
    scan: Scan
    scale: float  # the diffusivity that the kernels count in
    problem: Problem
    settings: Settings
    prior: LearnedPrior | None = None
    excluded: np.ndarray | None = None  # if outliers were rejected: what was left out before


def pose_job(options: Options, scheme: Scheme, scan: Scan) -> Job:
    raw_law, may_be_signed = noise_model(options.n_coils), options.sampler != "augmented"
    noise = choose_noise(scan, scheme, options.noise, raw_law, may_be_signed)
    options = options.under(noise)
    sigma = None if options.known_sigma is None else check_sigma(options.known_sigma, scan.mask)
    scan = replace(scan, sigma=sigma, signed=not options.law.has_floor)
    if isinstance(options.prior, LearnedPrior):
        scale = options.prior._scale / scheme.unit
    else:
        scale = options.diffusivity_scale or diffusivity_scale(scan, scheme, options.law)
    problem = pose_problem(options, scheme, scale)
    return Job(options, noise, scheme, scan, scale, problem, choose_settings(options))


def plan_job(
    options: Options,
    scheme: Scheme,
    data: ArrayLike | Data,
    mask: ArrayLike | None,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
) -> Job:
    """Survey the data, and refuse what cannot be done."""
    scan = survey(data, mask, options.known_sigma, scheme, exclude, grad_dev)
    if options.is_field:
        scan = check_scan(scan, options.spatial)
    job = pose_job(options, scheme, scan)
    kernels.load(job.settings.instruction_set)
    if scan.negative > MANY_NEGATIVE and not job.scan.signed:
        warnings.warn(
            f"{scan.negative:.1%} of the values are negative, and were counted as 0. With so many, "
            f"these are not magnitude data, and low signals are misread. If they are real-valued, "
            f'give noise="gaussian", or on the command line --noise gaussian.',
            stacklevel=3,
        )
    warn_of_high_shells(job.scan, scheme, job.options.law)
    return job


def with_its_prior(job: Job) -> Job:
    """Learn the mixture, if the options ask for one and give none, and put it in the problem."""
    options, prior = job.options, job.options.prior
    n_threads = count_threads(options.num_threads)
    if prior == "learned":
        training = choose_training_set(options, job.scheme, job.scan, job.scale)
        prior = learn([training], n_threads)
    if not isinstance(prior, LearnedPrior):
        return job
    scale = prior._scale / job.scheme.unit
    noise_level = learn_noise_level(options, job.scheme, job.scan, prior, n_threads)
    problem = pose_problem(options, job.scheme, scale).under(prior._mixture, noise_level)
    return replace(job, scale=scale, problem=problem, prior=prior)


def sampling_bytes(job: Job) -> float:
    """The memory that the sampler works in."""
    if job.options.is_field:
        return working_bytes(job.scan, job.problem, job.settings)
    traces = min(count_threads(job.options.num_threads), len(job.scan.voxels))
    return traces * 4 * (job.problem.design.shape[1] + 3) * job.settings.max_sweeps


def _open_checkpoint(
    path: str | os.PathLike, job: Job, keeps: str
) -> contextlib.AbstractContextManager[Checkpoint]:
    options, scan, settings = job.options, job.scan, job.settings
    parts = chunks(len(scan.voxels), CHUNK_VALUES // len(job.scheme.bvals))
    signals = (scan.signal(rows, scan.maxima[rows]) for rows in parts)
    chosen = {
        f"options ({name})": digest([value])
        for name, value in (job.scheme.signal.arguments | options.plain()).items()
        if name not in OPTIONS or OPTIONS[name].changes_result
    }
    return open_checkpoint(
        path,
        {
            "options (the model)": job.scheme.signal.name,
            **chosen,
            "data or another mask": digest(
                [scan.mask.shape, scan.voxels, scan.maxima, digest(signals)]
            ),
            "b-values or directions": digest(
                [job.scheme.bvals, job.scheme.harmonics, scan.deviations]
            ),
            f"processor instructions (see {kernels.VARIABLE})": settings.instruction_set,
            "versions of dipy_rician": importlib.metadata.version("dipy_rician"),
            # A field records its state, from which any output follows.
            "outputs (--save_fit, --interval or --save_metrics)": "" if options.is_field else keeps,
        },
    )


def run_job(
    job: Job, sink: Sink, engine: str, checkpoint: str | os.PathLike | None
) -> FieldExtras | None:
    """Pass each voxel's posterior to `sink`. A field returns what belongs to no single voxel."""
    options = job.options
    with contextlib.ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(_open_checkpoint(checkpoint, job, sink.keeps))
        run = Run(count_threads(options.num_threads), engine, options.verbose, saved)
        task = job.scan, job.problem, job.settings, run, sink
        if options.is_field and len(job.scan.voxels):
            return sample_field(*task, options.spatial, options.pooled, job.scale)
        sample_voxelwise(*task)
    return None
