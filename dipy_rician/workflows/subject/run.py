"""Reading, fitting and writing one subject."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.affines import voxel_sizes

from dipy_rician.checks.convergence import flagged_message
from dipy_rician.checks.finding import Finding, FindingWarning
from dipy_rician.checks.inspection import DirectionSource
from dipy_rician.checks.verdict import Verdict
from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.fit import BayesFit
from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.inputs.scan import check_mask, check_sigma, survey
from dipy_rician.model import BayesModel
from dipy_rician.noise.choice import NoiseWarning
from dipy_rician.noise.levels import searched_for_air
from dipy_rician.results.reducer import Keep
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.atlas import Atlas, read_atlas
from dipy_rician.workflows.files.bvals_bvecs import is_mrtrix_table, read_gradients
from dipy_rician.workflows.files.outlier_map import check_outlier_map, read_outlier_map
from dipy_rician.workflows.files.runs import labels_of_lengths, read_run_labels
from dipy_rician.workflows.messages import one_line, warnings_to
from dipy_rician.workflows.options.flags import Flags
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.auto_mask import auto_mask
from dipy_rician.workflows.subject.fitted import FittedSubject
from dipy_rician.workflows.subject.frame import FRAME_NOTES
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.shells import choose_shells
from dipy_rician.workflows.subject.summaries import DrawSummariser
from dipy_rician.workflows.subject.writing import write_outputs

NO_SIGNAL = "No voxel of the mask has signal to fit. Check that the mask covers the image."
GRAD_DEV = "map of gradient deviations"
OF_CHOSEN = "That is among the volumes that --bmin and --bmax keep."


class Outcome(NamedTuple):
    summary: str  # one line
    verdict: Verdict


def _nothing_to_fit(subject: Subject) -> ValueError:
    if "outlier_map" in subject.inputs:
        return ValueError(f"{NO_SIGNAL} Or the outlier map leaves too few measurements.")
    return ValueError(NO_SIGNAL)


def _follows_fsl(flags: Flags, affine: np.ndarray) -> bool:
    """Under a negative determinant, FSL's frame is the voxels' own."""
    return flags.bvec_frame == "fsl" and np.linalg.det(affine[:3, :3]) > 0


def _direction_source(subject: Subject, request: Request, affine: np.ndarray) -> DirectionSource:
    if is_mrtrix_table(subject.inputs["bvecs"]):
        return "from scanner"
    return "from fsl" if _follows_fsl(request, affine) else "as given"


class Prepared(NamedTuple):
    model: BayesModel
    series: Any  # the image, of which only the header has been read
    mask: np.ndarray
    chosen: np.ndarray | None  # marks the volumes to fit, unless those are all


def _read_whole_table(paths: dict[str, Path], flags: Flags) -> tuple[Any, GradientTable]:
    series = images.open_series(paths["dwi"])
    return series, read_gradients(
        paths["bvals"],
        paths["bvecs"],
        series.shape[3],
        flags.b0_threshold,
        flags.bvecs_tol,
        series.affine,
        negate_x=_follows_fsl(flags, series.affine),
    )


def read_table(
    paths: dict[str, Path], flags: Flags
) -> tuple[Any, GradientTable, np.ndarray | None]:
    """The image with its header alone, the table to fit, and `Prepared.chosen`."""
    series, gtab = _read_whole_table(paths, flags)
    return series, *choose_shells(gtab, flags.bmin, flags.bmax)


def _prepare(subject: Subject, request: Request, quickly: bool = False) -> Prepared:
    """Done `quickly`, it takes every voxel for a mask that is to be made from the scan."""
    paths, own = subject.inputs, {}
    series, gtab, chosen = read_table(paths, request)
    mask = images.read_on_grid(paths["mask"], "mask", series) if "mask" in paths else None
    if "mask" in subject.outputs and not quickly:
        mask = auto_mask(images.read_volumes(series, chosen), gtab)
    mask = check_mask(mask, series.shape[:3])
    if "sigma" in paths:
        own["sigma"] = check_sigma(images.read_on_grid(paths["sigma"], "sigma map", series), mask)
    if "runs" in paths:
        own["runs"] = _of_chosen(read_run_labels(paths["runs"], series.shape[3]), chosen)
    elif request.run_lengths:
        own["runs"] = _of_chosen(labels_of_lengths(request.run_lengths, series.shape[3]), chosen)
    # Rounding drops the noise of an oblique affine, which would make equal sizes differ.
    sizes = [float(f"{size:.5g}") for size in voxel_sizes(series.affine)]
    try:
        return Prepared(request.make_model(gtab, sizes, **own), series, mask, chosen)
    except ValueError as error:
        raise error if chosen is None else ValueError(f"{error} {OF_CHOSEN}") from None


def _of_chosen(values: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
    return values if chosen is None else values[..., chosen]


def _read_grad_dev(subject: Subject, request: Request, series: Any) -> np.ndarray:
    """In the frame of the table that is fitted. The file's is that of the ``bvec`` file."""
    values = images.read_on_grid(subject.inputs["grad_dev"], GRAD_DEV, series, 9)
    if not _follows_fsl(request, series.affine):
        return values
    # Directions Fg go with the matrix F L F, and I + L becomes I + F L F alike.
    flip = np.array([-1, 1, 1], np.int8)
    return values * np.outer(flip, flip).ravel()


def _check_known(subject: Subject, series: Any) -> None:
    paths = subject.inputs
    if "outlier_map" in paths:
        check_outlier_map(paths["outlier_map"], series)
    if "grad_dev" in paths:
        if is_mrtrix_table(paths["bvecs"]):
            raise ValueError(
                f"--grad_dev acts on the directions of a bvec file, but {paths['bvecs']} is a "
                f"four-column table in the scanner's frame, and nothing tells which frame "
                f"{paths['grad_dev']} is in. Give the bval and bvec files that it was made for; "
                f"mrinfo -export_grad_fsl writes FSL's."
            )
        images.open_on_grid(paths["grad_dev"], GRAD_DEV, series, 9)


