"""Finds the scans of a raw or derived BIDS dataset, and the files that go with each."""

import functools
import glob
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.support.text_files import LARGEST_NUMBERS, read_json, read_text
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids.names import IMAGES, entities, most_specific
from dipy_rician.workflows.bids.scans import Found, find_scans
from dipy_rician.workflows.messages import logger

DESCRIPTION = "dataset_description.json"
IGNORE = ".bidsignore"
# The name of an atlas may be the value of any of these entities.
ATLAS_KEYS = ("seg", "atlas", "desc")
# A segmentation in anat/ has these entities from the anatomical scan, so they need not match those
# of the diffusion scan.
ANATOMICAL_KEYS = ("run", "acq", "rec", "ce", "echo", "part")
# These entities say what a transform does, and not whose it is.
TRANSFORM_KEYS = ("from", "to", "mode")
# This matches the names of the files that a fit may read.
INPUT_NAME = re.compile(r"(^|_)(dwi|mask|dseg|xfm)\.")
# This matches hidden names, and the folders that hold no such files.
IRRELEVANT_NAME = re.compile(r"\..*|func|fmap|perf|figures|log")


def pipeline_of(description: dict[str, Any]) -> dict[str, str] | None:
    """Return the name and version of the pipeline that made a dataset, or None for raw data.

    If the description lists several, this is QSIPrep, whose conventions the files keep, or else the
    first.
    """
    listed = description.get("GeneratedBy") or description.get("PipelineDescription")
    generators = [
        e for e in (listed if isinstance(listed, list) else [listed]) if isinstance(e, dict)
    ]
    qsiprep = (each for each in generators if "qsiprep" in str(each.get("Name")).lower())
    made = next(qsiprep, generators[0] if generators else {})
    name = str(made.get("Name", "an unnamed pipeline"))
    # Raw data may name their converter, and QSIPrep's oldest folders have no type.
    if description.get("DatasetType") != "derivative" and "qsiprep" not in name.lower():
        return None
    return {"name": name, "version": str(made.get("Version", ""))}


