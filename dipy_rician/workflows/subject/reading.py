"""Read a subject's files, and survey its scan so that it is ready to be sampled.

`check_inputs` finds the errors that need no image data, so that a cohort can be checked in seconds.
`load_subject` does the whole work. The survey is the pilot fit that repairs the scan and decides
the options that were not given; see `dipy_rician.survey`.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.affines import voxel_sizes

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.findings.finding import Finding, RefusalError, finding
from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.image import check_mask, check_sigma
from dipy_rician.model import BayesModel
from dipy_rician.noise.floor import searched_for_background
from dipy_rician.noise.provenance import Provenance
from dipy_rician.options import Options
from dipy_rician.raw.run import Series
from dipy_rician.sampling.pipeline import Job
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.workflows.atlases.placement import check_files
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import (
    ANY_LENGTH_TOLERANCE,
    quiet_gradient_table,
    read_gradients,
)
from dipy_rician.workflows.files.outlier_map import (
    check_outlier_map,
    find_outlier_map,
    read_outlier_map,
)
from dipy_rician.workflows.files.placing import read_placed
from dipy_rician.workflows.files.provenance import (
    beside,
    pipeline_provenance,
    read_sidecars,
    scanner_provenance,
)
from dipy_rician.workflows.files.runs import labels_of_lengths, read_run_labels
from dipy_rician.workflows.options.flags import Flags
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.auto_mask import auto_mask
from dipy_rician.workflows.subject.frame import Frame, frame_by_fibres, presumed_frame
from dipy_rician.workflows.subject.paths import Subject, scan_parts
from dipy_rician.workflows.subject.raw_runs import (
    marked_as_measured,
    measure_raw_noise,
    options_from_raw,
    raw_files,
)

NO_SIGNAL = "No voxel of the mask has signal to fit. Check that the mask covers the image."
GRAD_DEV = "map of gradient deviations"
# That map holds each voxel's 3 × 3 matrix L in this many volumes.
GRAD_DEV_VOLUMES = 9


class Loaded(NamedTuple):
    """A subject's scan, surveyed and ready to be sampled."""

    # This is the scan's image, of which only the header is in memory.
    series: Any
    frame: Frame
    model: BayesModel
    # These are the model's options, with those that a raw scan has supplied.
    options: Options
    # The job holds the voxels' data and the survey's plan.
    job: Job
    # This is the mean image at the lowest b-value, inside the mask and outside.
    unweighted: np.ndarray
    # This is the outlier map that was given or found, or the first of several.
    outlier_map: Path | None
    # The outlier map marks these measurements. The array broadcasts to the data's shape.
    exclude: np.ndarray | None


def nothing_to_fit(has_outlier_map: bool) -> ValueError:
    """Return the error for a scan in which no voxel can be fitted."""
    more = " Or the outlier map leaves too few measurements." if has_outlier_map else ""
    return ValueError(NO_SIGNAL + more)


def open_scan(paths: dict[str, Path]) -> Any:
    """Read the header of a scan, which may be stored in several files."""
    files = [image for image, *_ in scan_parts(paths)]
    return images.JoinedSeries(files) if len(files) > 1 else images.open_series(files[0])


def _read_part_tables(
    paths: dict[str, Path], series: Any, flags: Flags, negate_x: bool
) -> list[GradientTable]:
    """Read the gradient table of each file that the scan is stored in."""
    limits = flags.b0_threshold, flags.bvecs_tol
    return [
        read_gradients(bvals, bvecs, part.shape[3], *limits, part.affine, negate_x=negate_x)
        for part, (_, bvals, bvecs) in zip(images.parts_of(series), scan_parts(paths), strict=True)
    ]


def _join_tables(tables: list[GradientTable]) -> GradientTable:
    if len(tables) == 1:
        return tables[0]
    return quiet_gradient_table(
        np.concatenate([each.bvals for each in tables]),
        bvecs=np.concatenate([each.bvecs for each in tables]),
        b0_threshold=tables[0].b0_threshold,
        atol=ANY_LENGTH_TOLERANCE,  # Each table has been checked already.
    )


def read_table(paths: dict[str, Path], series: Any, flags: Flags) -> GradientTable:
    """Read the scan's whole gradient table, without converting it from FSL's convention."""
    return _join_tables(_read_part_tables(paths, series, flags, negate_x=False))


