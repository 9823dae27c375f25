"""Tables that a spreadsheet, pandas and R all read alike."""

import contextlib
import csv
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

from dipy_rician.workflows.files.text_tables import Row, read_text

MISSING = "n/a"  # as in BIDS
# A spreadsheet would run text that begins like this, unless an apostrophe leads it.
FORMULA = re.compile(r"\s*[=+\-@]")


def _cell(value: object) -> str:
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return MISSING if math.isnan(value) else f"{value:.8g}"
    text = " ".join(str(value).replace("\t", " ").splitlines())
    return f"'{text}" if FORMULA.match(text) else text


def write_tsv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """With one line for each row. Text stays text, and numbers stay numbers."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows(map(_cell, row) for row in rows)


def _split(lines: list[str]) -> list[Row]:
    """A quoted cell may hold a line end, but a stray quote must not swallow the rows after it."""
    with contextlib.suppress(csv.Error):
        reader = csv.reader(lines, delimiter="\t", strict=True)
        rows = [Row(reader.line_num, cells) for cells in reader]
        if not any("\t" in cell for row in rows for cell in row.cells):
            return rows
    return [Row(i, next(csv.reader([line], delimiter="\t"))) for i, line in enumerate(lines, 1)]


def read_tsv(path: Path, remedy: str) -> list[Row]:
    """The rows that hold anything, without the spaces round their cells."""
    try:
        rows = _split([f"{line}\n" for line in read_text(path, remedy).splitlines()])
    except csv.Error:
        raise ValueError(f"{path} has a cell that is too long. {remedy}") from None
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row.cells)]
