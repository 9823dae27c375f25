"""A subject's inputs and outputs."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Subject:
    inputs: dict[str, Path]  # dwi, bvals and bvecs; any mask, and `Request.extra_files`
    outputs: dict[str, Path]
    folder: Path  # of the outputs, unless their names lead elsewhere
    checkpoint: Path | None = None
    also_read: tuple[Path, ...] = ()  # a prior, and names of regions that were found unasked

    @property
    def name(self) -> str:
        return str(self.inputs["dwi"])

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
        return Subject(
            {key: path.absolute() for key, path in self.inputs.items()},
            {key: path.absolute() for key, path in self.outputs.items()},
            self.folder.absolute(),
            self.checkpoint and self.checkpoint.absolute(),
            tuple(path.absolute() for path in self.also_read),
        )
