"""The output folder as a BIDS derivative, with maps named as QSIRecon names them."""

import importlib.metadata
import json
import re
from pathlib import Path

from dipy_rician.support.atomic import atomic_path
from dipy_rician.workflows.bids.source import (
    DESCRIPTION,
    Source,
    entities,
    pipeline_of,
    read_description,
)
from dipy_rician.workflows.files.images import NIFTI_SUFFIX
from dipy_rician.workflows.subject.outputs import split_key

NAME, BIDS_VERSION = "dipy_rician", "1.10.0"
PRIORS, PLANS, LAYOUT = "priors", "plans", "layout_config.json"
# PyBIDS reads these from that file. Without the entity, it would give all maps one sidecar.
ENTITIES = {"name": NAME, "entities": [{"name": "param", "pattern": "_param-([a-zA-Z0-9]+)"}]}
PARAMETERS = {"tensor": "diffusivity", "dt_tensor": "diffusivity", "dk_tensor": "kurtosis"}
# BIDS has no names for these yet, so its validator is told to pass them by.
UNOFFICIAL = (
    *("*_dwimap.*", "*_model-*", PRIORS, PLANS, f"/{LAYOUT}"),
    *("/regions.tsv", "/qc.tsv", "/report.html", "/methods.md"),
)


def _label(text: str) -> str:
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def stem_of(scan: Path) -> str:
    """The entities that its outputs inherit."""
    return "_".join(f"{key}-{value}" for key, value in entities(scan).items() if key != "desc")


def folder_of(scan: Path, source: Source, output: Path) -> Path:
    return output / scan.parent.relative_to(source.root)


def output_names(
    scan: Path, model: str, names: dict[str, str], atlas: str | None
) -> dict[str, str]:
    """From the `names` that the commands would give. Each map also gets a sidecar."""
    stem, renamed = f"{stem_of(scan)}_model-{model}", {}
    for key, name in names.items():
        if key == "mask":
            renamed[key] = f"{stem}_desc-brain_{name}"
        elif NIFTI_SUFFIX.search(name):
            metric, ending = split_key(key)
            described = f"_desc-{_label(ending)}" if ending else ""
            base = f"{stem}_param-{PARAMETERS.get(metric, _label(metric))}{described}_dwimap"
            renamed |= {key: f"{base}.nii.gz", f"{key}_sidecar": f"{base}.json"}
        else:
            segmentation = f"_seg-{atlas}" if key == "regions" else ""
            renamed[key] = f"{stem}{segmentation}_{name.replace('_', '')}"
    return renamed


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


def check_folder(folder: Path) -> None:
    """Refuse to write into another program's dataset, such as the input."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give a folder to write in.")
    if not (folder / DESCRIPTION).exists():
        return
    if (pipeline_of(read_description(folder)) or {}).get("name") != NAME:
        raise ValueError(
            f"{folder} holds a dataset that {NAME} did not write. Give a folder of its own as the "
            f"second argument, such as derivatives/rician."
        )


def start_folder(folder: Path, source: Source) -> None:
    """What the user has added to these files since stays."""
    description = {
        "Name": "Diffusion maps with their uncertainty, under the Rice noise model",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": importlib.metadata.version(NAME)}],
        "SourceDatasets": [{"URL": source.root.as_uri()}],
    }
    folder.mkdir(parents=True, exist_ok=True)
    files = {
        DESCRIPTION: json.dumps(description, indent=2),
        LAYOUT: json.dumps(ENTITIES, indent=2),
        ".bidsignore": "\n".join(UNOFFICIAL),
    }
    for name, text in files.items():
        if not (folder / name).exists():
            write_text(folder / name, text + "\n")
