"""A subject's inputs and outputs."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dipy_rician.findings.finding import Finding
from dipy_rician.findings.text import Reader
from dipy_rician.plan import Decision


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
        """The name that the record has until the fit is whole."""
        return Path(f"{self.outputs['record']}.unfinished")

    @property
    def files_read(self) -> list[Path]:
        return [*self.inputs.values(), *self.also_read]

    @property
    def files_written(self) -> list[Path]:
        return [*self.outputs.values(), self.marker, *filter(None, [self.checkpoint])]

    def name_of(self, path: Path) -> str:
        """As the record lists a file, so that the folder can be moved."""
        return os.path.relpath(path, self.folder)

    def absolute(self) -> "Subject":
        """For a worker, which has another working directory."""
        return replace(
            self,
            inputs={key: path.absolute() for key, path in self.inputs.items()},
            outputs={key: path.absolute() for key, path in self.outputs.items()},
            folder=self.folder.absolute(),
            checkpoint=self.checkpoint and self.checkpoint.absolute(),
            sidecars=tuple(path.absolute() for path in self.sidecars),
            also_read=tuple(path.absolute() for path in self.also_read),
        )
