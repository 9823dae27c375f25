"""Find out from a scan's JSON sidecar, and from QSIPrep's log, what was done to its noise."""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dipy_rician.findings.announce import announce, findings_ignored
from dipy_rician.findings.finding import finding
from dipy_rician.noise.provenance import Provenance
from dipy_rician.support.text_files import LARGEST_NUMBERS, read_json, read_text
from dipy_rician.workflows.files.images import NIFTI_SUFFIX

# If one of these fields of dcm2niix exceeds its value here, the scanner averaged or interpolated
# magnitudes. The noise then has a lower standard deviation than its floor implies.
AVERAGING_FIELDS = {
    "NumberOfAverages": 1,
    "Interpolation2D": 0,
    "Interpolation3D": 1,
    "NonlinearGradientCorrection": 0,
}
# These values of CoilCombinationMethod, reduced to lower-case letters, mean a sum of squares.
SUMS_OF_SQUARES = ("sumofsquares", "rootsumofsquares", "sos", "rsos", "rss")
LOG = "QSIPrep's log"


def beside(image: Path, extension: str) -> Path:
    """Return the path of the image with this extension in place of .nii or .nii.gz."""
    return image.with_name(NIFTI_SUFFIX.sub("", image.name) + extension)


def _warn_of_damage(cause: object) -> None:
    announce(finding("input.unreadable_metadata", "caution", reason=str(cause)))


def read_sidecars(paths: Iterable[Path]) -> dict[str, Any]:
    """Merge the fields of those JSON files that exist. A later file overrides an earlier one."""
    fields: dict[str, Any] = {}
    for path in paths:
        try:
            fields |= read_json(path) if path.is_file() else {}
        except OSError as error:
            _warn_of_damage(f"{path} cannot be read ({error.strerror}). Mend it.")
        except ValueError as error:
            _warn_of_damage(error)
    return fields


def _exceeds(value: Any, least: float) -> bool:
    """Tell whether a field is true or above `least`. Strings such as "true" and "2" count too."""
    text = str(value).strip().lower()
    try:
        return text in ("true", "yes") or float(text) > least
    except ValueError:
        return False


def scanner_provenance(sidecar: dict[str, Any]) -> Provenance:
    """Return what a sidecar says the scanner did. QSIPrep's sidecars repeat the raw scan's."""
    method = "".join(filter(str.isalpha, str(sidecar.get("CoilCombinationMethod")).lower()))
    averaging = [
        key for key, least in AVERAGING_FIELDS.items() if _exceeds(sidecar.get(key), least)
    ]
    is_denoised = _exceeds(sidecar.get("DeepLearning"), 0)
    return Provenance(
        coils="CoilCombinationMethod in the sidecar" if method in SUMS_OF_SQUARES else None,
        averaged=f"{' and '.join(averaging)} in the sidecar" if averaging else None,
        denoised="DeepLearning in the sidecar" if is_denoised else None,
    )


def made_by_qsiprep(scan: Path) -> bool:
    """Tell whether the scan lies in a dataset whose description names QSIPrep."""
    for folder in scan.absolute().parents[:4]:  # A scan lies no deeper than sub-*/ses-*/dwi.
        with findings_ignored():
            description = read_sidecars([folder / "dataset_description.json"])
        if description:
            makers = [description.get(key) for key in ("GeneratedBy", "PipelineDescription")]
            return "qsiprep" in str(makers).lower()
    return False


def _logged_settings(scan: Path, section: str, key: str) -> list[str]:
    """Return what each run of QSIPrep on this subject logged for the key, the latest first."""
    folders = (each for each in scan.absolute().parents[:3] if each.name.startswith("sub-"))
    logs = (path for each in folders for path in each.glob("log/*/qsiprep.toml"))
    values = []
    for path in sorted(logs, reverse=True):
        try:
            text = read_text(path, limit=LARGEST_NUMBERS)
            values.append(tomllib.loads(text).get(section, {}).get(key))
        except (OSError, tomllib.TOMLDecodeError, AttributeError, RecursionError):
            _warn_of_damage(f"{path} cannot be read as TOML. Mend it.")
        except ValueError as error:
            _warn_of_damage(error)
    return [value for value in values if isinstance(value, str)]


def logged_raw_dataset(scan: Path) -> Path | None:
    """Return the raw dataset that QSIPrep's log names, if that folder exists on this machine."""
    with findings_ignored():
        folders = map(Path, _logged_settings(scan, "execution", "bids_dir"))
    return next((each for each in folders if os.path.isdir(each) and each.is_absolute()), None)


def pipeline_provenance(scan: Path) -> Provenance:
    """Return what QSIPrep did to a scan, which is nothing if the scan is not QSIPrep's.

    QSIPrep always resamples. If it left no log, or its runs on this subject used different methods
    of denoising, the scan counts as perhaps denoised.
    """
    methods = {method.lower() for method in _logged_settings(scan, "workflow", "denoise_method")}
    if len(methods) != 1:
        named = "QSIPrep" if methods or made_by_qsiprep(scan) else None
        return Provenance(resampled=named, perhaps_denoised=named)
    return Provenance(
        resampled=LOG,
        denoised=None if methods == {"none"} else LOG,
        regressed=LOG if methods == {"patch2self"} else None,
    )
