"""Which files a run writes, and what goes into each."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.io.peaks import save_pam
from dipy.io.utils import nifti1_symmat
from dipy.reconst.dti import color_fa, lower_triangular

from dipy_rician.support.atomic import atomic_path
from dipy_rician.workflows.files import mrtrix
from dipy_rician.workflows.files.record_json import record
from dipy_rician.workflows.fitted_subject import KURTOSES, SCALARS, TENSORS, FittedSubject
from dipy_rician.workflows.messages import describe, logger
from dipy_rician.workflows.report.page import report
from dipy_rician.workflows.request import Request

Writer = Callable[[FittedSubject, Path], object]
STDS = tuple(f"{name}_std" for name in (*TENSORS, *SCALARS))
BOUNDS = tuple(f"{name}_{bound}" for name in SCALARS for bound in ("low", "high"))
NIFTI_SUFFIX = re.compile(r"\.nii(\.gz|\.bz2)?$", re.IGNORECASE)


def _image(values: Callable[[FittedSubject], np.ndarray], dtype: type = np.float32) -> Writer:
    def write(result: FittedSubject, path: Path) -> None:
        nib.Nifti1Image(values(result).astype(dtype), result.affine).to_filename(path)

    return write


def _attribute(name: str) -> Writer:
    return _image(lambda result: getattr(result.fit, name))


def _tensor(values: Callable[[FittedSubject], np.ndarray]) -> Writer:
    fsl_layout = _image(lambda result: values(result)[..., *np.triu_indices(3)])

    def write(result: FittedSubject, path: Path) -> None:
        if result.request.nifti_tensor:
            nifti1_symmat(lower_triangular(values(result)), result.affine).to_filename(path)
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


# In the order of writing: the quick and the essential first, and the record last.
WRITERS: dict[str, Writer] = {
    **dict.fromkeys(("tensor", "dt_tensor"), _tensor(lambda r: r.fit.quadratic_form)),
    "dk_tensor": _attribute("kt"),
    "prior": _prior,
    "fa": _image(lambda r: r.fa),
    **{name: _attribute(name) for name in ("md", "ad", "rd", "ga", "mode", "sigma", "dic")},
    **{name: _kurtosis(name) for name in KURTOSES},
    "rgb": _image(lambda r: 255 * color_fa(r.fa, r.fit.evecs), np.uint8),
    "evec": _attribute("evecs"),
    "eval": _attribute("evals"),
    "s0": _attribute("S0_hat"),
    "ess": _image(lambda r: r.fit.diagnostics.ess),
    "flags": _image(lambda r: r.flags, np.uint8),
    "boundaries": _attribute("boundaries"),
    "coefficients": _attribute("coefficients"),
    "diffusivity_sh": _attribute("diffusivity_sh"),
    "fit": lambda r, path: r.fit.save(path),
    "tensor_std": _tensor(lambda r: r.uncertainty["tensor_std"]),
    "dt_tensor_std": _tensor(lambda r: r.uncertainty["dt_tensor_std"]),
    "dk_tensor_std": _uncertainty("dk_tensor_std"),
    **{key: _uncertainty(key) for key in (*(f"{name}_std" for name in SCALARS), *BOUNDS)},
    "cone": _image(lambda r: r.cone),
    "shm": _attribute("shm_coeff"),
    "mrtrix_tensor": _image(lambda r: mrtrix.mrtrix_tensors(r.fit.quadratic_form, r.fsl_affine)),
    "mrtrix_dkt": _image(
        lambda r: mrtrix.mrtrix_kurtosis(r.fit.model_params[..., 12:], r.fsl_affine)
    ),
    "mrtrix_shm": _image(lambda r: mrtrix.mrtrix_harmonics(r.fit.shm_coeff, r.fsl_affine)),
    "pam": lambda r, path: save_pam(path, r.peaks),
    "peaks_dir": _image(lambda r: r.peaks.peak_dirs.reshape(*r.fit.shape, -1)),
    "peaks_values": _image(lambda r: r.peaks.peak_values),
    "peaks_indices": _image(lambda r: r.peaks.peak_indices, np.int32),
    "sphere": lambda r, path: np.savetxt(path, r.peaks.sphere.vertices),
    "qa": _image(lambda r: r.peaks.qa),
    "report": _text(report),
    "record": _text(record),
}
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
NOT_IMAGES = ("fit", "prior", "pam", "sphere", "report", "record")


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
    if request.prior.is_learned:
        keys.add("prior")
    if request.model["n_samples"] == 0 and (skipped := sorted(keys & {"cone", *BOUNDS})):
        logger.warning(f"--n_samples 0 keeps no draws, so not written: {', '.join(skipped)}.")
        keys.difference_update(skipped)
    return {key: _file_name(key, arguments) for key in WRITERS if key in keys}


def write_outputs(result: FittedSubject) -> None:
    """Each file whole or not at all. One that fails does not cost the others."""
    failures: dict[Path, Exception] = {}
    for key, path in result.subject.outputs.items():
        try:
            with atomic_path(path) as temporary:
                WRITERS[key](result, temporary)
            result.written.append(key)
        except Exception as error:
            failures[path] = error
    if failures:
        (path, cause), *others = failures.items()
        more = f" and {len(others)} more" if others else ""
        raise RuntimeError(
            f"Wrote {len(result.written)} outputs, but not {path}{more}: {describe(cause)}"
        ) from cause
