"""Reads the cells of a column that a formula names, as amounts or as categories.

The cells are text as people typed it. Where the text could mean either, the error says how to
write the formula so that it is clear.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids.effects.formula import Use
from dipy_rician.workflows.files.text_tables import DASHES, MISSING_CELL, NUMBER

# A column with such a heading holds categories, even if they are numbered.
HEADING_OF_CODES = re.compile(
    r"(study[ _-]?)?(site|scanner|cent(er|re)|batch|dataset|cohort|group|arm|diagnosis|dx)"
    r"([ _-]?(id|code|number|no|nr))?",
    re.IGNORECASE,
)
# Whole numbers that take at most this many values, each twice on average, may be codes. It is a
# judgement: ages and test scores take more values, and few studies have more kinds of anything.
MOST_CODES = 6
# A cell that begins like this was probably meant as a number, as "89+" and "54 y" were.
NUMBER_LIKE = re.compile(r"[-+<>~≤≥]? ?\.?\d")
# The comma in such a number may mark decimals or thousands.
AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
ZERO_PADDED = re.compile(r"0\d+")


def is_missing(cell: object) -> bool:
    """Tell whether a cell is NaN, or says so as BIDS, R or a spreadsheet does."""
    return not str(cell) or bool(MISSING_CELL.fullmatch(str(cell)))


def _categories(heading: str, cells: list[str]) -> np.ndarray:
    """Return the cells as text, unless two of them differ only in case or spacing."""
    spellings: dict[str, str] = {}
    for cell in cells:
        if (first := spellings.setdefault("".join(cell.casefold().split()), cell)) != cell:
            raise ValueError(
                f"The column {heading} has both {first!r} and {cell!r}. Spell them alike if they "
                f"are one group, and otherwise rename one."
            )
    return np.array(cells, object)


def _numbers(heading: str, cells: list[str]) -> np.ndarray:
    """Convert cells that are all numbers, with decimal points or decimal commas."""
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(map(AMBIGUOUS_COMMA.fullmatch, with_comma)):
        raise ValueError(
            f"The column {heading} has {with_comma[0]}, whose comma may mark decimals or "
            f"thousands. Write its numbers with a decimal point, and no separator of thousands."
        )
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def read_variable(
    heading: str, cells: Sequence[object], uses: set[Use], people: Sequence[str]
) -> np.ndarray:
    """Return a column as patsy takes it: floats for amounts, and objects for categories.

    There is a cell for each scan, and none is missing. `people` says whose each scan is.
    """
    texts = [unicodedata.normalize("NFC", " ".join(str(cell).split())) for cell in cells]
    plain = [unicodedata.normalize("NFKC", text).translate(DASHES) for text in texts]
    is_coded = "calculation" not in uses and (
        "categories" in uses or bool(HEADING_OF_CODES.fullmatch(heading))
    )
    if words := [i for i, text in enumerate(plain) if not NUMBER.fullmatch(text)]:
        is_mostly_numbers = 2 * sum(bool(NUMBER_LIKE.match(text)) for text in plain) > len(plain)
        if is_mostly_numbers and not is_coded:
            raise ValueError(
                f"The column {heading} has {texts[words[0]]!r} for {people[words[0]]}, which is "
                f"not a number. Write a number or n/a there. If the column holds categories, "
                f"write C({heading}) in --formula."
            )
        return _categories(heading, texts)
    numbers = _numbers(heading, plain)
    distinct, is_whole = np.unique(numbers), bool((numbers % 1 == 0).all())
    if "calculation" in uses:
        return numbers
    # Two values are two groups, whatever their numbers are.
    if is_coded or len(distinct) == 2:
        return np.array([int(each) if is_whole else each for each in numbers.tolist()], object)
    is_few = 2 < len(distinct) <= min(MOST_CODES, len(numbers) / 2)
    if is_whole and (is_few or any(map(ZERO_PADDED.fullmatch, plain))):
        raise ValueError(
            f"The column {heading} has the numbers {list_some(sorted(set(texts)))}, which may be "
            f"codes or amounts. In --formula, write C({heading}) to compare them as groups, or "
            f"I({heading}) to fit a slope."
        )
    return numbers
