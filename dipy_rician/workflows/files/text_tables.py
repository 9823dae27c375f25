"""Tables of numbers, as programs, spreadsheets and people write them.

Lines of text are skipped, which is safe because the count must then match the image's.
"""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_rician.support.placeholders import require_content
from dipy_rician.support.text_files import LARGEST_NUMBERS, LARGEST_TEXT, read_text, too_large
from dipy_rician.workflows.files.other_formats import refuse_other_formats

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
MISSING = re.compile(r"[-+]?nan|#?n/?a", re.IGNORECASE)
# What stands where a number failed: neither a label nor a comment.
FAILED = re.compile(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*%).*")
DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"))
INVISIBLE = str.maketrans(dict.fromkeys("\x00\x1a\u200b\u200e\u200f\u2060\ufeff"))
QUOTES = str.maketrans(dict.fromkeys("\u201c\u201d", '"') | dict.fromkeys("'[]", " "))


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def values(self) -> list[float]:
        return [np.nan if MISSING.fullmatch(c) else float(c.replace(",", ".")) for c in self.cells]


def _split(line: str) -> list[str]:
    """Cells that may still hold commas. Between quoted cells, a comma can only separate."""
    if '"' in line:
        parts = line.split('"')
        line = " ".join(part if i % 2 else part.replace(",", " ") for i, part in enumerate(parts))
    return line.replace(";", " ").replace("|", " ").split()


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))


def _stands_for_number(cell: str) -> bool:
    return bool(
        re.match(r"\(?[-+]?\.?\d", cell) or MISSING.fullmatch(cell) or FAILED.fullmatch(cell)
    )


def _without_label(cells: list[str]) -> list[str]:
    labelled = len(cells) > 6 and not _stands_for_number(cells[0])
    return cells[1:] if labelled and all(map(_is_number, cells[1:])) else cells


def _is_text(cells: list[str]) -> bool:
    """Mostly words, or half words and led by one, as "Subject 1" is."""
    pieces = [piece for cell in cells for piece in cell.split(",") if piece]
    numbers = [_is_number(piece) or bool(FAILED.fullmatch(piece)) for piece in pieces]
    return 2 * sum(numbers) + numbers[0] <= len(numbers)


def _commas_are_decimal(rows: list[Row]) -> bool:
    cells = [cell for row in rows for cell in row.cells]
    if not all(NUMBER.fullmatch(cell) and cell[-1] != "," for cell in cells if "," in cell):
        return False
    # "0,0", "1,1000", "2,1000" is a column of volume numbers and a column of values.
    leads = [cell.partition(",")[0] for cell in cells if "," in cell]
    return not any(leads == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def read_lines(path: Path, remedy: str, limit: int = LARGEST_TEXT) -> list[str]:
    """Read a table's lines, without the invisible characters that editors leave in them."""
    require_content(path)
    refuse_other_formats(path)
    return read_text(path, remedy, limit).translate(INVISIBLE).splitlines()


def read_rows(path: Path, remedy: str) -> tuple[list[Row], list[str]]:
    """The rows of numbers, and the cells of the line above them. `remedy` is for other files."""
    text = "\n".join(read_lines(path, remedy, LARGEST_NUMBERS))
    # A character at a time, as normalising a long run of accents takes quadratic time.
    text = text.translate({ord(each): unicodedata.normalize("NFKC", each) for each in set(text)})
    lines = text.translate(DASHES | QUOTES).splitlines()
    rows = [Row(i, _split(COMMENT.sub("", line))) for i, line in enumerate(lines, 1)]
    rows = [row for row in rows if "".join(row.cells).strip(",")]
    numeric = [i for i, row in enumerate(rows) if not _is_text(row.cells)]
    if not numeric:
        raise ValueError(f"{path} holds no table of numbers. {remedy}")
    heading = " ".join(rows[numeric[0] - 1].cells) if numeric[0] else ""
    rows = rows[numeric[0] : numeric[-1] + 1]
    if not _commas_are_decimal(rows):
        rows = [Row(i, " ".join(cells).replace(",", " ").split()) for i, cells in rows]
    rows = [Row(i, _without_label(cells)) for i, cells in rows]
    for line, cells in rows:
        if wrong := [cell for cell in cells if not _is_number(cell)]:
            raise ValueError(f"{path}, line {line}: {wrong[0][:30]!r} is not a number. Correct it.")
    return rows, heading.replace(",", " ").lower().split()


def read_npy(path: Path) -> np.ndarray:
    if path.stat().st_size > LARGEST_NUMBERS:
        raise too_large(path, LARGEST_NUMBERS, "Give the table of this image.")
    try:
        # Mapping the file refuses a header that claims more numbers than the file holds.
        return np.array(np.squeeze(np.load(path, mmap_mode="r")), float)
    except (ValueError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is not a NumPy array of numbers. Save it again.") from error


def read_table(path: Path, remedy: str) -> tuple[np.ndarray, list[str]]:
    """Rows of equal length, or the array of a .npy file; and the cells of any heading."""
    if path.suffix == ".npy":
        return np.atleast_2d(read_npy(path)), []
    rows, heading = read_rows(path, remedy)
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"{path}: line {rows[0].line} has {len(rows[0].cells)} numbers, but line "
                f"{row.line} has {len(row.cells)}. Give every line the same count."
            )
    return np.array([row.values for row in rows]), heading
