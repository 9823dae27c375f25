"""Read the raw runs that a processed scan was made from, and measure the noise in them.

Denoising and interpolation hide the noise level that the likelihood needs. `dipy_rician.raw`
recovers it by comparing the two scans, and the result is passed to the model as options.
"""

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
from dipy_rician.support.threads import count_threads
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import read_gradients
from dipy_rician.workflows.files.provenance import beside, read_sidecars, scanner_provenance
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.paths import Subject

# A raw run has no mask. To save memory, only the voxels above this share of the b=0 image's 99th
# percentile are held, with their neighbours. The share is low so as to lose no tissue.
DIMMEST_HELD = 0.05
# The options that a raw scan decides, unless the user gives them.
MEASURED_OPTIONS = ("noise", "sigma", "n_coils", "rice_corrected", "noise_extent")


def raw_inputs(runs: Iterable[tuple[Path, Path, Path]]) -> dict[str, Path]:
    """Return the files of raw runs under the keys "raw1", "raw1_bvals", "raw1_bvecs" and so on."""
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
    all_keys = (f"raw{number}" for number in itertools.count(1))
    keys = itertools.takewhile(lambda key: key in subject.inputs, all_keys)
    return [[subject.inputs[key + end] for end in ("", "_bvals", "_bvecs")] for key in keys]


def _read_run(files: list[Path], request: Request, provenance: Provenance) -> Series | None:
    """Read one raw run. `provenance` is that of the processed scan.

    Return None if the run's table cannot determine a tensor, as for a few b=0 volumes with reversed
    phase encoding.
    """
    image, bvals, bvecs = files
    series = images.open_series(image)
    limits = request.b0_threshold, request.bvecs_tol
    gtab = read_gradients(bvals, bvecs, series.shape[3], *limits, series.affine)
    try:
        scheme = read_scheme(gtab, TENSORS)
    except ValueError:
        return None
    unweighted = np.zeros(series.shape[:3])
    for _ in images.read_and_average_b0(series, scheme, unweighted):
        pass
    unweighted = np.nan_to_num(unweighted, posinf=0)
    held = ndimage.binary_dilation(unweighted > DIMMEST_HELD * np.quantile(unweighted, 0.99))
    held.flat[searched_for_background(held.size, scheme.n_given)] = True
    data = Excerpt(images.read_volumes(series), scheme.n_given, held)
    own = scanner_provenance(read_sidecars([beside(image, ".json")]))
    # What the processed scan's sidecar says of the scanner holds for its raw runs too.
    own = own.joined(Provenance(coils=provenance.coils, averaged=provenance.averaged))
    return Series(
        scheme, data, unweighted, images.affine_in_mm(series), f"The raw scan {image.name}", own
    )


def _is_denoised(provenance: Provenance, asked: str) -> bool | None:
    """Tell whether a scan was denoised, by ``--noise`` or else by its files. None is unknown."""
    if asked in ("rice", "resampled", "denoised"):
        return asked == "denoised"
    if provenance.perhaps_denoised or not (provenance.denoised or provenance.resampled):
        return None
    return bool(provenance.denoised)


def measure_raw_noise(
    subject: Subject, request: Request, processed: Series, mask: np.ndarray
) -> RawNoise | None:
    """Measure the noise of the `processed` scan from the subject's raw runs, if it has any.

    If runs that were found without ``--raw`` cannot be used, announce a caution and return None.
    """
    if not (files := raw_files(subject)):
        return None
    provenance = processed.provenance
    denoised = _is_denoised(provenance, request.model["noise"])
    n_threads = count_threads(request.model["num_threads"])
    try:
        runs = [run for each in files if (run := _read_run(each, request, provenance))]
        return compare_with_raw(processed, mask, runs, n_threads, denoised)
    except (ValueError, OSError) as error:
        if not subject.found_raw:
            raise
        announce(finding("input.unused_raw", "caution", reason=str(error)))
        return None


def options_from_raw(measured: RawNoise, subject: Subject, request: Request) -> dict[str, Any]:
    """Return the options that the raw scan decided, except for those that the user gave."""
    given = {name for name in MEASURED_OPTIONS if request.model[name] != OPTIONS[name].default}
    given |= {"sigma"} & subject.inputs.keys()
    return {name: value for name, value in measured.options.items() if name not in given}


def marked_as_measured(job: Job, measured: RawNoise, options: dict[str, Any]) -> Job:
    """Return the job with these `options` credited to the raw scan, and with that scan's findings.

    The survey received them as options of the model, and so recorded them as given by the user.
    """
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