def read_provenance(subject: Subject) -> Provenance:
    """Read what the scan's sidecars and its pipeline's log say of its noise."""
    scan = subject.inputs["dwi"]
    sidecar = read_sidecars(subject.sidecars or [beside(scan, ".json")])
    return scanner_provenance(sidecar).joined(pipeline_provenance(scan))


def _voxel_sizes(series: Any) -> list[float]:
    """Return the voxel sizes, rounded so that an oblique affine does not make equal ones differ."""
    return [float(f"{size:.5g}") for size in voxel_sizes(series.affine)]


def _model(subject: Subject, request: Request, series: Any, frame: Frame) -> BayesModel:
    """Build the subject's model, from its gradient table and any map of σ or labels of runs."""
    paths, own = subject.inputs, {}
    tables = _read_part_tables(paths, series, request, frame.negates_x)
    if "sigma" in paths:
        own["sigma"] = read_placed(paths["sigma"], "sigma map", series)
    if "runs" in paths:
        own["runs"] = read_run_labels(paths["runs"], series.shape[3])
    elif request.run_lengths:
        own["runs"] = labels_of_lengths(request.run_lengths, series.shape[3])
    elif len(tables) > 1 and all(each.b0s_mask.any() for each in tables):
        # Each file counts as a run, since it may have its own gain, which its b=0 volumes show.
        own["runs"] = labels_of_lengths(tuple(len(each.bvals) for each in tables), series.shape[3])
    model = request.make_model(_join_tables(tables), _voxel_sizes(series), **own)
    model._agreed = subject.agreed
    return model


def _open_inputs(subject: Subject, request: Request) -> tuple[Any, Frame, BayesModel, np.ndarray]:
    """Return the scan's image, its presumed frame, the model and the mask, but read no volume.

    Without a mask file, the mask holds every voxel.
    """
    series = open_scan(subject.inputs)
    frame = presumed_frame(subject, series, request.bvec_frame, request.model["survey"])
    model = _model(subject, request, series, frame)
    given = (
        read_placed(subject.inputs["mask"], "mask", series) if "mask" in subject.inputs else None
    )
    mask = check_mask(given, series.shape[:3])
    if "sigma" in subject.inputs:
        check_sigma(model._options.known_sigma, mask)  # type: ignore[arg-type]
    return series, frame, model, mask


def _read_grad_dev(path: Path, series: Any, frame: Frame) -> np.ndarray:
    """Read the gradient deviations, and convert them from the bvec file's frame to the fit's."""
    values = images.read_on_grid(path, GRAD_DEV, series, GRAD_DEV_VOLUMES)
    # The true gradient is (I + L) g. If a flip F turns each g into F g, L must become F L F.
    flip = np.array([-1 if frame.negates_x else 1, 1, 1], np.int8)
    return values * np.outer(flip, flip).ravel()


def check_inputs(subject: Subject, request: Request) -> None:
    """Raise the errors that can be found without reading the series. Warnings wait for the fit."""
    paths = subject.inputs
    with findings_ignored():
        series, frame, *_ = _open_inputs(subject, request)
        if "outlier_map" in paths:
            check_outlier_map(paths["outlier_map"], series)
        if "grad_dev" in paths:
            if frame.decision.value == "scanner":
                raise ValueError(
                    f"--grad_dev acts on the directions of a bvec file, but {paths['bvecs']} is a "
                    f"four-column table in the scanner's frame, and nothing tells which frame "
                    f"{paths['grad_dev']} is in. Give the bval and bvec files that it was made "
                    f"for; mrinfo -export_grad_fsl writes FSL's."
                )
            images.open_on_grid(paths["grad_dev"], GRAD_DEV, series, GRAD_DEV_VOLUMES)
        for atlas in subject.atlases:
            check_files(atlas, paths["dwi"])
        if not subject.found_raw:
            for image, *_ in raw_files(subject):
                images.open_series(image)


