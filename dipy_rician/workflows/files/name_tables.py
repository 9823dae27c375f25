"""Read a text table of region names, as tools and people write it.

A table with the headings index and name, such as a dseg.tsv of BIDS, is read by those. Any other
has one of these layouts, which is told from all its rows together:

    ITK-SNAP      17  220 216 20  1 1 1  "Left hippocampus"
    FSLeyes       17  0.86 0.85 0.08  Left hippocampus
    FreeSurfer    17  Left-Hippocampus  220 216 20 0
    MRtrix        17  L.HI  Left-Hippocampus  220 216 20 255
    MRIcron       17  Hippocampus_L  4101
    a plain list  17  Left hippocampus

A table that fits none of them, or whose rows differ in layout, is refused.
"""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dipy_rician.workflows.files.text_tables import NUMBER, Row, read_lines
from dipy_rician.workflows.files.tsv import MISSING, column_keys, split_cells

# A spreadsheet or pandas may write a whole number as 17.0.
INDEX = r"([-+]?\d{1,18})(?:\.0*)?"
# A row begins with its index, and then has a separator, a mark as in "17: name", or white space.
INDEX_FIRST = re.compile(rf'"?{INDEX}"?(?:\s*([,;|])|\s*[:=)]|\s+[-–](?=\s)|\s|$)(.*)')
# A row may end with its index instead, but only after a separator, since a name such as "Area 4"
# ends with a number too.
INDEX_LAST = re.compile(rf'(.*)([\t,;|]) ?"?{INDEX}"?')
# A comment after a row is set off by white space, unlike the mark in the name "lesion #2".
COMMENT = re.compile(r"\s#(?![0-9]).*")
HEX_COLOUR = re.compile(r"\s#[0-9a-f]{6}\b", re.IGNORECASE)
ORDINARY_WORD = re.compile(r"[A-Z]?[a-z]+,?")
# MRIcron's lists follow each name by the region's code in the original atlas.
NAME_AND_CODE = re.compile(r"(\S+) [0-9]{4}")
QUOTES = ('""', "''", "“”")
# The headings are looked for in this many lines, which leaves room for a title and a licence.
HEADING_LINES = 100
# So many numbers stand between the index and the name: none, FSLeyes' colour, or ITK-SNAP's colour
# with its opacity and two switches.
NUMBERS_BEFORE_NAME = (0, 3, 6)
# A colour after the name has at least this many numbers.
FEWEST_COLOUR_NUMBERS = 3
# So many numbers are FreeSurfer's usual colour, with its transparency.
USUAL_COLOUR_NUMBERS = 4


class _Entry(NamedTuple):
    """One row of a table: its line's number from 1, its index, and the rest of its text.

    Any separators of columns in that text have become tabs.
    """

    line: int
    label: int
    text: str


class _LineError(Exception):
    """A line cannot be read. The arguments are its number, and what is wrong with it."""


def _unquoted(name: str) -> str:
    """Return a name with single spaces, and without any quotes around it."""
    name = " ".join(name.split())
    return name[1:-1].strip() if name[:1] + name[-1:] in QUOTES else name


def _by_label(entries: Iterable[_Entry], may_repeat: bool = False) -> dict[int, str]:
    """Return the names by label. If a label `may_repeat`, it keeps the first of its names."""
    names: dict[int, str] = {}
    for line, label, text in entries:
        name = _unquoted(text)
        if name not in ("", MISSING) and names.setdefault(label, name) != name and not may_repeat:
            raise _LineError(line, f"gives a second name to region {label}, so keep one of them")
    return names


def _rows_from_headings(lines: list[str]) -> list[Row]:
    """Return a table's rows from its headings on, or none if it does not head index and name."""
    for (start, line), separator in itertools.product(enumerate(lines[:HEADING_LINES]), "\t,;| "):
        heads = [_unquoted(head).lower() for head in line.split(separator) if head.strip()]
        is_comment = line.lstrip().startswith("#")
        if is_comment or "index" not in heads or {"name", "label"}.isdisjoint(heads):
            continue
        if separator == " ":
            if heads[0] == "index" and len(heads) == 2:
                break  # This is a plain list, whose names may hold spaces too.
            lines = [" ".join(each.split()) for each in lines]
        return split_cells([""] * start + lines[start:], separator)
    return []


def _headed_entries(path: Path, heading: Row, rows: list[Row]) -> Iterable[_Entry]:
    """Yield the index and the name of each row under a heading."""
    heads = column_keys(path, [_unquoted(head) for head in heading.cells])
    columns = heads.index("index"), heads.index("name" if "name" in heads else "label")
    for line, cells in rows:
        index, name = (cells[i] if i < len(cells) else None for i in columns)
        number = re.fullmatch(INDEX, _unquoted(index or ""))
        # In BIDS a name may begin with #, so only a row without an index is a comment.
        if not number and (cells[0].startswith("#") or cells == heading.cells):
            continue
        if not number or name is None:
            raise _LineError(line, "is not a number and a name")
        if any(cells[len(heads) :]):
            raise _LineError(line, "has more cells than there are headings")
        yield _Entry(line, int(number[1]), name)


