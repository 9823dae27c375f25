"""Tables that a spreadsheet, pandas and R all read alike."""

import contextlib
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

from dipy_rician.workflows.files.text_tables import NUMBER, Row, read_lines

MISSING = "n/a"  # as in BIDS
# A spreadsheet would run text that begins like this, unless an apostrophe leads it. A
# number with a sign is harmless, and stays as it was typed.
FORMULA = re.compile(r"\s*[=+\-@]")


def _cell(value: object) -> str:
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return MISSING if math.isnan(value) else f"{value:.8g}"
    text = " ".join(str(value).replace("\t", " ").splitlines())
    return f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text


def tsv_text(rows: Iterable[Sequence[object]]) -> str:
    """Lay out a table with one line for each row. Text stays text, and numbers stay numbers."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def write_tsv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    path.write_text(tsv_text(rows), "utf-8", "backslashreplace", newline="")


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
        rows = _split([f"{line}\n" for line in read_lines(path, remedy)])
    except csv.Error:
        raise ValueError(f"{path} has a cell that is too long. {remedy}") from None
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row.cells)]


def column_keys(path: Path, heads: Sequence[str]) -> list[str]:
    """Return the headings in lower case. Two that are alike would make a column ambiguous."""
    keys = [head.lower() for head in heads]
    if repeated := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise ValueError(f"{path} has several columns headed {repeated[0]}. Rename all but one.")
    return keys
