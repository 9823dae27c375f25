"""From a subject's files to a surveyed scan."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.affines import voxel_sizes

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.findings.finding import RefusalError, finding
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
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.atlas import Atlas, read_atlas
from dipy_rician.workflows.files.bvals_bvecs import quiet_gradient_table, read_gradients
from dipy_rician.workflows.files.outlier_map import (
    check_outlier_map,
    find_outlier_map,
    read_outlier_map,
)
from dipy_rician.workflows.files.placing import read_placed
from dipy_rician.workflows.files.provenance import (
    beside,
    of_the_pipeline,
    of_the_scanner,
    read_sidecars,
)
from dipy_rician.workflows.files.runs import labels_of_lengths, read_run_labels
from dipy_rician.workflows.options.flags import Flags
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.auto_mask import auto_mask
from dipy_rician.workflows.subject.frame import Frame, frame_by_fibres, presumed_frame
from dipy_rician.workflows.subject.paths import Subject, scan_parts
from dipy_rician.workflows.subject.raw_runs import (
    crediting,
    measure_raw_noise,
    open_options,
    raw_files,
)

NO_SIGNAL = "No voxel of the mask has signal to fit. Check that the mask covers the image."
GRAD_DEV = "map of gradient deviations"


class Loaded(NamedTuple):
    """A subject's scan, surveyed and ready to be sampled."""

    series: Any  # The image, of which only the header is held.
    frame: Frame
    model: BayesModel
    options: Options
    job: Job
    unweighted: np.ndarray  # The mean image at the lowest b-value, inside the mask and outside.
    outlier_map: Path | None
    exclude: np.ndarray | None  # The marks of that map.


def nothing_to_fit(has_outlier_map: bool) -> ValueError:
    more = " Or the outlier map leaves too few measurements." if has_outlier_map else ""
    return ValueError(NO_SIGNAL + more)


def open_scan(paths: dict[str, Path]) -> Any:
    """Read the header of a scan, which may be stored in several files."""
    files = [image for image, *_ in scan_parts(paths)]
    return images.JoinedSeries(files) if files[1:] else images.open_series(files[0])


def _tables(
    paths: dict[str, Path], series: Any, flags: Flags, negate_x: bool
) -> list[GradientTable]:
    limits = flags.b0_threshold, flags.bvecs_tol
    return [
        read_gradients(bvals, bvecs, part.shape[3], *limits, part.affine, negate_x=negate_x)
        for part, (_, bvals, bvecs) in zip(images.parts_of(series), scan_parts(paths), strict=True)
    ]


def _joined(tables: list[GradientTable]) -> GradientTable:
    if not tables[1:]:
        return tables[0]
    return quiet_gradient_table(
        np.concatenate([each.bvals for each in tables]),
        bvecs=np.concatenate([each.bvecs for each in tables]),
        b0_threshold=tables[0].b0_threshold,
        atol=1,  # Each table has been checked, and a trace image has no direction.
    )


def read_table(paths: dict[str, Path], series: Any, flags: Flags) -> GradientTable:
    return _joined(_tables(paths, series, flags, negate_x=False))


def read_provenance(subject: Subject) -> Provenance:
    """Read what the scan's sidecars and its pipeline's log say of its noise."""
    scan = subject.inputs["dwi"]
    sidecar = read_sidecars(subject.sidecars or [beside(scan, ".json")])
    return of_the_scanner(sidecar).joined(of_the_pipeline(scan))


def _sizes(series: Any) -> list[float]:
    """Return the voxel sizes, rounded so that an oblique affine does not make equal ones differ."""
    return [float(f"{size:.5g}") for size in voxel_sizes(series.affine)]


def _model(subject: Subject, request: Request, series: Any, frame: Frame) -> BayesModel:
    paths, own = subject.inputs, {}
    tables = _tables(paths, series, request, frame.negates_x)
    if "sigma" in paths:
        own["sigma"] = read_placed(paths["sigma"], "sigma map", series)
    if "runs" in paths:
        own["runs"] = read_run_labels(paths["runs"], series.shape[3])
    elif request.run_lengths:
        own["runs"] = labels_of_lengths(request.run_lengths, series.shape[3])
    elif tables[1:] and all(each.b0s_mask.any() for each in tables):
        # Each file may have its own gain, which its own b=0 volumes show.
        own["runs"] = labels_of_lengths(tuple(len(each.bvals) for each in tables), series.shape[3])
    model = request.make_model(_joined(tables), _sizes(series), **own)
    model._agreed = subject.agreed
    return model


