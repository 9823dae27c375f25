"""One subject, from its files to its outputs."""

import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_rician.inputs.scan import check_mask, check_sigma
from dipy_rician.model import RicianBayesModel
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import read_gradients
from dipy_rician.workflows.files.subjects import Subject, check_outputs
from dipy_rician.workflows.fitted_subject import Result
from dipy_rician.workflows.messages import warnings_to
from dipy_rician.workflows.outputs import write_outputs
from dipy_rician.workflows.request import Request


def _prepare(subject: Subject, request: Request) -> tuple[RicianBayesModel, Any, np.ndarray]:
    """The model, the image and the mask. Of the image, only the header is read."""
    paths = subject.inputs
    series = images.open_series(paths["dwi"])
    gtab = read_gradients(
        paths["bvals"], paths["bvecs"], series.shape[3], request.b0_threshold, request.bvecs_tol
    )
    mask = images.read_on_grid(paths["mask"], "mask", series) if "mask" in paths else None
    mask = check_mask(mask, series.shape[:3])
    sigma = None
    if "sigma" in paths:
        sigma = check_sigma(images.read_on_grid(paths["sigma"], "sigma map", series), mask)
    # Rounding drops the noise of an oblique affine, which would make equal sizes differ.
    sizes = [float(f"{size:.5g}") for size in voxel_sizes(series.affine)]
    return request.make_model(gtab, sizes, sigma), series, mask


def check_subject(subject: Subject, request: Request, force: bool) -> None:
    """Find what can be found quickly. Warnings wait for the fit."""
    with warnings_to(lambda message: None):
        _prepare(subject, request)
    check_outputs(subject, force)


def _for_files(message: str, subject: Subject) -> str:
    """The library's warnings point to attributes of a fit, which the command's user lacks."""
    flags = subject.outputs["flags"].name if "flags" in subject.outputs else "the report"
    message = re.sub(r"fit\.diagnostics\.(converged|unfitted)", lambda _: flags, message)
    return re.sub(r"fit\.diagnostics\.\w+", "the report", message)


def fit_subject(subject: Subject, request: Request, warn: Callable[[str], object]) -> str:
    """Fit, write, and say in a line how it went."""
    seen: list[str] = []

    def note(message: str) -> None:
        seen.append(_for_files(message, subject))
        warn(seen[-1])

    with warnings_to(note):
        model, series, mask = _prepare(subject, request)
        data = images.read_values(series)
        start = time.perf_counter()
        fit = model.fit(data, mask, checkpoint=subject.checkpoint, engine=request.engine)
        seconds = time.perf_counter() - start
        result = Result(subject, request, fit, data, series.affine, seconds, seen)
        if not result.fitted.any():
            raise ValueError(
                "No voxel of the mask has signal to fit. Check that the mask covers the image."
            )
        write_outputs(result)
    counts = result.counts
    return (
        f"{counts['converged']:,} of {counts['mask']:,} voxels converged in {seconds:.1f} s "
        f"({counts['noise_limited']:,} noise-limited). Wrote {len(result.written)} files; "
        f"start with {subject.outputs['report']}"
    )
