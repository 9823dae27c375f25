"""Read tables of numbers, as programs, spreadsheets and people write them.

Cells may be separated by white space, commas, semicolons or bars, and may have decimal commas.
Comments, and lines of words above and below the numbers, are skipped. That is safe because callers
check the count of numbers against the image.
"""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_rician.support.placeholders import require_content
from dipy_rician.support.text_files import LARGEST_NUMBERS, LARGEST_TEXT, read_text, too_large
from dipy_rician.workflows.files.other_formats import refuse_other_formats

# A number may have a decimal point or a decimal comma.
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
# These cells are read as NaN.
MISSING_CELL = re.compile(r"[-+]?nan|#?n/?a", re.IGNORECASE)
# A failed calculation leaves cells like inf or #DIV/0!, which must not pass for labels or comments.
FAILED_CELL = re.compile(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*%).*")
# Word processors replace the minus sign by these characters.
DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"))
INVISIBLE = str.maketrans(dict.fromkeys("\x00\x1a\u200b\u200e\u200f\u2060\ufeff"))
# Curly double quotes become straight, and the single quotes and brackets of a printed list go.
QUOTES = str.maketrans(dict.fromkeys("\u201c\u201d", '"') | dict.fromkeys("'[]", " "))
# A line may begin with a label, such as "bvals:", if at least this many numbers follow, as in a row
# with one for each volume. In a shorter row, a word is more likely a mistake.
FEWEST_AFTER_LABEL = 6


class Row(NamedTuple):
    """The cells of one line of a file, with the line's number from 1 for error messages."""

    line: int
    cells: list[str]

    @property
    def values(self) -> list[float]:
        return [
            np.nan if MISSING_CELL.fullmatch(c) else float(c.replace(",", ".")) for c in self.cells
        ]


def _split(line: str) -> list[str]:
    """Split a line into cells, but not yet at commas, which may be decimal.

    In a line that has quoted cells, a comma outside the quotes is always a separator.
    """
    if '"' in line:
        parts = line.split('"')  # The parts at odd places were inside quotes.
        line = " ".join(part if i % 2 else part.replace(",", " ") for i, part in enumerate(parts))
    return line.replace(";", " ").replace("|", " ").split()


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or MISSING_CELL.fullmatch(cell))


def _stands_for_number(cell: str) -> bool:
    """Tell whether a cell was meant as a number, even if it is malformed."""
    return bool(
        re.match(r"\(?[-+]?\.?\d", cell)
        or MISSING_CELL.fullmatch(cell)
        or FAILED_CELL.fullmatch(cell)
    )


def _without_label(cells: list[str]) -> list[str]:
    """Drop a leading word from a long row of numbers."""
    labelled = len(cells) > FEWEST_AFTER_LABEL and not _stands_for_number(cells[0])
    return cells[1:] if labelled and all(map(_is_number, cells[1:])) else cells


def _is_text(cells: list[str]) -> bool:
    """Tell whether a line is mostly words, or half words and led by one, as "Subject 1" is."""
    pieces = [piece for cell in cells for piece in cell.split(",") if piece]
    is_numeric = [_is_number(piece) or bool(FAILED_CELL.fullmatch(piece)) for piece in pieces]
    n_numbers = sum(is_numeric)
    n_words = len(pieces) - n_numbers
    return n_words > n_numbers or (n_words == n_numbers and not is_numeric[0])


def _commas_are_decimal(rows: list[Row]) -> bool:
    """Tell whether the table's commas are decimal marks, and not separators."""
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
    """Return a file's rows of numbers, and the lower-case words of the heading above them.

    `remedy` ends the error for a file that is not such a table.
    """
    text = "\n".join(read_lines(path, remedy, LARGEST_NUMBERS))
    # Characters are normalised one at a time, since a long run of accents would take quadratic
    # time.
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
    """Read a .npy file as floats, without its axes of length 1."""
    if path.stat().st_size > LARGEST_NUMBERS:
        raise too_large(path, LARGEST_NUMBERS, "Give the table of this image.")
    try:
        # Mapping the file refuses a header that claims more numbers than the file holds.
        return np.array(np.squeeze(np.load(path, mmap_mode="r")), float)
    except (ValueError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is not a NumPy array of numbers. Save it again.") from error


def read_numbers(path: Path, remedy: str) -> tuple[np.ndarray, list[str]]:
    """Return a rectangular table from a text or .npy file, and the words of any heading."""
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