def _find_root(folder: Path) -> Path:
    """Return the dataset's root: this folder, or the subfolder that QSIPrep used up to 0.22."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Give QSIPrep's, or raw BIDS.")
    for root in folder, folder / "qsiprep":
        if (root / DESCRIPTION).is_file():
            return root.resolve()
    raise FileNotFoundError(
        f"{folder} is no BIDS dataset, as it has no {DESCRIPTION}. Give the folder that holds that "
        f"file and the sub-* folders."
    )


def _read_ignored(root: Path) -> Callable[[str], bool]:
    """Return a test of whether the dataset's .bidsignore, which has Git's syntax, hides a name."""
    if not (root / IGNORE).is_file():
        return lambda name: False
    try:
        import pathspec
    except ImportError as error:
        raise ImportError(
            f'{root / IGNORE} is read with pathspec. Install it: pip install "dipy_rician[bids]"'
        ) from error
    lines = read_text(root / IGNORE, limit=LARGEST_NUMBERS).splitlines()
    try:
        return pathspec.GitIgnoreSpec.from_lines(lines).match_file
    except ValueError as error:
        raise ValueError(f"{root / IGNORE} has a faulty line ({error}). Mend it.") from None


def _files_in(folder: Path, depth: int) -> list[Path]:
    """List the files that a fit may read, down to `depth` folders below this one."""
    files = []
    for name in sorted(os.listdir(folder)):
        if IRRELEVANT_NAME.fullmatch(name):
            continue
        if INPUT_NAME.search(name):
            files.append(folder / name)
        elif depth and (folder / name).is_dir():
            files += _files_in(folder / name, depth - 1)
    return files


@dataclass(frozen=True)
class Source:
    """The BIDS dataset that is fitted.

    A participant's folder is listed only when it is first needed, so that a cluster's job for one
    participant need not read the whole study.
    """

    root: Path
    # This is what `pipeline_of` returns, and so is None for raw data.
    pipeline: dict[str, str] | None
    _is_ignored: Callable[[str], bool]
    # These cache `_files_of` and `found`, by the participant's label.
    _files: dict[str, list[Path]] = field(default_factory=dict)
    _found: dict[str, Found] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Source":
        """Open the dataset in this folder, and read its description and its .bidsignore."""
        root = _find_root(folder)
        return cls(root, pipeline_of(read_json(root / DESCRIPTION)), _read_ignored(root))

    @functools.cached_property
    def labels(self) -> list[str]:
        """The labels of all participants that have a folder."""
        with os.scandir(self.root) as entries:
            names = [
                each.name for each in entries if each.name.startswith("sub-") and each.is_dir()
            ]
        return sorted(name.removeprefix("sub-") for name in names)

    @functools.cached_property
    def _top_files(self) -> list[Path]:
        """The files at the dataset's top level, which any scan may inherit."""
        return _files_in(self.root, 0)

    def _files_of(self, label: str) -> list[Path]:
        """Return the files that a fit may read in a participant's folder, down to ses-*/dwi."""
        if label not in self._files:
            self._files[label] = _files_in(self.root / f"sub-{label}", 2)
        return self._files[label]

    def found(self, label: str) -> Found:
        """Return a participant's scans, and the images that are skipped."""
        if label in self._found:
            return self._found[label]
        found, folders = Found({}, {}), dict[Path, list[Path]]()
        for path in self._files_of(label):
            if not path.name.endswith(tuple(f"_dwi{each}" for each in IMAGES)):
                continue
            if self._is_ignored(path.relative_to(self.root).as_posix()):
                found.skipped[path] = f"listed in {IGNORE}"
            elif entities(path).get("sub") != label:
                found.skipped[path] = "not named after its folder"
            else:
                folders.setdefault(path.parent, []).append(path)
        for images in folders.values():
            with findings_ignored():  # A damaged sidecar is reported later, by the fit.
                scans, skipped = find_scans(images, self.root)
            found.scans.update(scans)
            found.skipped.update(skipped)
        return self._found.setdefault(label, found)

    def parts(self, scan: Path) -> list[Path]:
        """Return the files that hold a scan: one, unless several share a MultipartID."""
        return self.found(entities(scan)["sub"]).scans[scan]

    @property
    def is_qsiprep(self) -> bool:
        return bool(self.pipeline and "qsiprep" in self.pipeline["name"].lower())

    def scans_of(self, labels: Iterable[str]) -> list[Path]:
        """Return the scans of these participants, and warn of their skipped images.

        A label that the dataset does not have adds no scan.
        """
        found = [self.found(label) for label in sorted(set(labels) & set(self.labels))]
        skipped = {path: why for each in found for path, why in each.skipped.items()}
        for reason in dict.fromkeys(skipped.values()):
            names = [path.name for path in skipped if skipped[path] == reason]
            logger.warning(f"Passing over {list_some(names)}: {reason}.")
        return [scan for each in found for scan in each.scans]

    def _files_with_suffix(self, scan: Path, suffix: str, extensions: Sequence[str]) -> list[Path]:
        """Return the participant's and the top level's files with a suffix such as "mask".

        A file that also exists in compressed form is listed only in that form.
        """
        endings = tuple(f"_{suffix}{each}" for each in extensions)
        files = (*self._files_of(entities(scan)["sub"]), *self._top_files)
        named = [path for path in files if f"_{path.name}".endswith(endings)]
        return [path for path in named if path.with_name(f"{path.name}.gz") not in named]

    def table(self, scan: Path, extension: str) -> Path:
        """Return the scan's .bval or .bvec file, from its own folder or one above."""
        above = (
            p for p in self._files_with_suffix(scan, "dwi", [extension]) if p.parent in scan.parents
        )
        if table := most_specific(above, scan):
            return table
        raise FileNotFoundError(
            f"{scan} has no {extension} file, beside it or in a folder above. Add one, or leave "
            f"this participant out with --participant_label."
        )

    def mask(self, scan: Path) -> Path | None:
        """Return the brain mask beside a scan, if any. A mask in anat/ would be on another grid."""
        masks = (
            p for p in self._files_with_suffix(scan, "mask", IMAGES) if p.parent == scan.parent
        )
        brains = (path for path in masks if entities(path).get("desc", "brain") == "brain")
        return most_specific(brains, self.parts(scan)[0], ["desc"])

    def atlas(self, scan: Path, name: str) -> Path:
        """Return the segmentation that has this name and lies in the scan's space."""
        first, own_keys = self.parts(scan)[0], (*ATLAS_KEYS, "res")
        # This maps each segmentation that applies to the scan to the names that it goes by.
        names = {}
        for path in self._files_with_suffix(scan, "dseg", IMAGES):
            ignored = (*own_keys, *ANATOMICAL_KEYS) if path.parent.name == "anat" else own_keys
            if most_specific([path], first, ignored):
                names[path] = [entities(path)[key] for key in ATLAS_KEYS if key in entities(path)]
        named = [path for path in names if name in names[path]]
        if atlas := most_specific(named, first, own_keys):
            return atlas
        # Any that are left lie in anat/ and differ from the scan in an anatomical entity.
        if len(named) == 1:
            return named[0]
        if named:
            raise FileNotFoundError(
                f"{scan} has no atlas {name} of its own, and {named[0].name} and {named[1].name} "
                f"could both serve. Keep one, or copy it beside the scan with the scan's entities."
            )
        others = sorted({each[0] for each in names.values() if each})
        raise FileNotFoundError(
            f"{scan} has no atlas {name} in its space, beside it or in anat/. Put one there as "
            f"*_seg-{name}_dseg.nii.gz, or give --atlas an atlas's file, or the name of one in "
            f"--datasets."
            + (f" Atlases found for this scan: {list_some(others)}." if others else "")
        )

    def _transforms(self, scan: Path) -> dict[str, list[Path]]:
        """Return QSIPrep's transforms into the scan's space, by the space that they start from."""
        first, found = self.parts(scan)[0], dict[str, list[Path]]()
        for path in self._files_with_suffix(scan, "xfm", [".h5"]):
            own, ignored = entities(path), [*TRANSFORM_KEYS, *ANATOMICAL_KEYS]
            # The anat/ of a subject serves all sessions, though its names may tell of one.
            if path.parent.parent.name.startswith("sub-"):
                ignored.append("ses")
            leads_here = "from" in own and own.get("to", "") == entities(first).get("space")
            if leads_here and own.get("mode") != "points" and most_specific([path], first, ignored):
                found.setdefault(own["from"], []).append(path)
        return found

    def template_spaces(self, scan: Path) -> list[str]:
        """Return the spaces from which a transform leads to the scan."""
        return sorted(self._transforms(scan))

    def transform(self, scan: Path, space: str | None) -> Path | None:
        """Return the transform that brings images from a template's space to the scan, if any."""
        found = self._transforms(scan).get(space or "", [])
        if len(found) < 2:
            return next(iter(found), None)
        if own := most_specific(found, self.parts(scan)[0], TRANSFORM_KEYS):
            return own
        raise FileNotFoundError(
            f"{found[0].name} and {found[1].name} could both bring an atlas to {scan}. Keep the "
            f"one of the anatomical image that the scan was aligned with."
        )


def file_for(scan: Path, flag: str, pattern: str, ignored: Sequence[str] = ()) -> Path:
    """Return the scan's own file among those that a flag's pattern matches, by their entities.

    A name without wildcards serves every scan. The `ignored` entities need not be the scan's.
    """
    if os.path.lexists(pattern):
        return Path(pattern)
    files = [Path(each).absolute() for each in glob.glob(pattern, recursive=True)]
    if own := most_specific(
        (f for f in files if "sub" in entities(f)), scan, ["desc", "stat", *ignored]
    ):
        return own
    raise FileNotFoundError(
        f"No file that matches --{flag} {pattern} belongs to {scan}. Start each one's name with "
        f"its scan's entities, such as sub-01_ses-1."
    )
