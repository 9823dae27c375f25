"""Reads the covariates in a dataset's participants.tsv and *_sessions.tsv files."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_rician.workflows.files.tsv import column_keys, read_tsv

PARTICIPANTS = "participants.tsv"


class Columns(NamedTuple):
    """The covariates of participants or of sessions. Each cell is text, exactly as it was typed."""

    heads: list[str]
    # The first key is a label such as "sub-01", and the second is one of `heads`.
    rows: dict[str, dict[str, str]]

    def cells(self, label: object) -> list[str | float]:
        """Return the row that has this label, with NaN for each cell that is empty or missing."""
        row = self.rows.get(str(label), {})
        return [row.get(head) or math.nan for head in self.heads]


def _read(path: Path, column: str, prefix: str) -> Columns:
    """Read a table whose `column` has the labels, which may lack their `prefix`, such as "sub-"."""
    remedy = f"Save it with tabs between its columns, one of which is {column}."
    rows = read_tsv(path, remedy)
    heads = rows[0].cells if rows else []
    keys = column_keys(path, heads)
    if column not in keys:
        raise ValueError(f"{path} has no column {column} in its first line. {remedy}")
    found = Columns([head for head in heads if head and head.lower() != column], {})
    for line, cells in rows[1:]:
        if any(cells[len(heads) :]):
            raise ValueError(f"{path}, line {line}: there are more cells than headings. Mend it.")
        row = dict(zip(heads, cells, strict=False))
        label = prefix + row.get(heads[keys.index(column)], "").removeprefix(prefix)
        if label == prefix:  # A row without a label is taken for a note.
            continue
        if label in found.rows:
            raise ValueError(f"{path} has several rows for {label}. Keep one.")
        found.rows[label] = row
    return found


def joined(tables: Iterable[Columns]) -> Columns:
    """Join the rows of several tables. Headings that differ only in case are one column."""
    spellings: dict[str, str] = {}
    rows = {}
    for table in tables:
        heads = {head: spellings.setdefault(head.lower(), head) for head in table.heads}
        for label, row in table.rows.items():
            rows[label] = {new: row.get(old, "") for old, new in heads.items()}
    return Columns(list(spellings.values()), rows)


def read_participants(roots: Sequence[Path]) -> Columns | None:
    """Read the participants.tsv of the first of these datasets that has one, if any does."""
    path = next((path for root in roots if (path := root / PARTICIPANTS).exists()), None)
    return _read(path, "participant_id", "sub-") if path else None


def read_sessions(roots: Sequence[Path], participants: Sequence[str]) -> Columns:
    """Join the participants' *_sessions.tsv into one table, with labels such as sub-01_ses-1."""
    tables = []
    for name in participants:
        paths = (root / name / f"{name}_sessions.tsv" for root in roots)
        if path := next(filter(Path.exists, paths), None):
            own = _read(path, "session_id", "ses-")
            heads = [head for head in own.heads if head.lower() != "participant_id"]
            tables.append(Columns(heads, {f"{name}_{ses}": row for ses, row in own.rows.items()}))
    return joined(tables)