def _read_values(
    subject: Subject, series: Any, table: Scheme, mask: np.ndarray
) -> tuple[Excerpt, np.ndarray, np.ndarray]:
    """Return the data that the fit needs, the mask, and the mean image at the lowest b-value.

    The data are those of the mask, and of a sample of voxels in which background is sought. If the
    mask is "auto", it is made here.
    """
    unweighted = np.zeros(mask.shape)
    volumes = images.read_and_average_b0(series, table, unweighted)
    if "mask" in subject.outputs:
        # The mask needs the b=0 image first. Reading the file twice avoids holding all of it.
        for _ in volumes:
            pass
        mask, volumes = auto_mask(unweighted), images.read_volumes(series)
    held = mask.copy()
    held.flat[searched_for_background(mask.size, table.n_given)] = True
    return Excerpt(volumes, table.n_given, held), mask, unweighted


def _read_eddy_maps(
    paths: dict[str, Path], series: Any, mask: np.ndarray
) -> tuple[list[Path], np.ndarray | None]:
    """Return the outlier maps that eddy left beside the scan's files, and what they mark.

    The marks are booleans (slices, volumes), or None if no map was found.
    """
    found, marks = [], []
    for part, (image, *_) in zip(images.parts_of(series), scan_parts(paths), strict=True):
        if path := find_outlier_map(image, part):
            found.append(path)
        marks.append(read_outlier_map(path, part, mask) if path else np.zeros(part.shape[2:], bool))
    return found, np.concatenate(marks, axis=-1) if found else None


def _with_frame_and_notes(job: Job, frame: Frame, notes: list[Finding]) -> Job:
    """Add to the job's plan the frame of the directions, and the notes from reading the files."""
    if frame.negates_x and frame.decision.source == "measured":
        notes = [*notes, finding("gradient_axes.frame", "ok", evidence=frame.decision.evidence)]
    decisions = {**job.plan, "bvec_frame": frame.decision}
    plan = replace(job.plan, decisions=decisions, findings=(*notes, *job.plan.findings))
    return replace(job, plan=plan)


def load_subject(subject: Subject, request: Request, **changes: Any) -> Loaded:
    """Read and survey a subject's scan. `changes` replace options of the request's model."""
    paths, notes = subject.inputs, []
    series, frame, model, mask = _open_inputs(subject, request)
    data, mask, unweighted = _read_values(subject, series, model._table, mask)
    if series.get_data_dtype().kind == "c":
        notes.append(finding("input.complex", "ok"))
    outlier_map = paths.get("outlier_map")
    exclude = read_outlier_map(outlier_map, series, mask) if outlier_map else None
    if not outlier_map and request.model["survey"] and request.model["outliers"]:
        found, exclude = _read_eddy_maps(paths, series, mask)
        notes += [finding("dropout.eddy", "ok", name=each.name) for each in found]
        outlier_map = found[0] if found else None

    provenance = read_provenance(subject)
    tensors, affine = model._table.for_signal(TENSORS), images.affine_in_mm(series)
    processed = Series(
        tensors, data, np.nan_to_num(unweighted, posinf=0), affine, provenance=provenance
    )
    measured = measure_raw_noise(subject, request, processed, mask)
    from_raw = options_from_raw(measured, subject, request) if measured else {}

    def survey(model: BayesModel, frame: Frame) -> tuple:
        # A model's options are its attributes, so this sets those that the raw scan decided.
        vars(model).update(from_raw, _provenance=provenance)
        grad_dev = _read_grad_dev(paths["grad_dev"], series, frame) if "grad_dev" in paths else None
        try:
            return model._survey(
                data, mask, exclude, grad_dev, tuple(_voxel_sizes(series)), **changes
            )
        except RefusalError as refusal:
            raise RefusalError(refusal.finding, subject.reader) from None

    options, (job, mirror_lead) = survey(model, frame)
    presumed, frame = frame, frame_by_fibres(frame, mirror_lead)
    if frame.negates_x != presumed.negates_x:
        # The fibres overruled the presumed frame, so the survey is repeated with x reversed. The
        # findings about the files have been announced already.
        with findings_ignored():
            model = _model(subject, request, series, frame)
            options, (job, _) = survey(model, frame)
    job = marked_as_measured(job, measured, from_raw) if measured else job
    if not len(job.scan.voxels):
        raise nothing_to_fit(outlier_map is not None)
    job = _with_frame_and_notes(job, frame, notes)
    return Loaded(series, frame, model, options, job, unweighted, outlier_map, exclude)
