"""Turns the scans of a BIDS dataset into subjects to fit, and groups them by model and protocol."""

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.wording import list_some
from dipy_rician.survey.shells import chosen_shells
from dipy_rician.workflows.bids.atlas_choice import AtlasChoice, seg_label
from dipy_rician.workflows.bids.derivative import atlas_output_names, folder_of, output_names
from dipy_rician.workflows.bids.names import inherited, stem_of
from dipy_rician.workflows.bids.raw_dataset import raw_runs
from dipy_rician.workflows.bids.source import Source, file_for
from dipy_rician.workflows.files.provenance import logged_raw_dataset
from dipy_rician.workflows.files.shared_names import OUTPUT, RAW, SOURCE, Roots, shared_name
from dipy_rician.workflows.options.flags import FLAGS, NOT_AFFECTING_FIT, TRUTH, Flags
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.paths import Subject, scan_inputs
from dipy_rician.workflows.subject.raw_runs import raw_inputs
from dipy_rician.workflows.subject.reading import open_scan, read_table

# A protocol's plan and prior come from at most this many scans. Each takes time to read, and more
# would add no voxels, since a prior is learned from a fixed number of those.
MOST_PEERS = 32
# The record has this in place of a raw dataset if the user left that to QSIPrep's log.
RAW_FROM_LOG = "log"
# The record has this if the user gave --raw none.
NO_RAW = "none"


class Recipe(NamedTuple):
    """How the scans of one model are fitted."""

    # This is the value of the entity "model" in the outputs' names, such as "dki" or "tensor4".
    model: str
    request: Request
    # These are the outputs' file names as the model's own command would give them, by their keys.
    names: dict[str, str]


@dataclass
class Group:
    """The scans of one model and protocol. The protocol is None if their tables are unreadable."""

    model: str
    protocol: Protocol | None
    scans: list[Path] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.protocol} ({self.model}) in {list_some(list(map(stem_of, self.scans)))}"

    def matches(self, protocol: Protocol | None) -> bool:
        """Tell whether a protocol has this group's shells. None matches only None."""
        if self.protocol and protocol:
            return self.protocol.matches(protocol)
        return self.protocol is protocol


