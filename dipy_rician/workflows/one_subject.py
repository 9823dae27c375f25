"""One subject, from its files to its outputs."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_rician.checks.convergence import convergence_message
from dipy_rician.checks.finding import Finding, FindingWarning
from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.fit import BayesFit
from dipy_rician.inputs.scan import check_mask, check_sigma, survey
from dipy_rician.model import BayesModel
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import is_mrtrix_table, read_gradients
from dipy_rician.workflows.files.outputs import write_outputs
from dipy_rician.workflows.fitted_subject import FittedSubject
from dipy_rician.workflows.messages import one_line, warnings_to
from dipy_rician.workflows.request import Request
from dipy_rician.workflows.subjects import Subject

NO_SIGNAL = "No voxel of the mask has signal to fit. Check that the mask covers the image."


def _prepare(subject: Subject, request: Request) -> tuple[BayesModel, Any, np.ndarray]:
    """The model, the image and the mask. Of the image, only the header is read."""
    paths = subject.inputs
    series = images.open_series(paths["dwi"])
    gtab = read_gradients(
        paths["bvals"],
        paths["bvecs"],
        series.shape[3],
        request.b0_threshold,
        request.bvecs_tol,
        series.affine,
    )
    mask = images.read_on_grid(paths["mask"], "mask", series) if "mask" in paths else None
    mask = check_mask(mask, series.shape[:3])
    sigma = None
    if "sigma" in paths:
        sigma = check_sigma(images.read_on_grid(paths["sigma"], "sigma map", series), mask)
    # Rounding drops the noise of an oblique affine, which would make equal sizes differ.
    sizes = [float(f"{size:.5g}") for size in voxel_sizes(series.affine)]
    return request.make_model(gtab, sizes, sigma), series, mask


def check_inputs(subject: Subject, request: Request) -> None:
    """Find what can be found quickly. Warnings wait for the fit."""
    with warnings_to(lambda message: None):
        _prepare(subject, request)


def read_scan(subject: Subject, request: Request) -> tuple[BayesModel, np.ndarray, np.ndarray]:
    """The model, the data and the mask, as `learn_prior` takes them."""
    model, series, mask = _prepare(subject, request)
    data = images.read_values(series)
    # What is wrong with the values must fail this subject here, and not all in `learn_prior`.
    if not len(survey(data, mask, model._options.known_sigma, model._protocol).voxels):
        raise ValueError(NO_SIGNAL)
    return model, data, mask


def _convergence_message(fit: BayesFit, subject: Subject) -> str:
    """The library's warning points to attributes of a fit, which the command's user lacks."""

    def place(diagnostic: str) -> str:
        in_file = "flags" in subject.outputs and diagnostic in ("converged", "unfitted")
        return subject.outputs["flags"].name if in_file else "the report"

    return convergence_message(fit.model._options, fit._signal, fit._estimates, fit._rows, place)


def fit_subject(subject: Subject, request: Request, warn: Callable[[str], object]) -> str:
    """Fit, write, and say in a line how it went."""
    cautions = list(request.prior.cautions)
    logged = [caution.message for caution in cautions]

    def log(message: str) -> None:
        logged.append(message)
        warn(message)

    def note(warning: UserWarning) -> None:
        if not isinstance(warning, ConvergenceWarning):
            log(one_line(warning))
        if not isinstance(warning, ConvergenceWarning | FindingWarning):
            cautions.append(Finding("input", "caution", one_line(warning)))

    with warnings_to(note):
        model, series, mask = _prepare(subject, request)
        data = images.read_values(series)
        start = time.perf_counter()
        fit = model.fit(data, mask, checkpoint=subject.checkpoint, engine=request.engine)
        seconds = time.perf_counter() - start
        if message := _convergence_message(fit, subject):
            log(message)
        result = FittedSubject(
            subject,
            request,
            fit,
            data,
            series.affine,
            seconds,
            logged,
            cautions,
            voxel_frame=is_mrtrix_table(subject.inputs["bvecs"]),
        )
        if not result.fitted.any():
            raise ValueError(NO_SIGNAL)
        write_outputs(result)
    counts = result.evidence.counts
    return (
        f"{counts['converged']:,} of {counts['mask']:,} voxels converged in {seconds:.1f} s "
        f"({counts['noise_limited']:,} noise-limited). Wrote {len(result.written)} files; "
        f"start with {subject.outputs['report']}"
    )