def _read_all_shells(
    paths: dict[str, Path], flags: Flags, held: np.ndarray
) -> tuple[Excerpt, GradientTable]:
    with warnings_to(lambda message: None):  # they have been given
        series, gtab = _read_whole_table(paths, flags)
    return Excerpt(images.read_volumes(series, None), series.shape[3], held), gtab


def _read_values(
    subject: Subject, request: Request, prepared: Prepared
) -> tuple[Any, dict[str, np.ndarray]]:
    """The data that a fit reads, and the keywords of `fit` that say more about them."""
    (model, series, mask, chosen), known = prepared, {}
    held, n_volumes = mask.copy(), len(model.gtab.bvals)
    held.flat[searched_for_air(mask.size, n_volumes)] = True
    data = Excerpt(images.read_volumes(series, chosen), n_volumes, held)
    if chosen is not None and request.bmax is not None:
        data.with_all_shells = functools.partial(_read_all_shells, subject.inputs, request)
    if "outlier_map" in subject.inputs:
        marks = read_outlier_map(subject.inputs["outlier_map"], series, mask)
        known["exclude"] = _of_chosen(marks, chosen)
    if "grad_dev" in subject.inputs:
        known["grad_dev"] = _read_grad_dev(subject, request, series)
    return data, known


def _read_atlas(subject: Subject, series: Any, mask: np.ndarray) -> Atlas | None:
    if "labels" not in subject.inputs:
        return None
    return read_atlas(subject.inputs["labels"], subject.inputs.get("label_names"), series, mask)


def check_inputs(subject: Subject, request: Request) -> None:
    """Find what can be found quickly. Warnings wait for the fit."""
    with warnings_to(lambda message: None):
        _, series, mask, _ = _prepare(subject, request, quickly=True)
        _check_known(subject, series)
        _read_atlas(subject, series, mask)


def read_scan(subject: Subject, request: Request) -> tuple[BayesModel, Any, np.ndarray, dict]:
    """The model, the data, the mask and what else is known, as `learn_prior` takes them."""
    model, _, mask, _ = prepared = _prepare(subject, request)
    data, known = _read_values(subject, request, prepared)
    # What is wrong with the values must fail this subject here, and not all in `learn_prior`.
    if not len(survey(data, mask, model._options.known_sigma, model._scheme, **known).voxels):
        raise _nothing_to_fit(subject)
    return model, data, mask, known


def _convergence_message(fit: BayesFit, subject: Subject) -> str:
    """The library's warning points to attributes of a fit, which the command's user lacks."""

    def place(diagnostic: str) -> str:
        in_file = "flags" in subject.outputs and diagnostic in ("converged", "unfitted")
        return subject.outputs["flags"].name if in_file else "the report"

    return flagged_message(fit._used, fit._signal, fit._estimates, fit._rows, place)


def fit_subject(subject: Subject, request: Request, warn: Callable[[str], object]) -> Outcome:
    """Fit and write. `warn` gets each warning and finding once, but for those of the cohort."""
    cautions = [*request.prior.cautions, *subject.cautions]
    logged = [caution.message for caution in cautions]

    def log(message: str) -> None:
        logged.append(message)
        warn(message)

    def note(warning: UserWarning) -> None:
        message = one_line(warning)
        if "counting from 0" in message and (request.bmin, request.bmax) != (None, None):
            message += f" {OF_CHOSEN}"
        if isinstance(warning, NoiseWarning):
            log(message)
        # These two come again below, in the words of the command.
        elif not isinstance(warning, ConvergenceWarning | FindingWarning):
            log(message)
            cautions.append(Finding("input", "caution", message))

    with warnings_to(note):
        model, series, mask, chosen = prepared = _prepare(subject, request)
        for caution in request.prior.cautions_for(Protocol.of(model._scheme)):
            log(caution.message)
            cautions.append(caution)
        data, known = _read_values(subject, request, prepared)
        summariser = DrawSummariser.of(model._signal, subject.outputs, request.interval)
        model._keep = Keep("fit" in subject.outputs, summariser)
        start = time.perf_counter()
        fit = model.fit(data, mask, checkpoint=subject.checkpoint, engine=request.engine, **known)
        seconds = time.perf_counter() - start
        if fit.noise == "rice" and not fit._estimates.noise.denoised:
            cautions += subject.if_taken_for_raw
            for caution in subject.if_taken_for_raw:
                log(caution.message)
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
            _direction_source(subject, request, series.affine),
            known.get("exclude"),
            series.header,
            _read_atlas(subject, series, mask),
            chosen,
        )
        if not result.fitted.any():
            raise _nothing_to_fit(subject)
        result.summarise()
        for finding in result.verdict.findings:
            if finding not in cautions:
                log(str(finding))
        if result.guessed_frame:
            log(FRAME_NOTES[result.guessed_frame])
        write_outputs(result)
    counts, left_out = result.inspection.counts, ""
    if request.leaves_out:
        left_out = "Left out {left_out:,} of {measurements:,} measurements. ".format_map(
            result.left_out.facts
        )
    summary = (
        f"{counts['converged']:,} of {counts['mask']:,} voxels converged in {seconds:.1f} s "
        f"({counts['noise_limited']:,} noise-limited). {left_out}Verdict: {result.verdict.level}. "
        f"Wrote {len(result.written)} files; start with {subject.outputs['report']}"
    )
    return Outcome(summary, result.verdict)
