"""From a surveyed scan to draws: pose the job, then run it."""

import contextlib
import importlib.metadata
import os
from dataclasses import dataclass, replace

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.choice import NoiseChoice
from dipy_rician.options import OPTIONS, Options
from dipy_rician.plan import Plan
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.priors.tilt import Tilts
from dipy_rician.sampling.checkpoint import Checkpoint, digest, open_checkpoint
from dipy_rician.sampling.engines import count_threads
from dipy_rician.sampling.field.schedule import FieldExtras, sample_field
from dipy_rician.sampling.field.state import working_bytes
from dipy_rician.sampling.learning import (
    TRAINING_VOXELS,
    choose_training_set,
    learn,
    learn_noise_level,
)
from dipy_rician.sampling.problem import Problem, pose_problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings, choose_settings
from dipy_rician.sampling.voxelwise import Sink, sample_voxelwise
from dipy_rician.support.arrays import CHUNK_VALUES, chunks


@dataclass(frozen=True)
class Job:
    """All that fixes the result of a fit."""

    options: Options  # As the kernels take them: following the plan, and under the noise.
    plan: Plan
    noise: NoiseChoice
    scan: Scan
    scale: float  # The diffusivity that the kernels count in.
    problem: Problem
    settings: Settings
    voxel_size: tuple[float, ...]
    prior: LearnedPrior | None = None
    tilts: Tilts | None = None  # Of that prior, for each row of the scan.

    @property
    def scheme(self) -> Scheme:
        return self.scan.scheme


def pose_job(
    options: Options, plan: Plan, noise: NoiseChoice, scan: Scan, voxel_size: tuple[float, ...]
) -> Job:
    """Set up the sampling of a surveyed scan. `options` are as the kernels take them."""
    scale, settings = plan["diffusivity_scale"].value, choose_settings(options)
    kernels.load(settings.instruction_set)  # A set that this processor lacks is refused here.
    problem = pose_problem(options, scan.scheme, scale)
    return Job(options, plan, noise, scan, scale, problem, settings, voxel_size)


def _with_prior_for_dim_voxels(job: Job, n_threads: int) -> Job:
    """Learn a prior for the voxels at the noise floor, if the survey has found some."""
    if not (share := job.plan["dim_voxels"].value):
        return job
    # A few such voxels are fluid, and need only a rough prior.
    size = int(np.clip(2 * share, 0.25, 1) * TRAINING_VOXELS)
    prior = learn([choose_training_set(job.options, job.scan, job.scale, size)], n_threads)
    noise_level = learn_noise_level(job.options, job.scan, prior, n_threads)
    problem = replace(job.problem, if_dim=job.problem.under(prior._mixture, noise_level))
    return replace(job, problem=problem)


def with_its_prior(job: Job) -> Job:
    """Learn the mixture, if the options ask for one and give none, and put it in the problem."""
    options, prior = job.options, job.options.prior
    n_threads = count_threads(options.num_threads)
    if prior == "learned":
        training = choose_training_set(options, job.scan, job.scale)
        prior = learn([training], n_threads)
    if not isinstance(prior, LearnedPrior):
        return _with_prior_for_dim_voxels(job, n_threads)
    scale = prior._scale / job.scheme.unit
    noise_level = learn_noise_level(options, job.scan, prior, n_threads)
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
                [job.scheme.bvals, job.scheme.harmonics, job.scheme.later_runs, scan.deviations]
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
        sample_voxelwise(*task, job.tilts)
    return None
