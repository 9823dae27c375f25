"""The scans of a BIDS dataset, raw or derived, and the files that belong to each."""

import glob
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dipy_rician.support.wording import list_some
from dipy_rician.workflows.messages import logger

DESCRIPTION = "dataset_description.json"
IMAGES = (".nii", ".nii.gz")
HIGHEST_B0 = 50.0  # BIDS has its b-values in s/mm²
# The entities by which an image of labels may be named.
ATLAS_KEYS = ("seg", "atlas", "desc")


def entities(path: Path) -> dict[str, str]:
    """As the name spells them, in its order."""
    return dict(re.findall(r"(?:^|_)([a-zA-Z]+)-([^_.]+)", path.name))


def most_specific(files: Iterable[Path], scan: Path, ignored: Sequence[str] = ()) -> Path | None:
    """By BIDS's inheritance: of the files with no entity that the scan lacks, the nearest."""
    theirs = entities(scan).items()
    own = {file: {k: v for k, v in entities(file).items() if k not in ignored} for file in files}
    return max(
        (file for file in sorted(own) if own[file].items() <= theirs),
        key=lambda file: (len(os.path.commonpath([file, scan])), len(own[file])),
        default=None,
    )


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """Return the files with this extension that apply to an image, the most specific last."""
    theirs, folders = entities(image).items(), [f for f in image.parents if f.is_relative_to(root)]
    return [
        path
        for folder in reversed(folders)
        for path in sorted(folder.glob(f"*dwi{extension}"), key=lambda each: len(entities(each)))
        if f"_{path.name}".endswith(f"_dwi{extension}")
        and not path.name.startswith(".")
        and entities(path).items() <= theirs
    ]


def read_description(root: Path) -> dict[str, Any]:
    try:
        content = json.loads((root / DESCRIPTION).read_text("utf-8-sig"))
        return dict(content)
    except (ValueError, TypeError):
        raise ValueError(f"{root / DESCRIPTION} is not a JSON object. Mend it.") from None


def pipeline_of(description: dict[str, Any]) -> dict[str, str] | None:
    """The name and version of what made a derivative; None for raw data."""
    made = description.get("GeneratedBy") or description.get("PipelineDescription") or {}
    made = made[0] if isinstance(made, list) else made
    made = made if isinstance(made, dict) else {}
    name = str(made.get("Name", "an unnamed pipeline"))
    # Raw data may name their converter, and QSIPrep's oldest folders have no type.
    if description.get("DatasetType") != "derivative" and "qsiprep" not in name.lower():
        return None
    return {"name": name, "version": str(made.get("Version", ""))}


