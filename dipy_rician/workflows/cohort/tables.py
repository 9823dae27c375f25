"""The tables of all of a cohort's subjects: their verdicts, and their regions.

They are made from what the subjects' folders hold. The ledger remembers the subjects, so a run on
some of them renews their rows and keeps the others.
"""

import contextlib
import fnmatch
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dipy_rician.regions.table import COLUMNS
from dipy_rician.support.paths import place_of
from dipy_rician.workflows.cohort.ledger import Ledger, open_ledger
from dipy_rician.workflows.cohort.likeness import Candidate, find_unlike, name_protocols
from dipy_rician.workflows.files.tsv import read_tsv, tsv_text
from dipy_rician.workflows.messages import describe, logger
from dipy_rician.workflows.subject.earlier import Earlier, finished_fit
from dipy_rician.workflows.subject.identity import Record, level_of, model_of
from dipy_rician.workflows.subject.paths import Subject, marker_of

HEADS = ("subject", "verdict", "findings", "report", "stands_out")
# The verdicts of subjects whose files no longer fit their inputs, or were not all written.
OUTDATED, FAILED, UNFINISHED = "outdated", "failed", "unfinished"


class Tables(NamedTuple):
    """Where a run's tables go. A lone subject gets none of its own."""

    folder: Path
    verdicts: str | None
    regions: str | None
    atlas: str | None  # The last part of the pattern that --labels gave.
    elsewhere: list[Path]  # Folders in which a larger cohort may have its tables.

    @property
    def names(self) -> list[str]:
        return [name for name in (self.verdicts, self.regions) if name]


class Member(NamedTuple):
    """A subject, as the ledger keeps it. Its own folder is named from the ledger's."""

    name: str
    report: str
    folder: str
    record: str
    fault: str | None  # The verdict that the subject's latest run gave in place of its fit's.
    dic: str | None  # That of the fit which the `fault` was found in.


class Listed(NamedTuple):
    """What the ledger keeps of a cohort."""

    members: dict[str, Member]  # They go by the names of their records.
    regions: str | None
    atlases: list[str]  # The patterns that its runs have given.


def plan_tables(subjects: list[Subject], arguments: dict[str, Any], strategy: str) -> Tables:
    """In `out_dir`. If that lies beside each image, then also in the folder that holds them all."""
    folders, out_dir = (
        [os.path.abspath(s.inputs["dwi"].parent) for s in subjects],
        arguments["out_dir"],
    )
    folder = Path(os.path.commonpath(folders) if strategy == "append" else "", out_dir)
    taken = {place_of(each) for s in subjects for each in (*s.files_read, *s.files_written)}
    names = {}
    has_regions = arguments["labels"] and len(subjects) > 1
    for key in ("verdicts", "cohort_regions") if has_regions else ("verdicts",):
        if not (name := arguments[f"out_{key}"]):
            raise ValueError(f"--out_{key} needs the name of a file.")
        if (place := place_of(folder / name)) in taken:
            raise ValueError(f"{folder / name} is also a subject's file. Give another --out_{key}.")
        taken.add(place)
        names[key] = str(name) if subjects[1:] else None
    own = subjects[0].folder.resolve()
    elsewhere = [
        (above / end).resolve() for above in own.parents for end in ("", own.name, out_dir)
    ]
    atlas = None
    if has_regions:
        is_list = isinstance(labels := arguments["labels"], list) or os.path.isdir(labels)
        atlas = "*" if is_list else Path(labels).name
    return Tables(folder, names["verdicts"], names.get("cohort_regions"), atlas, elsewhere)


def region_rows(name: str, path: Path) -> list[list]:
    """From the own table of the subject of that `name`, which an earlier run may have written."""
    try:
        heads, *rows = (row.cells for row in read_tsv(path, ""))
        return [
            [int(row["index"]), row["name"], row["map"]]
            + [float(row[key].replace("n/a", "nan")) for key in COLUMNS[3:-1]]
            # The tables of version 0.3 lack this column.
            + [float(row.get("covered", "nan"))]
            for row in (dict(zip(heads, cells, strict=True)) for cells in rows)
        ]
    except (OSError, ValueError, KeyError):
        logger.warning(
            f"{name} is not in the table of regions, as {path} is missing or damaged. Fit it "
            f"again, with --force."
        )
        return []


def _shown(path: Path, base: str | Path) -> str:
    """Keep a name as it was typed, unless that would show where the study lies."""
    return (
        os.path.relpath(path, base) if path.is_absolute() or os.pardir in path.parts else str(path)
    )


def _dic(fit: Earlier | None) -> str | None:
    return str(fit.content.get("dic")) if fit and fit.content else None


def _members(faults: Sequence[tuple[Subject, str | None]], home: Path) -> dict[str, Member]:
    """Return this run's subjects, by the names that their records have from the folder `home`."""
    study = os.path.commonpath([os.path.abspath(s.inputs["dwi"].parent) for s, _ in faults])
    members = {}
    for subject, fault in faults:
        record, report = subject.outputs["record"], subject.outputs["report"]
        folder, key = (
            os.path.relpath(p.resolve(), home.resolve()) for p in (subject.folder, record)
        )
        dic = _dic(finished_fit(record, subject.folder))
        name = _shown(subject.inputs["dwi"], study)
        members[key] = Member(name, _shown(report, home), folder, key, fault, dic)
    return members


