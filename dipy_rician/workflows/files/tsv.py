"""Tables that a spreadsheet, pandas and R all read alike."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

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
