"""A dataset's scans as subjects to fit, and by their protocols."""

import contextlib
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.signals.catalogue import BENDING, SIMPLEST
from dipy_rician.support.wording import list_some
from dipy_rician.survey.shells import chosen_shells
from dipy_rician.workflows.bids.derivative import folder_of, output_names, stem_of
from dipy_rician.workflows.bids.raw_dataset import raw_runs
from dipy_rician.workflows.bids.source import Source, file_for, inherited
from dipy_rician.workflows.files.images import open_series
from dipy_rician.workflows.files.provenance import logged_raw_dataset
from dipy_rician.workflows.messages import warnings_to
from dipy_rician.workflows.options.flags import FLAGS, IDLE, Flags
from dipy_rician.workflows.options.request import TRUTH, Request
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.raw_runs import raw_inputs
from dipy_rician.workflows.subject.reading import read_table

PIECES, PIECE = 16, 2**14  # of a file's checksum; bytes


def checksum(path: Path) -> int | None:
    """Of a file's size, and of pieces all along it. A file that cannot be read is named later."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        total = size = path.stat().st_size
        for start in range(size - PIECE, -PIECE, -max(size // PIECES, PIECE)):
            file.seek(max(start, 0))
            total = zlib.crc32(file.read(PIECE), total)
        return total
    return None


class Recipe(NamedTuple):
    """How the scans of one model are fitted."""

    model: str  # as it stands in the files' names
    request: Request
    names: dict[str, str]  # of the outputs, as the model's command would give them


@dataclass
class Group:
    """The scans of one model and protocol. That is None if their tables cannot be read."""

    model: str
    protocol: Protocol | None
    scans: list[Path] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.protocol} ({self.model}) in {list_some(list(map(stem_of, self.scans)))}"

    def matches(self, protocol: Protocol | None) -> bool:
        if self.protocol and protocol:
            return self.protocol.matches(protocol)
        return self.protocol is protocol


@dataclass(frozen=True)
class Study:
    source: Source
    output: Path
    atlas: str | None
    flags: dict[str, Any]  # those of the commands that the user gave
    raw: Path | None = None  # The raw dataset, if the user named it.
    seeks_raw: bool = True  # Whether QSIPrep's log may name it otherwise.

    def raw_dataset(self, scan: Path) -> Path | None:
        return self.raw or (logged_raw_dataset(scan) if self.seeks_raw else None)

    def _raw_inputs(self, scan: Path) -> dict[str, Path]:
        """Find the raw runs, unless the user has stated the noise or turned the survey off."""
        stated = self.flags.get("noise", "auto") != "auto" or "sigma" in self.flags
        is_open = not stated and TRUTH.get(str(self.flags.get("survey")).lower(), True)
        root = self.raw_dataset(scan) if self.raw or is_open else None
        runs = raw_runs(scan, root) if root else []
        if self.raw and not runs:
            raise FileNotFoundError(
                f"--raw {self.raw} has no diffusion run with its tables for {scan.name}. Give the "
                f"dataset that the pipeline read, or leave this participant out."
            )
        return raw_inputs(runs)

    def _tables(self, scan: Path) -> dict[str, Path]:
        table = self.source.table
        return {"dwi": scan, "bvals": table(scan, ".bval"), "bvecs": table(scan, ".bvec")}

    def subject(self, scan: Path, recipe: Recipe, as_peer: bool = False) -> Subject:
        """A peer only lends its scan to the prior, so it needs no atlas and no checksums."""
        inputs, names = self._tables(scan) | self._raw_inputs(scan), dict(recipe.names)
        if mask := self.source.mask(scan):
            inputs["mask"] = mask
            del names["mask"]
        for flag, pattern in recipe.request.extra_files.items():
            if flag != "labels":
                inputs[flag] = file_for(scan, flag, str(pattern))
            elif not as_peer:
                inputs[flag] = self.source.atlas(scan, str(self.atlas))
        folder = folder_of(scan, self.source, self.output)
        names = output_names(scan, recipe.model, names, self.atlas)
        deciding = {k: value for k, value in self.flags.items() if k not in (*IDLE, "save_metrics")}
        origin = {"pipeline": self.source.pipeline, "atlas": self.atlas, "flags": deciding}
        if not as_peer:
            origin["checksums"] = {key: checksum(path) for key, path in inputs.items()}
        return Subject(
            inputs,
            {key: folder / name for key, name in names.items()},
            folder,
            sidecars=tuple(inherited(scan, self.source.root, ".json")),
            found_raw=self.raw is None,
            bids=origin,
        )

    def _group_of(self, scan: Path, model: str) -> Group:
        """A scan whose table is at fault fails later, with the reason."""
        flags = Flags(**{name: value for name, value in self.flags.items() if name in FLAGS})
        group = Group("tensor" if model == "auto" else model, None)
        with contextlib.suppress(ValueError, OSError), warnings_to(lambda message: None):
            whole = read_scheme(read_table(self._tables(scan), open_series(scan), flags), SIMPLEST)
            scheme = chosen_shells(whole, self.flags.get("bmin"), self.flags.get("bmax"))
            group.protocol = Protocol.of(scheme)
            high = max(group.protocol.shells) > SIMPLEST.highest_b
            if model == "auto" and high and scheme.supports(BENDING):
                group.model = "dki"
        return group

    def groups(self, model: str) -> list[Group]:
        """Of all scans, so that every run of a study sees the same. The largest comes first."""
        groups: list[Group] = []
        for scan in self.source.scans:
            own = self._group_of(scan, model)
            alike = [
                each for each in groups if each.model == own.model and each.matches(own.protocol)
            ]
            if not alike:
                groups.append(own)
            (*alike, own)[0].scans.append(scan)
        return sorted(groups, key=lambda group: -len(group.scans))