def _open(subject: Subject, request: Request) -> tuple[Any, Frame, BayesModel, np.ndarray]:
    """Read all but the series' values. Without a file for it, the mask holds every voxel."""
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
    """Turn the deviations from the frame of the bvec file into that of the fitted table."""
    values = images.read_on_grid(path, GRAD_DEV, series, 9)
    # Directions Fg go with the matrix F L F, and I + L becomes I + F L F alike.
    flip = np.array([-1 if frame.negates_x else 1, 1, 1], np.int8)
    return values * np.outer(flip, flip).ravel()


def subject_atlas(subject: Subject, series: Any, mask: np.ndarray) -> Atlas | None:
    if "labels" not in subject.inputs:
        return None
    return read_atlas(subject.inputs["labels"], subject.inputs.get("label_names"), series, mask)


def check_inputs(subject: Subject, request: Request) -> None:
    """Raise the errors that can be found without reading the series. Warnings wait for the fit."""
    paths = subject.inputs
    with findings_ignored():
        series, frame, _, mask = _open(subject, request)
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
            images.open_on_grid(paths["grad_dev"], GRAD_DEV, series, 9)
        subject_atlas(subject, series, mask)
        for image, *_ in [] if subject.found_raw else raw_files(subject):
            images.open_series(image)


def _read_values(
    subject: Subject, series: Any, table: Scheme, mask: np.ndarray
) -> tuple[Excerpt, np.ndarray, np.ndarray]:
    """Return the voxels that a fit reads, the mask, and the mean image at the lowest b-value."""
    unweighted = np.zeros(mask.shape)
    volumes = images.adding_unweighted(series, table, unweighted)
    if "mask" in subject.outputs:
        for _ in volumes:  # The file is read twice, so that it is never held whole.
            pass
        mask, volumes = auto_mask(unweighted), images.read_volumes(series)
    held = mask.copy()
    held.flat[searched_for_background(mask.size, table.n_given)] = True
    return Excerpt(volumes, table.n_given, held), mask, unweighted


def _eddys_marks(
    paths: dict[str, Path], series: Any, mask: np.ndarray
) -> tuple[list[Path], np.ndarray | None]:
    """Return the outlier maps beside the scan's files, and their marks if there are any."""
    found, marks = [], []
    for part, (image, *_) in zip(images.parts_of(series), scan_parts(paths), strict=True):
        if path := find_outlier_map(image, part):
            found.append(path)
        marks.append(read_outlier_map(path, part, mask) if path else np.zeros(part.shape[2:], bool))
    return found, np.concatenate(marks, axis=-1) if found else None


def load_subject(subject: Subject, request: Request, **changes: Any) -> Loaded:
    """Read and survey a subject's scan. `changes` replace options of the request's model."""
    paths, notes = subject.inputs, []
    series, frame, model, mask = _open(subject, request)
    data, mask, unweighted = _read_values(subject, series, model._table, mask)
    if series.get_data_dtype().kind == "c":
        notes.append(finding("input.complex", "ok"))
    outlier_map = paths.get("outlier_map")
    exclude = read_outlier_map(outlier_map, series, mask) if outlier_map else None
    if not outlier_map and request.model["survey"] and request.model["outliers"]:
        found, exclude = _eddys_marks(paths, series, mask)
        notes += [finding("dropout.eddy", "ok", name=each.name) for each in found]
        outlier_map = found[0] if found else None

    told = read_provenance(subject)
    tensors, affine = model._table.for_signal(TENSORS), images.affine_in_mm(series)
    processed = Series(tensors, data, np.nan_to_num(unweighted, posinf=0), affine, provenance=told)
    measured = measure_raw_noise(subject, request, processed, mask)
    from_raw = open_options(measured, subject, request) if measured else {}

    def survey(model: BayesModel, frame: Frame) -> tuple:
        vars(model).update(from_raw, _provenance=told)
        grad_dev = _read_grad_dev(paths["grad_dev"], series, frame) if "grad_dev" in paths else None
        try:
            return model._survey(data, mask, exclude, grad_dev, tuple(_sizes(series)), **changes)
        except RefusalError as refusal:
            raise RefusalError(refusal.finding, subject.reader) from None

    options, (job, mirror_lead) = survey(model, frame)
    presumed, frame = frame, frame_by_fibres(frame, mirror_lead)
    if frame.negates_x != presumed.negates_x:
        with findings_ignored():  # They have been given.
            options, (job, _) = survey(model := _model(subject, request, series, frame), frame)
    job = crediting(job, measured, from_raw) if measured else job
    if not len(job.scan.voxels):
        raise nothing_to_fit(outlier_map is not None)
    if frame.negates_x and frame.decision.source == "measured":
        notes.append(finding("gradient_axes.frame", "ok", evidence=frame.decision.evidence))
    decisions = {**job.plan, "bvec_frame": frame.decision}
    plan = replace(job.plan, decisions=decisions, findings=(*notes, *job.plan.findings))
    job = replace(job, plan=plan)
    return Loaded(series, frame, model, options, job, unweighted, outlier_map, exclude)
