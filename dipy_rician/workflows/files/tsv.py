"""Write and read tab-separated tables, in a form that spreadsheets, pandas and R read alike."""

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

# BIDS writes a missing value like this.
MISSING = "n/a"
# A spreadsheet would run text that begins like this as a formula, so it gets a leading apostrophe.
# A number with a sign is harmless, and stays as it was typed.
FORMULA = re.compile(r"\s*[=+\-@]")


def _cell(value: object) -> str:
    """Format a value as the text of one cell, with no tab or line break in it."""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return MISSING if math.isnan(value) else f"{value:.8g}"
    text = " ".join(str(value).replace("\t", " ").splitlines())
    return f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text


def tsv_text(rows: Iterable[Sequence[object]]) -> str:
    """Return the text of a table, with one line for each row."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def write_tsv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    path.write_text(tsv_text(rows), "utf-8", "backslashreplace", newline="")


def _split(lines: list[str], separator: str) -> list[Row]:
    """Split lines into rows of cells.

    A quoted cell may span lines. But a stray quote would swallow the rows after it, so if the
    quoting is broken or a cell holds a tab, each line is split on its own.
    """
    with contextlib.suppress(csv.Error):
        reader = csv.reader(lines, delimiter=separator, strict=True)
        rows = [Row(reader.line_num, cells) for cells in reader]
        if not any("\t" in cell for row in rows for cell in row.cells):
            return rows
    return [Row(i, *csv.reader([line], delimiter=separator)) for i, line in enumerate(lines, 1)]


def split_cells(lines: list[str], separator: str = "\t") -> list[Row]:
    """Return the rows that are not empty, with their cells stripped of white space."""
    rows = _split([f"{line}\n" for line in lines], separator)
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row.cells)]


def read_tsv(path: Path, remedy: str) -> list[Row]:
    """Return the rows of a tab-separated file, as `split_cells` gives them."""
    try:
        return split_cells(read_lines(path, remedy))
    except csv.Error:
        raise ValueError(f"{path} has a cell that is too long. {remedy}") from None


def column_keys(path: Path, heads: Sequence[str]) -> list[str]:
    """Return the headings in lower case, and refuse a table in which two are then equal."""
    keys = [head.lower() for head in heads]
    if repeated := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise ValueError(f"{path} has several columns headed {repeated[0]}. Rename all but one.")
    return keys
