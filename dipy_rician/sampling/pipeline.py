"""One fit from start to end: survey the data, pose the problem, sample, and warn."""

import functools
import importlib.metadata
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician import kernels
from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.options import spatial_prior
from dipy_rician.inputs.scan import Scan, survey
from dipy_rician.priors import weak as priors
from dipy_rician.results.collector import Collector
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates
from dipy_rician.sampling.checkpoint import Checkpoint, digest
from dipy_rician.sampling.engines import count_threads
from dipy_rician.sampling.field import schedule
from dipy_rician.sampling.field.state import working_bytes
from dipy_rician.sampling.memory import require_memory
from dipy_rician.sampling.problem import Positivity, Problem, positive_cone
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings
from dipy_rician.sampling.voxelwise import sample_voxelwise
from dipy_rician.signals.noise import noise_model
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

POSITIVITY = {True: Positivity.REJECT, "filter": Positivity.FILTER, False: Positivity.UNCONSTRAINED}
DRAWS_FOR_MOMENTS = 100
# The trace of one voxel has to fit in memory, whatever max_sweeps says.
LONGEST_TRACE = 2**21
MANY_NEGATIVE = 0.01


def pose_problem(model: Any, protocol: Protocol, scale: float) -> Problem:
    sigma = "known" if isinstance(model.sigma, float | np.ndarray) else model.sigma
    regularized = model.regularization is not None
    choices = model.order, model.prior, regularized, model.n_coils, model.positive, sigma
    return _pose(protocol, scale, *choices)


@functools.lru_cache(maxsize=4)  # for callers that fit one voxel at a time
def _pose(
    protocol: Protocol,
    scale: float,
    order: int,
    prior_name: str,
    regularized: bool,
    n_coils: float,
    positive: bool | str,
    sigma: str | None,
) -> Problem:
    if prior_name == "flat":
        prior = priors.flat_prior(order)
    elif regularized:
        prior = priors.prior_in_a_field(order)
    else:
        prior = priors.weak_prior(order, protocol, sigma == "pooled")
    return Problem(
        design=protocol.design(scale),
        noise=noise_model(n_coils),
        prior=prior,
        start_prior=priors.gaussian_prior(order),
        constraint=positive_cone(order),
        positivity=POSITIVITY[positive],
        sigma_known=sigma == "known",
    )


def choose_settings(model: Any, is_field: bool) -> Settings:
    """The marginal sampler, a voxel at a time, has been the fastest in every case measured."""
    augmented = model.sampler == "augmented"
    n_samples = model.n_samples or DRAWS_FOR_MOMENTS
    sweeps_per_draw = (25 if is_field else 60) * (3 if augmented else 1)
    draws = max(model.target_ess, 100 if is_field else 400)
    default = max(int(sweeps_per_draw * draws), 2 * n_samples)
    limit = max(model.max_sweeps or default, n_samples)
    return Settings(
        augmented=augmented,
        target_ess=model.target_ess,
        max_sweeps=min(limit, max(default, LONGEST_TRACE), 2**30),
        n_samples=n_samples,
        seed=model.random_seed,
        instruction_set=kernels.preferred(),
        wait_for_every_voxel=model.max_sweeps is not None,
        block_radius=(model.block_radius or 0) if is_field else 0,
    )


def _bytes_needed(
    model: Any, scan: Scan, problem: Problem, settings: Settings, is_field: bool, n_threads: int
) -> float:
    size = problem.design.shape[1] + 1
    kept = 4 * size * model.n_samples or 16 * (2 * size + 24)
    total = len(scan.voxels) * (kept + 8 * size + 100) + 8 * scan.mask.size
    if is_field:
        return total + working_bytes(len(scan.voxels), problem, settings)
    return total + min(n_threads, len(scan.voxels)) * 4 * (size + 2) * settings.max_sweeps


