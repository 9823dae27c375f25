"""What was done to a scan, by its sidecar and by QSIPrep's log."""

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

# The fields of dcm2niix that mean less scatter than the floor implies, if they exceed this value.
NARROWING_FIELDS = {
    "NumberOfAverages": 1,
    "Interpolation2D": 0,
    "Interpolation3D": 1,
    "NonlinearGradientCorrection": 0,
}
SUMS_OF_SQUARES = ("sumofsquares", "rootsumofsquares", "sos", "rsos", "rss")
LOG = "QSIPrep's log"


def beside(image: Path, extension: str) -> Path:
    """Return the file that has the image's name, but for this extension."""
    return image.with_name(NIFTI_SUFFIX.sub("", image.name) + extension)


def _warn_of_damage(cause: object) -> None:
    announce(finding("input.unreadable_metadata", "caution", reason=str(cause)))


def read_sidecars(paths: Iterable[Path]) -> dict[str, Any]:
    """Merge the fields of those files that exist. A later file overrides an earlier one."""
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
    """Take a field as people type it, so that true, "true" and "2" count too."""
    text = str(value).strip().lower()
    try:
        return text in ("true", "yes") or float(text) > least
    except ValueError:
        return False


def of_the_scanner(sidecar: dict[str, Any]) -> Provenance:
    """Read the fields of a sidecar. QSIPrep's repeats those of the raw scan."""
    method = "".join(filter(str.isalpha, str(sidecar.get("CoilCombinationMethod")).lower()))
    narrowing = [
        key for key, least in NARROWING_FIELDS.items() if _exceeds(sidecar.get(key), least)
    ]
    return Provenance(
        coils="CoilCombinationMethod in the sidecar" if method in SUMS_OF_SQUARES else None,
        averaged=f"{' and '.join(narrowing)} in the sidecar" if narrowing else None,
        denoised="DeepLearning in the sidecar"
        if _exceeds(sidecar.get("DeepLearning"), 0)
        else None,
    )


def made_by_qsiprep(scan: Path) -> bool:
    """Tell whether the scan lies in a dataset whose description names QSIPrep."""
    for folder in scan.absolute().parents[:4]:  # It lies in sub-*/ses-*/dwi at most.
        with findings_ignored():
            description = read_sidecars([folder / "dataset_description.json"])
        if description:
            makers = [description.get(key) for key in ("GeneratedBy", "PipelineDescription")]
            return "qsiprep" in str(makers).lower()
    return False


def _settings(scan: Path, section: str, key: str) -> list[str]:
    """Return what each run of QSIPrep on this subject logged for the key, the latest first."""
    folders = (each for each in scan.absolute().parents[:3] if each.name.startswith("sub-"))
    values = []
    for path in sorted(
        (p for each in folders for p in each.glob("log/*/qsiprep.toml")), reverse=True
    ):
        try:
            text = read_text(path, limit=LARGEST_NUMBERS)
            values.append(tomllib.loads(text).get(section, {}).get(key))
        except (OSError, tomllib.TOMLDecodeError, AttributeError, RecursionError):
            _warn_of_damage(f"{path} cannot be read as TOML. Mend it.")
        except ValueError as error:
            _warn_of_damage(error)
    return [value for value in values if isinstance(value, str)]


def logged_raw_dataset(scan: Path) -> Path | None:
    """Return the dataset that QSIPrep read, if it is still there. A container's path is not."""
    with findings_ignored():
        folders = map(Path, _settings(scan, "execution", "bids_dir"))
    return next((each for each in folders if os.path.isdir(each) and each.is_absolute()), None)


def of_the_pipeline(scan: Path) -> Provenance:
    """Read what QSIPrep did. If its runs differed, that is not known of any one scan."""
    methods = {method.lower() for method in _settings(scan, "workflow", "denoise_method")}
    if len(methods) != 1:
        named = "QSIPrep" if methods or made_by_qsiprep(scan) else None
        return Provenance(resampled=named, perhaps_denoised=named)
    return Provenance(
        resampled=LOG,
        denoised=None if methods == {"none"} else LOG,
        regressed=LOG if methods == {"patch2self"} else None,
    )
