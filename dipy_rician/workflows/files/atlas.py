"""Find and read the names of an atlas's regions."""

import re
from collections.abc import Iterator
from pathlib import Path

from dipy_rician.workflows.files.text_tables import Row, read_lines
from dipy_rician.workflows.files.tsv import column_keys, read_tsv

IMAGE_SUFFIX = re.compile(r"(\.\w+)?\.(gz|bz2)$|\.\w+$")
COLOUR_TABLES = (".txt", ".ctab", ".lut")
NAMES_REMEDY = (
    "Give a BIDS dseg.tsv, with the columns index and name, or a FreeSurfer colour table."
)


def _stem(path: Path) -> str:
    return IMAGE_SUFFIX.sub("", path.name)


def _entities(path: Path) -> set[str]:
    """Return the parts of a BIDS file name, with atlas- and desc- spelt as their synonym seg-."""
    return {re.sub("^(atlas|desc)-", "seg-", each) for each in _stem(path).split("_")}


def _inherited_tables(atlas: Path) -> Iterator[Path]:
    """Yield the dseg.tsv files that apply to an atlas by the inheritance principle of BIDS.

    A table applies if the atlas's name has all of its entities. The nearest and most specific comes
    first. Outside a BIDS dataset, only the atlas's own folder is searched.
    """
    entities, folders = _entities(atlas), list(atlas.absolute().parents)
    dataset_roots = [
        i for i, folder in enumerate(folders) if (folder / "dataset_description.json").exists()
    ]

    def rank(table: Path) -> tuple:
        n_spelt_alike = sum(entity in atlas.name for entity in table.stem.split("_"))
        return -len(_entities(table)), -n_spelt_alike, table

    for folder in folders[: 1 + min(dataset_roots, default=0)]:
        tables = sorted(folder.glob("*dseg.tsv"), key=rank)
        yield from (path for path in tables if _entities(path) <= entities | {"dseg"})


def find_names(atlas: Path) -> Path | None:
    """Return the table of region names beside an atlas, or above it in its BIDS dataset, if any."""
    own = [atlas.with_name(_stem(atlas) + suffix) for suffix in (".tsv", *COLOUR_TABLES)]
    candidates = (*own, *_inherited_tables(atlas), atlas.with_name("FreeSurferColorLUT.txt"))
    return next((path for path in candidates if path.exists() or path.is_symlink()), None)


def read_names(path: Path) -> dict[int, str]:
    """Return the regions' names by label, from a BIDS dseg.tsv or a FreeSurfer colour table."""
    lines = read_lines(path, NAMES_REMEDY)
    rows = read_tsv(path, NAMES_REMEDY)
    heads = [head.lower() for head in rows[0].cells] if rows else []
    if {"index", "name"} <= set(heads):
        heads = column_keys(path, heads)
        index_column, name_column, rows = heads.index("index"), heads.index("name"), rows[1:]
    else:
        index_column, name_column = 0, 1
        rows = [Row(i, line.partition("#")[0].split()) for i, line in enumerate(lines, 1)]
    names: dict[int, str] = {}
    for number, cells in rows:
        try:
            if cells:
                names.setdefault(int(cells[index_column]), cells[name_column])
        except (ValueError, IndexError):
            raise ValueError(
                f"{path}, line {number}: {lines[number - 1][:40]!r} is not a number and a name. "
                f"{NAMES_REMEDY}"
            ) from None
    if not names:
        raise ValueError(f"{path} names no region. {NAMES_REMEDY}")
    return names