def _state(member: Member, home: Path) -> tuple[str, Earlier | None]:
    """Return a subject's verdict, and its fit if that is whole."""
    fit = finished_fit(home / member.record, home / member.folder)
    fault = member.fault if member.dic == _dic(fit) else None
    if not (fit and fit.verdict and all(map(os.path.exists, fit.files))):
        return fault or UNFINISHED, None
    return fault or fit.verdict.level, None if fault == FAILED else fit


def _atlases(records: list[Record], patterns: list[str]) -> list[str | None]:
    """Name each fit's atlas by the widest pattern that matches its file, or else by that file."""
    names = [Path(str(record["inputs"].get("labels", ""))).name for record in records]
    widest = sorted(patterns, key=lambda each: -len(fnmatch.filter(names, each)))
    return [
        next((each for each in widest if fnmatch.fnmatch(name, each)), name) if name else None
        for name in names
    ]


def _texts(members: list[Member], patterns: list[str], home: Path) -> tuple[str, str]:
    """Lay out both tables. The verdicts also go to the log."""
    states = [_state(member, home) for member in members]
    whole = [(i, fit.content) for i, (_, fit) in enumerate(states) if fit and fit.content]
    atlases = _atlases([record for _, record in whole], patterns)
    candidates = [
        Candidate(members[i].name, record, (home / members[i].record).stat().st_mtime_ns, atlas)
        for (i, record), atlas in zip(whole, atlases, strict=True)
    ]
    unlike = {whole[k][0]: why for k, why in find_unlike(candidates, refuses_ties=False).items()}
    verdicts: list[Sequence] = [HEADS]
    regions: list[Sequence] = [("subject", *COLUMNS, "model", "protocol", "level", "stands_out")]
    protocols = dict(zip(dict(whole), name_protocols([each for _, each in whole]), strict=True))
    width = max(len(member.name) for member in members)
    for i, (member, (verdict, fit)) in enumerate(zip(members, states, strict=True)):
        findings = fit.verdict.findings if fit and fit.verdict else []
        kinds = ",".join(dict.fromkeys(finding.kind for finding in findings))
        mark = "unlike" if i in unlike else "inputs" if fit and verdict == OUTDATED else math.nan
        verdicts.append((member.name, verdict, kinds, member.report if fit else "", mark))
        logger.info(f"{member.name:{width}}  {verdict:10}  {kinds}".rstrip())
        if i in unlike:
            logger.warning(
                f"{member.name} is unlike the others, so no table of regions holds it: "
                f"{unlike[i]}. Fit all with the same flags, and --force."
            )
        elif fit and (record := fit.content) and (name := record["outputs"].get("regions")):
            about = model_of(record), protocols[i], level_of(record), mark
            rows = region_rows(member.name, home / member.folder / name)
            regions += [(member.name, *row, *about) for row in rows]
    return tsv_text(verdicts), tsv_text(regions)


def _listed(ledger: Ledger, verdicts: str) -> Listed:
    """Return what the ledger says of a table, without the subjects whose fits are gone."""
    with contextlib.suppress(LookupError, TypeError, ValueError):
        entry, members = ledger.cohorts[verdicts], {}
        for member in (Member(*each) for each in entry["subjects"]):
            if (path := ledger.folder / member.record).exists() or marker_of(path).exists():
                members[member.record] = member
        # A ledger may have been edited, so it has no say outside its folder.
        names = filter(None, (verdicts, entry["regions"]))
        if all(
            (ledger.folder / n).resolve().is_relative_to(ledger.folder.resolve()) for n in names
        ):
            return Listed(members, entry["regions"], list(map(str, entry["atlases"])))
    return Listed({}, None, [])


def _renew(tables: Tables, own: dict[str, Member], force: bool) -> None:
    assert tables.verdicts
    with open_ledger(tables.folder) as ledger:
        members, regions, atlases = _listed(ledger, tables.verdicts)
        for key, member in own.items():  # A subject keeps its name, however it is typed now.
            known = members.get(key, member)
            members[key] = member._replace(name=known.name, report=known.report)
        ordered = sorted(members.values(), key=lambda member: member.name)
        names = {"verdicts": tables.verdicts, "regions": tables.regions or regions}
        atlases = sorted({*atlases, *filter(None, [tables.atlas])})
        entry = {"subjects": ordered, "regions": names["regions"], "atlases": atlases}
        ledger.cohorts[tables.verdicts] = entry
        texts = zip(names.values(), _texts(ordered, atlases, tables.folder.resolve()), strict=True)
        ledger.write({name: text for name, text in texts if name}, force)
    for kind, name in names.items():
        if name:
            logger.info(f"The table of {kind} is in {tables.folder / name}")


def write_tables(faults: Sequence[tuple[Subject, str | None]], tables: Tables, force: bool) -> None:
    """Write this run's tables, and renew those of any larger cohort that its subjects are in."""
    tasks = [(tables, _members(faults, tables.folder), force)] if tables.verdicts else []
    for home in dict.fromkeys([tables.folder.resolve(), *tables.elsewhere]):
        for verdicts in (ledger := Ledger(home)).cohorts:
            if (home, verdicts) != (tables.folder.resolve(), tables.verdicts):
                listed, own = _listed(ledger, verdicts).members, _members(faults, home)
                if shared := {key: member for key, member in own.items() if key in listed}:
                    tasks.append((Tables(home, verdicts, None, None, []), shared, False))
    for task in tasks:
        try:
            _renew(*task)
        except OSError as error:
            # Each subject's own files hold its part, so nothing is lost.
            logger.warning(
                f"Could not write the tables in {task[0].folder}: {describe(error)} Mend that, or "
                f"give another --out_verdicts or --out_cohort_regions."
            )
