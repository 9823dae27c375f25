"""Which files a run writes, and what goes into each."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.io.utils import nifti1_symmat
from dipy.reconst.dti import color_fa

from dipy_rician.sampling.engines import thread_pool
from dipy_rician.signals.peaks import NO_PEAK
from dipy_rician.support.atomic import atomic_path
from dipy_rician.workflows.files import mrtrix
from dipy_rician.workflows.files.images import NIFTI_SUFFIX, write_image
from dipy_rician.workflows.files.pam import write_pam
from dipy_rician.workflows.files.record_json import record
from dipy_rician.workflows.fitted_subject import FittedSubject
from dipy_rician.workflows.left_out import as_tsv
from dipy_rician.workflows.messages import describe, logger
from dipy_rician.workflows.report.page import report
from dipy_rician.workflows.request import Request
from dipy_rician.workflows.uncertainty import KURTOSES, SCALARS

Writer = Callable[[FittedSubject, Path], object]
Values = Callable[[FittedSubject], np.ndarray]
TENSORS = ("tensor", "dt_tensor", "dk_tensor")
FSL_ORDER = [0, 1, 3, 2, 4, 5]  # of a lower triangle
STDS = tuple(f"{name}_std" for name in (*TENSORS, *SCALARS))
BOUNDS = tuple(f"{name}_{bound}" for name in SCALARS for bound in ("low", "high"))


def _image(values: Values, dtype: type = np.float32, outside: int = 0) -> Writer:
    """Of a row for each fitted voxel."""
    return _whole_image(lambda result: result.on_grid(values(result), dtype, outside))


def _whole_image(values: Values) -> Writer:
    return lambda result, path: write_image(nib.Nifti1Image(values(result), result.affine), path)


def _attribute(name: str) -> Writer:
    return _image(lambda result: getattr(result.voxels, name))


def _tensor(triangles: Values) -> Writer:
    """Of lower triangles. As in DIPY's command, only FSL's layout is rounded to float32."""
    fsl_layout = _image(lambda result: triangles(result)[:, FSL_ORDER])

    def write(result: FittedSubject, path: Path) -> None:
        if result.request.nifti_tensor:
            rows = triangles(result)
            write_image(nifti1_symmat(result.on_grid(rows, rows.dtype), result.affine), path)
        else:
            fsl_layout(result, path)

    return write


def _text(content: Callable[[FittedSubject], str]) -> Writer:
    # A file name need not be valid Unicode.
    return lambda result, path: path.write_text(content(result), "utf-8", "backslashreplace")


def _uncertainty(key: str) -> Writer:
    return _image(lambda result: result.uncertainty[key])


def _kurtosis(name: str) -> Writer:
    return _image(lambda result: result.kurtoses[name])


def _prior(result: FittedSubject, path: Path) -> None:
    assert result.fit.prior is not None
    result.fit.prior.save(path)


# In the order of starting: the essential first, then the slow.
WRITERS: dict[str, Writer] = {
    **dict.fromkeys(("tensor", "dt_tensor"), _tensor(lambda r: r.voxels.lower_triangular())),
    "dk_tensor": _attribute("kt"),
    "prior": _prior,
    "fa": _image(lambda r: r.fa),
    **{name: _attribute(name) for name in ("md", "ad", "rd", "ga", "mode", "sigma", "dic")},
    **{name: _kurtosis(name) for name in KURTOSES},
    "pam": lambda r, path: write_pam(path, r.peaks, r.fitted),
    "rgb": _image(lambda r: 255 * color_fa(r.fa, r.voxels.evecs), np.uint8),
    "evec": _attribute("evecs"),
    "eval": _attribute("evals"),
    "s0": _attribute("S0_hat"),
    "ess": _image(lambda r: r.voxels.diagnostics.ess),
    "flags": _whole_image(lambda r: r.flags),
    "outlier_counts": _image(lambda r: r.left_out.by_voxel, np.int16),
    "outlier_table": _text(lambda r: as_tsv(r.left_out)),
    "boundaries": _attribute("boundaries"),
    "coefficients": _attribute("coefficients"),
    "diffusivity_sh": _attribute("diffusivity_sh"),
    "fit": lambda r, path: r.fit.save(path),
    **dict.fromkeys(
        ("tensor_std", "dt_tensor_std"), _tensor(lambda r: r.uncertainty["tensor_std"])
    ),
    "dk_tensor_std": _uncertainty("kt_std"),
    **{key: _uncertainty(key) for key in (*(f"{name}_std" for name in SCALARS), *BOUNDS, "cone")},
    "shm": _attribute("shm_coeff"),
    "mrtrix_tensor": _image(lambda r: mrtrix.mrtrix_tensors(r.voxels.quadratic_form, r.fsl_affine)),
    "mrtrix_dkt": _image(
        lambda r: mrtrix.mrtrix_kurtosis(r.voxels.model_params[:, 12:], r.fsl_affine)
    ),
    "mrtrix_shm": _image(lambda r: mrtrix.mrtrix_harmonics(r.voxels.shm_coeff, r.fsl_affine)),
    "peaks_dir": _image(lambda r: r.peaks.peak_dirs.reshape(*r.voxels.shape, -1)),
    "peaks_values": _image(lambda r: r.peaks.peak_values),
    "peaks_indices": _image(lambda r: r.peaks.peak_indices, np.int32, NO_PEAK),
    "sphere": lambda r, path: np.savetxt(path, r.peaks.sphere.vertices),
    "qa": _image(lambda r: r.peaks.qa),
    "report": _text(report),
    "record": _text(record),
}
# These tell which of the others were written, so each waits for all before it.
LAST = ("report", "record")
# Of these a command has those that it has an --out_ flag for.
DEFAULT_METRICS = (
    *(*TENSORS, *SCALARS, "ga", "mode", "rgb", "evec", "eval", "s0"),
    *("sigma", "cone", "ess", "flags", "dic"),
)
HIGH_ORDER_METRICS = ("shm", "diffusivity_sh", "coefficients")
METRICS = (*DEFAULT_METRICS, *STDS, *HIGH_ORDER_METRICS, "boundaries")
ON_REQUEST = {
    "extract_pam_values": ("peaks_dir", "peaks_values", "peaks_indices", "sphere", "qa"),
    "mrtrix": ("mrtrix_tensor", "mrtrix_dkt", "mrtrix_shm"),
    "save_fit": ("fit",),
}
NOT_IMAGES = ("fit", "prior", "pam", "sphere", "outlier_table", "report", "record")


def _offered(keys: Iterable[str], arguments: dict[str, Any]) -> list[str]:
    return [key for key in keys if f"out_{key}" in arguments]


def _chosen_metrics(arguments: dict[str, Any], request: Request) -> set[str]:
    asked, known = arguments["save_metrics"], _offered(METRICS, arguments)
    asked = [asked] if isinstance(asked, str) else asked or []
    if "dt_tensor" in known:  # which the help of dipy_fit_dki calls tensor
        asked = ["dt_tensor" if name == "tensor" else name for name in asked]
    if unknown := [name for name in asked if name not in known]:
        raise ValueError(f"--save_metrics has no {unknown[0]!r}. It takes {', '.join(known)}.")
    has_edges = getattr(request.model["regularization"], "kind", None) == "edge"
    if "boundaries" in asked and not has_edges:
        raise ValueError("The map of boundaries needs --regularization edge.")
    chosen = set(asked) or {
        *_offered(DEFAULT_METRICS, arguments),
        *(HIGH_ORDER_METRICS if request.model.get("order", 2) > 2 else ()),
        *(("boundaries",) if has_edges else ()),
    }
    companions = STDS + (BOUNDS if request.interval else ())
    return chosen | {key for key in companions if key.rpartition("_")[0] in chosen}


def _file_name(key: str, arguments: dict[str, Any]) -> str:
    name = str(arguments.get(f"out_{key}") or "")
    if not name and key in STDS + BOUNDS:
        metric, _, ending = key.rpartition("_")
        return NIFTI_SUFFIX.sub(rf"_{ending}\g<0>", _file_name(metric, arguments))
    if not name:
        raise ValueError(f"--out_{key} needs the name of a file.")
    if key == "pam" and not name.lower().endswith(".pam5"):
        raise ValueError(f"--out_pam must end in .pam5, but it is {name}.")
    if key in NOT_IMAGES or NIFTI_SUFFIX.search(name):
        return name
    if Path(name).suffix:
        raise ValueError(f"--out_{key} must end in .nii or .nii.gz, but it is {name}.")
    return f"{name}.nii"


def output_names(arguments: dict[str, Any], request: Request) -> dict[str, str]:
    """The files to write, from the arguments of the workflow's ``run``."""
    keys = _chosen_metrics(arguments, request) | {"pam", "report", "record"}
    for flag, own in ON_REQUEST.items():
        if arguments[flag]:
            keys.update(_offered(own, arguments))
    if request.leaves_out:
        keys.update(("outlier_counts", "outlier_table"))
    if request.prior.is_learned:
        keys.add("prior")
    if request.model["n_samples"] == 0 and (skipped := sorted(keys & {"cone", *BOUNDS})):
        logger.warning(f"--n_samples 0 keeps no draws, so not written: {', '.join(skipped)}.")
        keys.difference_update(skipped)
    return {key: _file_name(key, arguments) for key in WRITERS if key in keys}


def write_outputs(result: FittedSubject) -> None:
    """Each file whole or not at all. One that fails does not cost the others."""
    outputs = result.subject.outputs

    def attempt(key: str) -> Exception | None:
        try:
            with atomic_path(outputs[key]) as temporary:
                WRITERS[key](result, temporary)
        except Exception as error:
            return error
        return None

    failures: dict[Path, Exception] = {}
    independent = [key for key in outputs if key not in LAST]
    with thread_pool(result.n_threads) as (pool, _):
        errors = itertools.chain(pool.map(attempt, independent), map(attempt, LAST))
        for key, error in zip([*independent, *LAST], errors, strict=True):
            if error is None:
                result.written.append(key)
            else:
                failures[outputs[key]] = error
    if failures:
        (path, cause), *others = failures.items()
        more = f" and {len(others)} more" if others else ""
        raise RuntimeError(
            f"Wrote {len(result.written)} outputs, but not {path}{more}: {describe(cause)}"
        ) from cause