@dataclass(frozen=True)
class Study:
    """The dataset, the output folder and the flags of one run of the BIDS App."""

    source: Source
    output: Path
    atlases: AtlasChoice
    # These are the flags that the user gave, of those that the other commands have too.
    flags: dict[str, Any]
    # This is the raw dataset, if the user named one with --raw.
    raw: Path | None = None
    # Whether to look for the raw dataset in QSIPrep's log, if the user named none.
    seeks_raw: bool = True
    # This names the dataset in the tables, if several feed the study.
    dataset: str = ""

    @property
    def roots(self) -> Roots:
        """The folders that records name files from, so that they hold no full paths."""
        return {OUTPUT: self.output, SOURCE: self.source.root}

    def raw_dataset(self, scan: Path) -> Path | None:
        """Return the raw dataset that the user named, or else the one in QSIPrep's log, if any."""
        return self.raw or (logged_raw_dataset(scan) if self.seeks_raw else None)

    def _raw_inputs(self, scan: Path) -> dict[str, Path]:
        """Return the files of a scan's raw runs, by their keys among a subject's inputs.

        Without --raw, none are looked for if the user has stated the noise or turned the survey
        off.
        """
        stated = self.flags.get("noise", "auto") != "auto" or "sigma" in self.flags
        survey_decides_noise = not stated and TRUTH.get(str(self.flags.get("survey")).lower(), True)
        root = self.raw_dataset(scan) if self.raw or survey_decides_noise else None
        runs = raw_runs(scan, root) if root else []
        if self.raw and not runs:
            raise FileNotFoundError(
                f"--raw {self.raw} has no diffusion run with its tables for {scan.name}. Give the "
                f"dataset that the pipeline read, or leave this participant out."
            )
        return raw_inputs(runs)

    def _scan_files(self, scan: Path) -> dict[str, Path]:
        """Return the image, bval and bvec files of each part of a scan, by their keys."""
        table, parts = self.source.table, self.source.parts(scan)
        return scan_inputs((part, table(part, ".bval"), table(part, ".bvec")) for part in parts)

    def resolve(self, scan: Path, given: dict[str, Path]) -> Subject:
        """Return a subject with the scan's present inputs and the `given` ones, but no outputs."""
        inputs = self._scan_files(scan) | self._raw_inputs(scan)
        if mask := self.source.mask(scan):
            inputs["mask"] = mask
        parts, raw = self.source.parts(scan), self.raw_dataset(scan)
        return Subject(
            inputs | given,
            {},
            folder_of(scan, self.source, self.output),
            sidecars=tuple(p for part in parts for p in inherited(part, self.source.root, ".json")),
            found_raw=self.raw is None,
            bids={"pipeline": self.source.pipeline},
            roots={**self.roots, **({RAW: raw} if raw else {})},
        )

    def _origin(self, subject: Subject, request: Request) -> dict[str, Any]:
        """Return the record's entry "bids", which says how the fit was asked for.

        Files are named relative to the study, since records get shared.
        """
        flags = {
            k: value
            for k, value in self.flags.items()
            if k not in (*NOT_AFFECTING_FIT, "save_metrics")
        }
        files = subject.inputs | ({"prior": request.prior.file} if request.prior.file else {})
        for name in flags.keys() & files.keys():
            shared = subject.shared_name(files[name])
            flags[name] = [shared] if isinstance(flags[name], list) else shared
        raw = RAW_FROM_LOG if self.seeks_raw else NO_RAW
        return {
            "pipeline": self.source.pipeline,
            "atlas": None,  # The first atlas that is tabulated puts its name here.
            "dataset": shared_name(self.source.root, {OUTPUT: self.output}),
            "flags": flags,
            "raw": shared_name(self.raw, self.roots) if self.raw else raw,
        }

    def subject(self, scan: Path, recipe: Recipe, as_peer: bool = False) -> Subject:
        """Return a scan as a subject, with all its inputs and outputs.

        With `as_peer`, the scan only helps to decide the plan and the prior, and so needs no atlas.
        """
        first, patterns = self.source.parts(scan)[0], recipe.request.extra_files
        given = {flag: file_for(first, flag, str(pattern)) for flag, pattern in patterns.items()}
        subject = self.resolve(scan, given)
        names = dict(recipe.names)
        if "mask" in subject.inputs:  # A mask is an output only if it is made from the scan.
            del names["mask"]
        arrays = recipe.request.model_type.signal_type.arrays()
        names = output_names(scan, recipe.model, arrays, names)
        outputs = {key: subject.folder / name for key, name in names.items()}
        atlases = []
        for atlas in [] if as_peer else self.atlases.for_scan(self.source, scan):
            own = atlas_output_names(scan, recipe.model, seg_label(atlas.name))
            atlases.append(replace(atlas, outputs={k: subject.folder / own[k] for k in own}))
        origin = self._origin(subject, recipe.request)
        return replace(subject, outputs=outputs, atlases=tuple(atlases), bids=origin)

    def _group_of(self, scan: Path, model: str) -> Group:
        """Return an empty group that has this scan's model and protocol.

        The model "auto" becomes tensors, unless the shells reach beyond their range and support a
        model for higher b-values. An unreadable table is no error here, since the fit will report
        it.
        """
        flags = Flags(**{name: value for name, value in self.flags.items() if name in FLAGS})
        group = Group("tensor" if model == "auto" else model, None)
        with contextlib.suppress(ValueError, OSError), findings_ignored():
            files = self._scan_files(scan)
            whole = read_scheme(read_table(files, open_scan(files), flags), TENSORS)
            scheme = chosen_shells(whole, self.flags.get("bmin"), self.flags.get("bmax"))
            group.protocol = Protocol.of(scheme)
            high = max(group.protocol.shells) > TENSORS.highest_b
            if model == "auto" and high and (wider := scheme.wider_model()):
                group.model = wider.command.label
        return group

    def peers(self, group: Group, model: str, recipe: Recipe) -> list[Subject]:
        """Return the scans of the whole dataset that a group's plan and prior come from.

        They are the first with the group's model and protocol, in a fixed random order of all
        participants. So every run gets the same ones, whichever participants it was asked to fit.
        """

        def of_its_kind() -> Iterable[tuple[Path, Subject]]:
            labels = self.source.labels
            for i in np.random.default_rng(0).permutation(len(labels)):
                # A participant that lacks a file is skipped here, and fails in its own run.
                with contextlib.suppress(OSError):
                    for scan in self.source.found(labels[i]).scans:
                        own = self._group_of(scan, model)
                        if own.model == group.model and group.matches(own.protocol):
                            yield scan, self.subject(scan, recipe, as_peer=True)

        found = dict(itertools.islice(of_its_kind(), MOST_PEERS))
        return [found[scan] for scan in sorted(found)]

    def groups(self, scans: list[Path], model: str) -> list[Group]:
        """Sort these scans by their model and protocol. The largest group comes first."""
        groups: list[Group] = []
        for scan in scans:
            own = self._group_of(scan, model)
            alike = (g for g in groups if g.model == own.model and g.matches(own.protocol))
            group = next(alike, own)
            if group is own:
                groups.append(own)
            group.scans.append(scan)
        return sorted(groups, key=lambda group: -len(group.scans))
