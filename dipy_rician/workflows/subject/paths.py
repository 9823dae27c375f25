"""A subject's inputs and outputs."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dipy_rician.findings.finding import Finding
from dipy_rician.findings.text import Reader
from dipy_rician.plan import Decision
from dipy_rician.workflows.files.shared_names import Roots, shared_name, without_folders

SCAN_FILES = ("dwi", "bvals", "bvecs")


def scan_inputs(parts: Iterable[tuple[Path, Path, Path]]) -> dict[str, Path]:
    """Name the image and the tables of a scan. Those of any further files are dwi2, and so on."""
    return {
        f"{key}{number if number > 1 else ''}": path
        for number, files in enumerate(parts, 1)
        for key, path in zip(SCAN_FILES, files, strict=True)
    }


def scan_parts(inputs: dict[str, Path]) -> list[list[Path]]:
    """Undo `scan_inputs`."""
    endings = [key.removeprefix("dwi") for key in inputs if key.startswith("dwi")]
    return [[inputs[key + ending] for key in SCAN_FILES] for ending in endings]


def marker_of(record: Path) -> Path:
    """Return the name that a record has until its fit is whole."""
    return Path(f"{record}.unfinished")


@dataclass(frozen=True)
class Subject:
    inputs: dict[str, Path]  # dwi, bvals and bvecs; any mask, raw runs and `Request.extra_files`
    outputs: dict[str, Path]  # with a mask among them, that is to be made from the scan
    folder: Path  # of the outputs, unless their names lead elsewhere
    checkpoint: Path | None = None
    also_read: tuple[Path, ...] = ()  # a prior, and names of regions that were found unasked
    cautions: tuple[Finding, ...] = ()  # from what is known of its study
    sidecars: tuple[Path, ...] = ()  # In a BIDS dataset, all that apply, the most specific last.
    found_raw: bool = False  # Whether the raw runs were found unasked, and so may be passed over.
    bids: dict[str, Any] | None = None  # for the record: how it came from a BIDS dataset
    roots: Roots | None = None  # The folders of its study, if that is in BIDS.
    force: bool = False  # Whether an earlier fit, or a checkpoint of another run, may be replaced.
    # If its fit exists, these are the outputs that this run adds to it.
    adds: tuple[str, ...] = ()
    # What was decided for all scans of its protocol. It is the same subject with and without that.
    agreed: dict[str, Decision] | None = field(default=None, compare=False)

    @property
    def reader(self) -> Reader:
        return Reader.BIDS_APP if self.bids else Reader.COMMAND

    @property
    def name(self) -> str:
        return self.inputs["dwi"].name if self.bids else str(self.inputs["dwi"])

    @property
    def marker(self) -> Path:
        return marker_of(self.outputs["record"])

    @property
    def files_read(self) -> list[Path]:
        return [*self.inputs.values(), *self.also_read]

    @property
    def files_written(self) -> list[Path]:
        return [*self.outputs.values(), self.marker, *filter(None, [self.checkpoint])]

    def name_of(self, path: Path) -> str:
        """As the record lists a file, so that the folder can be moved."""
        return os.path.relpath(path, self.folder)

    def shared_name(self, path: Path) -> str:
        """Name an input for the record and the report. The group level may look for it again."""
        if self.roots:
            return shared_name(path, self.roots, most_folders=1)
        return shared_name(path, {"": self.folder})

    def without_folders(self, message: str) -> str:
        """Make a message fit for the record and the report."""
        return without_folders(message, [*self.files_read, *self.sidecars, *self.files_written])

    def absolute(self) -> "Subject":
        """For a worker, which has another working directory."""
        return replace(
            self,
            inputs={key: path.absolute() for key, path in self.inputs.items()},
            outputs={key: path.absolute() for key, path in self.outputs.items()},
            folder=self.folder.absolute(),
            checkpoint=self.checkpoint and self.checkpoint.absolute(),
            sidecars=tuple(path.absolute() for path in self.sidecars),
            roots=self.roots and {key: path.absolute() for key, path in self.roots.items()},
            also_read=tuple(path.absolute() for path in self.also_read),
        )
