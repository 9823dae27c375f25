"""A subject's raw runs, and the noise that they show."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.noise.floor import searched_for_background
from dipy_rician.noise.provenance import Provenance
from dipy_rician.options import OPTIONS
from dipy_rician.plan import Decision
from dipy_rician.raw.comparison import RawNoise, compare_with_raw
from dipy_rician.raw.run import Series
from dipy_rician.sampling.pipeline import Job
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import read_gradients
from dipy_rician.workflows.files.provenance import beside, of_the_scanner, read_sidecars
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.paths import Subject

# Voxels under this share of the brightest are not kept in memory, unless they lie next to others.
DIMMEST = 0.05
# The options that a raw scan decides, unless the user gives them.
MEASURED = ("noise", "sigma", "n_coils", "rice_corrected", "noise_extent")


def raw_inputs(runs: Iterable[tuple[Path, Path, Path]]) -> dict[str, Path]:
    """Name each run's image and its two tables, as a subject's inputs."""
    return {
        f"raw{number}{ending}": path
        for number, files in enumerate(runs, 1)
        for ending, path in zip(("", "_bvals", "_bvecs"), files, strict=True)
    }


def with_tables(image: Path) -> tuple[Path, Path, Path]:
    """Return a raw image, and the .bval and .bvec beside it."""
    bvals, bvecs = beside(image, ".bval"), beside(image, ".bvec")
    for table in bvals, bvecs:
        if not table.exists():
            raise FileNotFoundError(f"--raw {image} needs its table beside it. Add {table}.")
    return image, bvals, bvecs


def raw_files(subject: Subject) -> list[list[Path]]:
    """Return the image, the b-values and the directions of each raw run."""
    keys = itertools.takewhile(subject.inputs.__contains__, map("raw{}".format, itertools.count(1)))
    return [[subject.inputs[key + end] for end in ("", "_bvals", "_bvecs")] for key in keys]


def _read_run(files: list[Path], request: Request, told: Provenance) -> Series | None:
    """Return None for a run that is too short to show its noise, such as one of reversed phase."""
    image, bvals, bvecs = files
    series = images.open_series(image)
    limits = request.b0_threshold, request.bvecs_tol
    gtab = read_gradients(bvals, bvecs, series.shape[3], *limits, series.affine)
    try:
        scheme = read_scheme(gtab, TENSORS)
    except ValueError:
        return None
    unweighted = np.zeros(series.shape[:3])
    for _ in images.adding_unweighted(series, scheme, unweighted):
        pass
    unweighted = np.nan_to_num(unweighted, posinf=0)
    held = ndimage.binary_dilation(unweighted > DIMMEST * np.quantile(unweighted, 0.99))
    held.flat[searched_for_background(held.size, scheme.n_given)] = True
    data = Excerpt(images.read_volumes(series), scheme.n_given, held)
    own = of_the_scanner(read_sidecars([beside(image, ".json")]))
    own = own.joined(Provenance(told.coils, told.averaged))
    return Series(
        scheme, data, unweighted, images.affine_in_mm(series), f"The raw scan {image.name}", own
    )


def measure_raw_noise(
    subject: Subject, request: Request, processed: Series, mask: np.ndarray
) -> RawNoise | None:
    """Return None if there is no raw scan, or if one that was found unasked cannot serve."""
    if not (files := raw_files(subject)):
        return None
    told, asked = processed.provenance, request.model["noise"]
    denoised = (
        None
        if told.perhaps_denoised or not (told.denoised or told.resampled)
        else bool(told.denoised)
    )
    if asked in ("rice", "resampled", "denoised"):
        denoised = asked == "denoised"
    try:
        runs = [run for each in files if (run := _read_run(each, request, told))]
        return compare_with_raw(processed, mask, runs, denoised)
    except (ValueError, OSError) as error:
        if not subject.found_raw:
            raise
        announce(finding("input.unused_raw", "caution", reason=str(error)))
        return None


def open_options(measured: RawNoise, subject: Subject, request: Request) -> dict[str, Any]:
    """Return the measured options that the user has not given."""
    given = {name for name in MEASURED if request.model[name] != OPTIONS[name].default}
    given |= {"sigma"} & subject.inputs.keys()
    return {name: value for name, value in measured.options.items() if name not in given}


def crediting(job: Job, measured: RawNoise, options: dict[str, Any]) -> Job:
    """Say in the plan that these options were measured, since the survey took them for given."""
    decisions, noise = dict(job.plan), job.noise
    for name in {"noise", "n_coils"} & options.keys():
        evidence = repr(measured) if name == "noise" else "The floors of both scans show it."
        decisions[name] = Decision(options[name], "measured", evidence)
    if "noise" in options:
        noise = noise._replace(reason="as the raw scan shows")
    if "sigma" in options:
        noise = noise._replace(source="raw scan")
    findings = (*job.plan.findings, *measured.findings)
    return replace(job, plan=replace(job.plan, decisions=decisions, findings=findings), noise=noise)
