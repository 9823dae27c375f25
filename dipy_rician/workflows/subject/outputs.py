"""The files that a run can write: each one's name, help and content."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.io.utils import nifti1_symmat
from dipy.reconst.dti import color_fa

from dipy_rician.regions.table import COLUMNS
from dipy_rician.signals.peaks import NO_PEAK
from dipy_rician.signals.tensor_draws import QUICK_NAMES
from dipy_rician.workflows.files import mrtrix
from dipy_rician.workflows.files.images import write_image
from dipy_rician.workflows.files.pam import write_pam
from dipy_rician.workflows.files.tsv import write_tsv
from dipy_rician.workflows.subject.fitted import FittedSubject
from dipy_rician.workflows.subject.record import record
from dipy_rician.workflows.subject.report.page import report
from dipy_rician.workflows.subject.sidecars import sidecar
from dipy_rician.workflows.subject.summaries import SCALARS

Writer = Callable[[FittedSubject, Path], object]
Values = Callable[[FittedSubject], np.ndarray]
TENSOR, KURTOSIS = "tensor", "kurtosis"
BOUNDS, UNSHRUNK = ("low", "high"), ("unshrunk", "unshrunk_std")
ENDINGS = (*BOUNDS, *UNSHRUNK)
FSL_ORDER = [0, 1, 3, 2, 4, 5]  # of a lower triangle


class Output(NamedTuple):
    name: str | None  # by default; None if it follows from that of its map
    help: str
    write: Writer
    only: str = ""  # the signal model whose command alone has it


def _image(values: Values, dtype: type = np.float32, outside: int = 0) -> Writer:
    """Of a row for each fitted voxel."""
    return _whole_image(lambda result: result.on_grid(values(result), dtype, outside))


def _whole_image(values: Values) -> Writer:
    return lambda result, path: write_image(
        nib.Nifti1Image(values(result), result.affine), result.header, path
    )


def _attribute(name: str) -> Writer:
    return _image(lambda result: getattr(result.voxels, name))


def _tensor(triangles: Values) -> Writer:
    """Of lower triangles. As in DIPY's command, only FSL's layout is rounded to float32."""
    fsl_layout = _image(lambda result: triangles(result)[:, FSL_ORDER])

    def write(result: FittedSubject, path: Path) -> None:
        if result.request.nifti_tensor:
            rows = triangles(result)
            image = nifti1_symmat(result.on_grid(rows, rows.dtype), result.affine)
            write_image(image, result.header, path)
        else:
            fsl_layout(result, path)

    return write


def _text(content: Callable[[FittedSubject], str]) -> Writer:
    # A file name need not be valid Unicode.
    return lambda result, path: path.write_text(content(result), "utf-8", "backslashreplace")


def json_text(content: dict) -> str:
    return json.dumps(content, indent=2, default=str) + "\n"


def _json(content: Callable[[FittedSubject], dict]) -> Writer:
    return _text(lambda result: json_text(content(result)))


def split_key(key: str) -> tuple[str, str]:
    """As ("fa", "unshrunk_std"). The ending is empty for a map itself."""
    metric, *ending = re.split("_(?=unshrunk|std|low|high)", key, maxsplit=1)
    return metric, "".join(ending)


def _sidecar(key: str) -> Output:
    metric, ending = split_key(key)
    return Output(None, "", _json(lambda r: sidecar(r, metric, ending, OUTPUTS[metric].help)))


def _uncertainty(key: str) -> Writer:
    return _image(lambda result: result.uncertainty[key])


def _prior(result: FittedSubject, path: Path) -> None:
    assert result.fit.prior is not None
    result.fit.prior.save(path)


def _map(name: str, help: str, only: str = "") -> dict[str, Output]:
    """A map that is an attribute of the fit."""
    return {name: Output(f"{name}.nii.gz", help, _attribute(name), only)}


def _scalar(name: str) -> dict[str, Output]:
    """A map, and those of its uncertainty."""
    only, label = "" if name in QUICK_NAMES else KURTOSIS, name.upper()
    spread = f"The standard deviation of {label}: unless given, out_{name} with _std added."
    return {
        name: Output(f"{name}.nii.gz", f"{SCALARS[name]}.", _image(lambda r: r.scalar(name)), only),
        f"{name}_std": Output(None, spread, _uncertainty(f"{name}_std"), only),
        **{f"{name}_{end}": Output(None, "", _uncertainty(f"{name}_{end}")) for end in ENDINGS},
    }


def _tensors(key: str, name: str, help: str, only: str) -> dict[str, Output]:
    """The diffusion tensors, and their standard deviations."""
    spread = f"Their standard deviations: unless given, out_{key} with _std added."
    return {
        key: Output(name, help, _tensor(lambda r: r.voxels.lower_triangular()), only),
        f"{key}_std": Output(None, spread, _tensor(lambda r: r.uncertainty["tensor_std"]), only),
    }


# In the order of starting: the essential first. Each that has help has the flag --out_<key>.
OUTPUTS: dict[str, Output] = {
    **_tensors(
        "tensor", "tensors.nii.gz", "The tensors; above order 2, their projection on it.", TENSOR
    ),
    **_tensors(
        "dt_tensor", "dti_tensors.nii.gz", "The diffusion tensors, in FSL's layout.", KURTOSIS
    ),
    "dk_tensor": Output(
        "dki_tensors.nii.gz", "The kurtosis tensors, in DIPY's order.", _attribute("kt"), KURTOSIS
    ),
    "dk_tensor_std": Output(
        None,
        "Standard deviations of the kurtosis tensors: unless given, out_dk_tensor with _std added.",
        _uncertainty("kt_std"),
        KURTOSIS,
    ),
    "prior": Output(
        "prior.json", "The prior that was used, unless it is weak or flat, for --prior.", _prior
    ),
    "pam": Output(
        "peaks.pam5",
        "Peaks and the ODF, for dipy_track.",
        lambda r, path: write_pam(path, r.peaks, r.fitted),
    ),
    **{key: output for name in SCALARS for key, output in _scalar(name).items()},
    "regions": Output(
        "regions.tsv",
        "The means over the regions of the labels.",
        lambda r, path: write_tsv(path, [COLUMNS, *(list(row.values()) for row in r.regions)]),
    ),
    **_map("ga", "Geodesic anisotropy."),
    **_map("mode", "The tensor's mode."),
    **_map("sigma", "The noise's standard deviation."),
    **_map("dic", "The deviance information criterion."),
    "rgb": Output(
        "rgb.nii.gz",
        "Colour FA.",
        _image(lambda r: 255 * color_fa(r.scalar("fa"), r.voxels.evecs), np.uint8),
    ),
    "evec": Output("evecs.nii.gz", "Eigenvectors.", _attribute("evecs")),
    "eval": Output("evals.nii.gz", "Eigenvalues.", _attribute("evals")),
    "s0": Output("s0.nii.gz", "The signal at b=0.", _attribute("S0_hat")),
    "cone": Output(
        "cone.nii.gz",
        "The angle in degrees that holds the main direction with probability 0.9.",
        _uncertainty("cone"),
    ),
    "ess": Output(
        "ess.nii.gz", "Effective sample size.", _image(lambda r: r.voxels.diagnostics.ess)
    ),
    "flags": Output(
        "flags.nii.gz",
        "The sum of 1 (not converged), 2 (noise-limited), 4 (not positive), 8 (not fitted) and 16 "
        "(the data call for a negative kurtosis).",
        _whole_image(lambda r: r.flags),
    ),
    "mask": Output(
        "mask.nii.gz",
        "The mask, if it was auto.",
        _whole_image(lambda r: r.fit.mask.astype(np.uint8)),
    ),
    "outlier_counts": Output(
        "outlier_counts.nii.gz",
        "How many of each voxel's measurements were left out, with outliers or outlier_map.",
        _image(lambda r: r.left_out.by_voxel, np.int16),
    ),
    "outlier_table": Output(
        "outlier_table.tsv",
        "The share of each slice that was left out of each volume.",
        lambda r, path: write_tsv(path, r.left_out.rows()),
    ),
    **_map("boundaries", "The borders that edge regularization found.", TENSOR),
    **_map("coefficients", "The distinct entries of the tensor, above order 2.", TENSOR),
    **_map("diffusivity_sh", "Spherical harmonics of the diffusivity, above order 2.", TENSOR),
    "shm": Output(
        "shm.nii.gz",
        "Spherical harmonics of the ODF, above order 2.",
        _attribute("shm_coeff"),
        TENSOR,
    ),
    "fit": Output("fit.h5", "The whole fit.", lambda r, path: r.fit.save(path)),
    "mrtrix_tensor": Output(
        "mrtrix_tensors.nii.gz",
        "The tensors for MRtrix.",
        _image(lambda r: mrtrix.mrtrix_tensors(r.voxels.quadratic_form, r.fsl_affine)),
    ),
    "mrtrix_dkt": Output(
        "mrtrix_dkt.nii.gz",
        "The kurtosis tensors for MRtrix, as dwi2tensor -dkt writes them.",
        _image(lambda r: mrtrix.mrtrix_kurtosis(r.voxels.model_params[:, 12:], r.fsl_affine)),
        KURTOSIS,
    ),
    "mrtrix_shm": Output(
        "mrtrix_shm.nii.gz",
        "The ODF for MRtrix.",
        _image(lambda r: mrtrix.mrtrix_harmonics(r.voxels.shm_coeff, r.fsl_affine)),
    ),
    "peaks_dir": Output(
        "peaks_dirs.nii.gz",
        "The peaks' directions.",
        _image(lambda r: r.peaks.peak_dirs.reshape(*r.voxels.shape, -1)),
    ),
    "peaks_values": Output(
        "peaks_values.nii.gz", "The peaks' values.", _image(lambda r: r.peaks.peak_values)
    ),
    "peaks_indices": Output(
        "peaks_indices.nii.gz",
        "The peaks' vertices on the sphere.",
        _image(lambda r: r.peaks.peak_indices, np.int32, NO_PEAK),
    ),
    "sphere": Output(
        "sphere.txt",
        "The vertices of that sphere.",
        lambda r, path: np.savetxt(path, r.peaks.sphere.vertices),
    ),
    "qa": Output(
        "qa.nii.gz", "The peaks' quantitative anisotropy.", _image(lambda r: r.peaks.qa), TENSOR
    ),
    "report": Output("report.html", "The report.", _text(report)),
    "record": Output("record.json", "Versions, options, seed and the verdict.", _json(record)),
}
OUTPUTS |= {f"{key}_sidecar": _sidecar(key) for key in OUTPUTS}