def _open_checkpoint(
    path: str | os.PathLike, model: Any, scan: Scan, problem: Problem, settings: Settings
) -> Checkpoint:
    parts = list(chunks(len(scan.voxels), CHUNK_VALUES // problem.design.shape[0]))
    signals = (scan.signal(rows, scan.maxima[rows]) for rows in parts)
    sigma = scan.known_sigma(slice(None)) if problem.sigma_known else model.sigma
    choices = [model.order, model.n_coils, model.positive, model.prior, model.diffusivity_scale]
    sampling = {**vars(settings), "instruction_set": None}
    return Checkpoint(
        path,
        {
            "data or another mask": digest(
                [scan.mask.shape, scan.voxels, scan.maxima, digest(signals)]
            ),
            "b-values or directions": digest(
                [model.gtab.bvals, model.gtab.bvecs, model.gtab.b0s_mask]
            ),
            "options": digest([choices, sigma, spatial_prior(model.regularization), sampling]),
            f"processor instructions (see {kernels.VARIABLE})": settings.instruction_set,
            "versions of dipy_rician": importlib.metadata.version("dipy_rician"),
        },
    )


def _warn_of_negatives(scan: Scan) -> None:
    share = scan.n_negative / scan.n_values
    message = f"{scan.n_negative} negative values ({share:.2%} of the data) were counted as 0."
    if share > MANY_NEGATIVE:
        message += (
            " With so many, these are not magnitude data: they may be real-valued or denoised, "
            "and then the noise model does not hold and low signals are misread. Fit the "
            "magnitude images if you have them."
        )
    warnings.warn(message, stacklevel=4)


def _warn_of_flags(model: Any, estimates: Estimates, rows: np.ndarray, settings: Settings) -> None:
    total, unfitted = np.count_nonzero(rows != OUTSIDE), np.count_nonzero(rows == UNFITTED)
    slow = total - unfitted - np.count_nonzero(estimates.maps["converged"])
    sentences = []
    if slow:
        spent = int(estimates.maps["sweeps"].max())
        remedies = [f"a max_sweeps above {spent}", "a tighter mask"]
        remedies += ['prior="weak"'] * (model.prior == "flat")
        remedies += ['sampler="marginal"'] * settings.augmented
        remedies += ["a lower order"] * (model.order > 2)
        sentences.append(
            f"{slow} did not reach {settings.target_ess:g} effective draws with R-hat below "
            f"{settings.max_rhat}; see fit.diagnostics.converged, and try {', or '.join(remedies)}."
        )
    if unfitted:
        sentences.append(
            f"{unfitted} could not be fitted, for want of signal, of measurements or of a usable "
            f"sigma, and hold zeros; see fit.diagnostics.unfitted, and mask them out."
        )
    if sentences:
        sentences.insert(0, f"{slow + unfitted} of {total} voxels are flagged.")
    if not estimates.facts.get("settled", True):
        sentences.append(
            "The field was still drifting when burn-in ran out; see "
            "fit.diagnostics.log_posterior, and raise max_sweeps."
        )
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=4)


def estimate(
    model: Any,
    protocol: Protocol,
    data: ArrayLike,
    mask: ArrayLike | None,
    checkpoint: str | os.PathLike | None,
    engine: str,
    make_fit: Callable,
) -> tuple[Estimates, np.ndarray]:
    """The estimates, and each voxel's row in them."""
    spatial, pooled = spatial_prior(model.regularization), isinstance(model.sigma, str)
    is_field = pooled or spatial is not None
    scan = survey(data, mask, None if pooled else model.sigma, protocol)
    if is_field:
        scan = schedule.check_scan(scan, spatial)
    scale = model.diffusivity_scale or priors.diffusivity_scale(scan, protocol)
    problem, settings = pose_problem(model, protocol, scale), choose_settings(model, is_field)
    kernels.load(settings.instruction_set)
    n_threads = count_threads(model.num_threads)
    needed = _bytes_needed(model, scan, problem, settings, is_field, n_threads)
    require_memory(needed, len(scan.voxels), model.n_samples)
    saved = (
        None if checkpoint is None else _open_checkpoint(checkpoint, model, scan, problem, settings)
    )
    if scan.n_negative:
        _warn_of_negatives(scan)

    run = Run(n_threads, engine, model.verbose, saved)
    collector = Collector(scan, problem, settings, scale, model.n_samples > 0, make_fit)
    estimates = collector.estimates
    if is_field and len(scan.voxels):
        extra = schedule.sample_field(
            scan, problem, settings, run, collector.add, spatial, pooled, scale
        )
        estimates.maps.update(extra.maps)
        estimates.traces.update(extra.traces)
        estimates.facts.update(extra.facts)
    else:
        sample_voxelwise(scan, problem, settings, run, collector.add)
    rows = collector.row_map()
    _warn_of_flags(model, estimates, rows, settings)
    return estimates, rows
