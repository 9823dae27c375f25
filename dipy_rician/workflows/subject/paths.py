"""The `Subject`, which holds the paths of one scan's inputs and outputs."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dipy_rician.findings.finding import Finding
from dipy_rician.findings.text import Reader
from dipy_rician.plan import Decision
from dipy_rician.workflows.atlases.atlas import Atlas
from dipy_rician.workflows.files.shared_names import Roots, shared_name, without_folders

SCAN_FILES = ("dwi", "bvals", "bvecs")


def scan_inputs(parts: Iterable[tuple[Path, Path, Path]]) -> dict[str, Path]:
    """Return the keys and paths of a scan's files, for `Subject.inputs`.

    Each of the `parts` is an image with its b-values and directions. The first has the keys "dwi",
    "bvals" and "bvecs", the second "dwi2", "bvals2" and "bvecs2", and so on.
    """
    return {
        f"{key}{number if number > 1 else ''}": path
        for number, files in enumerate(parts, 1)
        for key, path in zip(SCAN_FILES, files, strict=True)
    }


def scan_parts(inputs: dict[str, Path]) -> list[list[Path]]:
    """Return the image, the b-values and the directions of each part of a scan."""
    endings = [key.removeprefix("dwi") for key in inputs if key.startswith("dwi")]
    return [[inputs[key + ending] for key in SCAN_FILES] for ending in endings]


def marker_of(record: Path) -> Path:
    """Return the path that a record has until all of its fit's files are written."""
    return Path(f"{record}.unfinished")


@dataclass(frozen=True)
class Subject:
    """One scan to fit: its files, and what its cohort or study has settled for it."""

    # The keys are "dwi", "bvals" and "bvecs", and perhaps "mask" and those of `scan_inputs`,
    # `raw_inputs` and `Request.extra_files`.
    inputs: dict[str, Path]
    # The keys are those of `outputs_of`. If "mask" is among them, the mask is made from the scan.
    outputs: dict[str, Path]
    # The outputs lie in this folder, unless a flag --out_<key> leads elsewhere.
    folder: Path
    checkpoint: Path | None = None
    # The maps are averaged over these atlases, each of which has inputs and outputs of its own.
    atlases: tuple[Atlas, ...] = ()
    # These files, such as the prior's, are read too, and must not be overwritten.
    also_read: tuple[Path, ...] = ()
    # These findings come from what is known of the subject's study, and join its verdict.
    cautions: tuple[Finding, ...] = ()
    # In a BIDS dataset, these are all JSON sidecars that apply to the scan, the most specific last.
    sidecars: tuple[Path, ...] = ()
    # Whether any raw runs were found without --raw. Unusable ones then cause a caution, not an
    # error.
    found_raw: bool = False
    # In the BIDS App, this is the record's entry "bids": the pipeline, the atlas and the flags.
    bids: dict[str, Any] | None = None
    # In the BIDS App, the record names its inputs relative to these folders.
    roots: Roots | None = None
    # Whether an earlier fit, or a checkpoint of another run, may be replaced.
    force: bool = False
    # Whether the subject's fit exists already, so that this run only adds to it.
    is_fitted: bool = False
    # If so, these are the keys of the outputs to add. Without any, it need not be sampled again.
    adds: tuple[str, ...] = ()
    # These decisions were made once for all scans of the subject's protocol. They take no part in
    # comparisons, so a subject equals its copy that has them.
    agreed: dict[str, Decision] | None = field(default=None, compare=False)

    @property
    def reader(self) -> Reader:
        """The audience of the subject's messages, which decides how they spell options."""
        return Reader.BIDS_APP if self.bids else Reader.COMMAND

    @property
    def name(self) -> str:
        """The subject's name in the log."""
        return self.inputs["dwi"].name if self.bids else str(self.inputs["dwi"])

    @property
    def marker(self) -> Path:
        """The file whose presence shows that the subject's fit is unfinished."""
        return marker_of(self.outputs["record"])

    @property
    def files_read(self) -> list[Path]:
        of_atlases = (path for atlas in self.atlases for path in atlas.files_read)
        return [*self.inputs.values(), *self.also_read, *of_atlases]

    @property
    def atlas_outputs(self) -> list[Path]:
        return [path for atlas in self.atlases for path in atlas.outputs.values()]

    @property
    def needs_sampling(self) -> bool:
        return not self.is_fitted or bool(self.adds)

    @property
    def files_written(self) -> list[Path]:
        own = [*self.outputs.values(), *self.atlas_outputs, self.marker]
        return [*own, *filter(None, [self.checkpoint])]

    def name_of(self, path: Path) -> str:
        """Return an output's path relative to `folder`, as the record lists it."""
        return os.path.relpath(path, self.folder)

    def shared_name(self, path: Path) -> str:
        """Name an input for the record and the report, without revealing its full path.

        In a BIDS study the name may reveal one folder, so that the group level can find a file that
        lies next to the study.
        """
        if self.roots:
            return shared_name(path, self.roots, most_folders=1)
        return shared_name(path, {"": self.folder})

    def without_folders(self, message: str) -> str:
        """Remove the folders of this subject's files from a message, so that it can be shared."""
        return without_folders(message, [*self.files_read, *self.sidecars, *self.files_written])

    def absolute(self) -> "Subject":
        """Return a copy with absolute paths, for a worker that has another working directory."""
        return replace(
            self,
            inputs={key: path.absolute() for key, path in self.inputs.items()},
            outputs={key: path.absolute() for key, path in self.outputs.items()},
            folder=self.folder.absolute(),
            atlases=tuple(atlas.absolute() for atlas in self.atlases),
            checkpoint=self.checkpoint and self.checkpoint.absolute(),
            sidecars=tuple(path.absolute() for path in self.sidecars),
            roots=self.roots and {key: path.absolute() for key, path in self.roots.items()},
            also_read=tuple(path.absolute() for path in self.also_read),
        )