def _entry(line: int, index: str, separator: str | None, rest: str) -> _Entry:
    """Make an entry from the parts of a row, without any comment or hexadecimal colour."""
    if separator:
        rest = "\t".join(next(csv.reader([rest], delimiter=separator, skipinitialspace=True)))
    if '"' not in rest:
        rest = COMMENT.sub("", HEX_COLOUR.sub("", f" {rest}"))
    return _Entry(line, int(index), rest.strip())


def _entries(lines: list[str]) -> list[_Entry]:
    """Return the rows of a table without known headings. Any title above them is skipped."""
    texts = {i: line.strip().strip(",;|").strip() for i, line in enumerate(lines, 1)}
    texts = {i: text for i, text in texts.items() if text and not text.startswith(("#", "//"))}
    parts = {i: m.groups() for i, text in texts.items() if (m := INDEX_FIRST.fullmatch(text))} or {
        i: m.groups()[::-1] for i, text in texts.items() if (m := INDEX_LAST.fullmatch(text))
    }
    if texts and not parts:
        raise _LineError(min(texts), "has no number, and a list may count from 0 or from 1")
    first = min(parts, default=0)
    if stray := [i for i in texts if i > first and i not in parts]:
        raise _LineError(stray[0], "is not a number and a name")
    return [_entry(i, *each) for i, each in parts.items()]


def _count_numbers(words: Iterable[str]) -> int:
    """Count the words that are numbers, up to the first that is not."""
    return len(list(itertools.takewhile(NUMBER.fullmatch, words)))


def _without_numbers(entries: list[_Entry], counts: list[int], at_end: bool) -> list[_Entry]:
    """Remove the usual count of numbers from the start or the end of each entry's text.

    `counts` says how many each has there. It may be more than usual, as in "Area 4 255 0 0".
    """
    usual, shorter = statistics.median_low(counts), []
    for entry, count in zip(entries, counts, strict=True):
        if count < usual:
            raise _LineError(entry.line, "has fewer numbers than the other rows")
        text = entry.text.rsplit(None, usual)[0] if at_end else entry.text.split(None, usual)[-1]
        shorter.append(entry._replace(text=text))
    return shorter


def _without_abbreviations(entries: list[_Entry]) -> list[_Entry]:
    """Remove the first word of each entry, if those are abbreviations as in MRtrix's tables.

    They are if every entry has two words, each of which tells the regions apart, and the first is
    shorter and no ordinary word. Otherwise both belong to the name, as in "Left thalamus".
    """
    pairs = {entry.label: entry.text.split() for entry in entries}
    if any(len(entry.text.split()) != 2 for entry in entries):
        return entries
    short, long = zip(*pairs.values(), strict=True)
    are_distinct = len(set(short)) == len(set(long)) == len(pairs)
    are_words = 2 * sum(bool(ORDINARY_WORD.fullmatch(each)) for each in short) >= len(short)
    if not are_distinct or are_words or len("".join(short)) >= len("".join(long)):
        return entries
    return [entry._replace(text=entry.text.split()[1]) for entry in entries]


def _names_by_layout(entries: list[_Entry]) -> dict[int, str]:
    """Return the names in the rows of a table without known headings."""
    if not (entries := [entry for entry in entries if entry.text]):
        return {}
    # One word is always left for the name, which may itself be a number.
    before = [_count_numbers(entry.text.split()[:-1]) for entry in entries]
    after = [_count_numbers(entry.text.split()[:0:-1]) for entry in entries]
    if statistics.median_low(before) not in NUMBERS_BEFORE_NAME:
        raise _LineError(entries[0].line, "has numbers whose meaning is not clear")
    has_colours_last = False
    if statistics.median_low(before):
        entries = _without_numbers(entries, before, at_end=False)
    elif has_colours_last := statistics.median_low(after) >= FEWEST_COLOUR_NUMBERS:
        # A further number is FreeSurfer's type of tissue, unless it is needed to tell names apart.
        if len({each.text for each in _without_numbers(entries, after, at_end=True)}) < len(
            {each.label for each in entries}
        ):
            after = [min(count, USUAL_COLOUR_NUMBERS) for count in after]
        entries = _without_abbreviations(_without_numbers(entries, after, at_end=True))
    elif all("\t" in entry.text for entry in entries):
        entries = _without_abbreviations(entries)
    elif all(NAME_AND_CODE.fullmatch(entry.text) for entry in entries):
        names = [entry._replace(text=entry.text.split()[0]) for entry in entries]
        entries = names if len({each.text for each in names}) == len(names) else entries
    if several := [entry for entry in entries if "\t" in entry.text]:
        raise _LineError(several[0].line, "has several columns that could hold the name")
    # The tables of FreeSurfer and MRtrix may list a label again, under an older name.
    return _by_label(entries, may_repeat=has_colours_last)


def read_name_table(path: Path, remedy: str) -> dict[int, str]:
    """Return the regions' names by label. `remedy` ends the error for a file that is refused."""
    lines = read_lines(path, remedy)
    try:
        if rows := _rows_from_headings(lines):
            return _by_label(_headed_entries(path, rows[0], rows[1:]))
        return _names_by_layout(_entries(lines))
    except csv.Error:
        raise ValueError(f"{path} has a cell that is too long. {remedy}") from None
    except _LineError as error:
        line, fault = error.args
        shown = lines[line - 1].strip()[:40]
        raise ValueError(f"{path}, line {line}: {shown!r} {fault}. {remedy}") from None