def _find_root(folder: Path) -> Path:
    """Up to version 0.22, QSIPrep wrote into a subfolder."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Give QSIPrep's, or raw BIDS.")
    for root in folder, folder / "qsiprep":
        if (root / DESCRIPTION).is_file():
            return root.resolve()
    raise FileNotFoundError(
        f"{folder} is no BIDS dataset, as it has no {DESCRIPTION}. Give the folder that holds that "
        f"file and the sub-* folders."
    )


def _index(root: Path) -> Any:
    try:
        import bids
    except ImportError as error:
        raise ImportError(
            "dipy_rician_bids finds the scans with PyBIDS. Install it: "
            'pip install "dipy_rician[bids]"'
        ) from error
    # Only the top and the subjects' folders, and of those only what a fit reads.
    skipped = re.compile(r"^/(?!sub-)[^/]+/|/(\.|(func|fmap|perf|figures|log)(/|$))")
    indexer = bids.BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[skipped])
    return bids.BIDSLayout(root, validate=False, config=["bids", "derivatives"], indexer=indexer)


@dataclass(frozen=True)
class Source:
    root: Path
    pipeline: dict[str, str] | None
    scans: list[Path]
    # By the label of their subject, or by None for those at the top.
    _files: dict[str | None, list[Path]]

    @classmethod
    def read(cls, folder: Path) -> "Source":
        root = _find_root(folder)
        pipeline = pipeline_of(read_description(root))
        files: dict[str | None, list[Path]] = {}
        found = _index(root).get(suffix=["dwi", "mask", "dseg"], return_type="filename")
        paths = sorted(map(Path, found))
        for path in paths:
            files.setdefault(entities(path).get("sub"), []).append(path)
        scans = [
            path
            for path in paths
            if path.name.endswith(tuple(f"_dwi{each}" for each in IMAGES))
            and "sub" in entities(path)
            and entities(path).get("part", "mag") == "mag"
        ]
        scans = [path for path in scans if entities(path).get("desc") == "preproc"] or scans
        if not scans:
            raise FileNotFoundError(
                f"{root} holds no sub-*/dwi/*_dwi.nii.gz. Give QSIPrep's folder, or raw BIDS with "
                f"diffusion scans, as the first argument, and the folder to write as the second."
            )
        source = cls(root, pipeline, scans, files)
        weighted = [scan for scan in scans if source._is_weighted(scan)] or scans
        if others := [scan.name for scan in scans if scan not in weighted]:
            logger.warning(f"Passing over scans that hold b=0 volumes alone: {list_some(others)}.")
        return replace(source, scans=weighted)

    def _is_weighted(self, scan: Path) -> bool:
        """Those that serve only to correct distortion are not. A faulty table is named later."""
        try:
            return max(map(float, self.table(scan, ".bval").read_bytes().split())) > HIGHEST_B0
        except (OSError, ValueError):
            return True

    @property
    def is_qsiprep(self) -> bool:
        return bool(self.pipeline and "qsiprep" in self.pipeline["name"].lower())

    def select(self, **labels: Sequence[str]) -> list[Path]:
        """The scans that have one of these labels, for each entity that has any."""
        scans = self.scans
        for key, given in labels.items():
            wanted = [label.removeprefix(f"{key}-") for label in given]
            known = sorted({entities(scan).get(key, "") for scan in scans} - {""})
            if unknown := [label for label in wanted if label not in known]:
                remedy = f"Choose among {list_some(known)}" if known else "Leave that flag out"
                raise ValueError(f"{self.root} has no scan of {key}-{unknown[0]}. {remedy}.")
            scans = [scan for scan in scans if not wanted or entities(scan).get(key) in wanted]
        return scans

    def _ending(self, scan: Path, suffix: str, extensions: Sequence[str]) -> list[Path]:
        endings = tuple(f"_{suffix}{each}" for each in extensions)
        files = (*self._files[entities(scan)["sub"]], *self._files.get(None, []))
        return [path for path in files if f"_{path.name}".endswith(endings)]

    def table(self, scan: Path, extension: str) -> Path:
        above = (p for p in self._ending(scan, "dwi", [extension]) if p.parent in scan.parents)
        if table := most_specific(above, scan):
            return table
        raise FileNotFoundError(
            f"{scan} has no {extension} file, beside it or in a folder above. Add one, or leave "
            f"this participant out with --participant_label."
        )

    def mask(self, scan: Path) -> Path | None:
        """That in anat/ is on another grid."""
        masks = (p for p in self._ending(scan, "mask", IMAGES) if p.parent == scan.parent)
        brains = (path for path in masks if entities(path).get("desc", "brain") == "brain")
        return most_specific(brains, scan, ["desc"])

    def atlas(self, scan: Path, name: str) -> Path:
        names = {
            path: [entities(path)[key] for key in ATLAS_KEYS if key in entities(path)]
            for path in self._ending(scan, "dseg", IMAGES)
            if most_specific([path], scan, (*ATLAS_KEYS, "res"))
        }
        named = (path for path in names if name in names[path])
        if atlas := most_specific(named, scan, (*ATLAS_KEYS, "res")):
            return atlas
        others = sorted({each[0] for each in names.values() if each})
        raise FileNotFoundError(
            f"{scan} has no atlas *_seg-{name}_dseg.nii.gz in its space. Put one beside it, or "
            + (f"give --atlas one of {list_some(others)}." if others else "leave out --atlas.")
        )


def file_for(scan: Path, flag: str, pattern: str) -> Path:
    """A plain name serves every scan. Of a pattern's files, the entities tell whose each is."""
    if os.path.lexists(pattern):
        return Path(pattern)
    files = [Path(each).absolute() for each in glob.glob(pattern, recursive=True)]
    if own := most_specific((f for f in files if "sub" in entities(f)), scan, ["desc", "stat"]):
        return own
    raise FileNotFoundError(
        f"No file that matches --{flag} {pattern} belongs to {scan}. Start each one's name with "
        f"its scan's entities, such as sub-01_ses-1."
    )
