"""What a dataset's participants.tsv and *_sessions.tsv say of each scan."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_rician.workflows.files.tsv import column_keys, read_tsv

PARTICIPANTS = "participants.tsv"


class Columns(NamedTuple):
    """A table without its column of labels. Its cells are text, exactly as they were typed."""

    heads: list[str]
    rows: dict[str, dict[str, str]]  # They go by their label, and then by their heading.

    def cells(self, label: object) -> list[str | float]:
        row = self.rows.get(str(label), {})
        return [row.get(head) or math.nan for head in self.heads]


def _read(path: Path, column: str, prefix: str) -> Columns:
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
        if label == prefix:  # Such a row is a note, and nobody's.
            continue
        if label in found.rows:
            raise ValueError(f"{path} has several rows for {label}. Keep one.")
        found.rows[label] = row
    return found


def read_participants(roots: Sequence[Path]) -> Columns | None:
    """Read the file of the first of these datasets that has one."""
    path = next((path for root in roots if (path := root / PARTICIPANTS).exists()), None)
    return _read(path, "participant_id", "sub-") if path else None


def read_sessions(roots: Sequence[Path], participants: Sequence[str]) -> Columns:
    """Gather each participant's own file. Rows go by labels such as sub-01_ses-1."""
    spellings: dict[str, str] = {}
    rows = {}
    for name in participants:
        paths = (root / name / f"{name}_sessions.tsv" for root in roots)
        if path := next(filter(Path.exists, paths), None):
            own = _read(path, "session_id", "ses-")
            heads = {
                h: spellings.setdefault(h.lower(), h)
                for h in own.heads
                if h.lower() != "participant_id"
            }
            for session, row in own.rows.items():
                rows[f"{name}_{session}"] = {new: row.get(old, "") for old, new in heads.items()}
    return Columns(list(spellings.values()), rows)
