"""The tables of all of a cohort's subjects: their verdicts, and their regions."""

import contextlib
import csv
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dipy_rician.regions.table import COLUMNS
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.paths import place_of
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.files.tsv import write_tsv
from dipy_rician.workflows.messages import describe, logger
from dipy_rician.workflows.subject.paths import Subject

HEADS = ("subject", "verdict", "findings", "report")


def table_paths(
    subjects: list[Subject], arguments: dict[str, Any], strategy: str
) -> dict[str, Path]:
    """In `out_dir`. If that lies beside each image, then also in the folder that holds them all."""
    folders = [os.path.abspath(subject.inputs["dwi"].parent) for subject in subjects]
    folder = Path(os.path.commonpath(folders) if strategy == "append" else "", arguments["out_dir"])
    taken = {place_of(each) for s in subjects for each in (*s.files_read, *s.files_written)}
    paths = {}
    has_regions = arguments["labels"] and len(subjects) > 1
    for key in ("verdicts", "cohort_regions") if has_regions else ("verdicts",):
        if not (name := arguments[f"out_{key}"]):
            raise ValueError(f"--out_{key} needs the name of a file.")
        paths[key] = folder / name
        if (place := place_of(paths[key])) in taken:
            raise ValueError(f"{paths[key]} is also a subject's file. Give another --out_{key}.")
        taken.add(place)
    stale = folder / (arguments["out_cohort_regions"] or "")
    if subjects[1:] and not arguments["labels"] and stale.is_file():
        logger.warning(
            f"{stale} is left from an earlier run, and will not describe these fits. Give --labels "
            f"to renew it, or remove it."
        )
    return paths


@contextlib.contextmanager
def _writing(paths: dict[str, Path], key: str) -> Iterator[Path]:
    try:
        paths[key].parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(paths[key]) as temporary:
            yield temporary
    except OSError as error:
        # Each subject's own files hold its part, so nothing is lost.
        logger.warning(f"Could not write {paths[key]}: {describe(error)} Give another --out_{key}.")
    else:
        logger.info(f"The table of {key.removeprefix('cohort_')} is in {paths[key]}")


def _verdict_row(subject: Subject, verdict: Verdict | str) -> tuple[str, str, str, str]:
    if isinstance(verdict, str):
        return subject.name, verdict, "", ""
    kinds = dict.fromkeys(finding.kind for finding in verdict.findings)
    return subject.name, verdict.level, ",".join(kinds), str(subject.outputs["report"])


def region_rows(name: str, path: Path) -> list[list]:
    """From the own table of the subject of that `name`, which an earlier run may have written."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            return [
                [int(row["index"]), row["name"], row["map"]]
                + [float(row[key].replace("n/a", "nan")) for key in COLUMNS[3:-1]]
                # The tables of version 0.3 lack this column.
                + [float(row.get("covered", "nan"))]
                for row in csv.DictReader(file, delimiter="\t", restval="")
            ]
    except (OSError, ValueError, KeyError, csv.Error):
        logger.warning(
            f"{name} is not in the table of regions, as {path} is missing or damaged. Fit it "
            f"again, with --force."
        )
        return []


def write_tables(verdicts: list[tuple[Subject, Verdict | str]], paths: dict[str, Path]) -> None:
    """The verdicts also go to the log. A subject without one has a word for why."""
    rows = [HEADS, *(_verdict_row(*each) for each in verdicts)]
    width = max(len(row[0]) for row in rows)
    for name, level, kinds, _ in rows:
        logger.info(f"{name:{width}}  {level:10}  {kinds}".rstrip())
    with _writing(paths, "verdicts") as path:
        write_tsv(path, rows)
    if "cohort_regions" in paths:
        fitted = (subject for subject, verdict in verdicts if isinstance(verdict, Verdict))
        regions = [
            [s.name, *row] for s in fitted for row in region_rows(s.name, s.outputs["regions"])
        ]
        with _writing(paths, "cohort_regions") as path:
            write_tsv(path, [("subject", *COLUMNS), *regions])
