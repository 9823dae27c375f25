"""An image of labels on any grid, and the names of its regions."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.regions.table import whole_labels
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.placing import beyond_the_scan, resampled
from dipy_rician.workflows.files.text_tables import Row, read_lines
from dipy_rician.workflows.files.tsv import column_keys, read_tsv

IMAGE_SUFFIX = re.compile(r"(\.\w+)?\.(gz|bz2)$|\.\w+$")
COLOUR_TABLES = (".txt", ".ctab", ".lut")
TABLES = "Give a BIDS dseg.tsv, with the columns index and name, or a FreeSurfer colour table."


class Atlas(NamedTuple):
    labels: np.ndarray  # on the scan's grid
    names: dict[int, str]
    beyond: dict[
        int, float
    ]  # How many voxels of the scan each region lacks, outside its field of view.


def _stem(path: Path) -> str:
    return IMAGE_SUFFIX.sub("", path.name)


def _entities(path: Path) -> set[str]:
    """An atlas goes by any of three keys."""
    return {re.sub("^(atlas|desc)-", "seg-", each) for each in _stem(path).split("_")}


def _inherited(atlas: Path) -> Iterator[Path]:
    """As in BIDS: tables with some of the atlas's entities, the nearest and most specific first."""
    entities, folders = _entities(atlas), list(atlas.absolute().parents)
    tops = [i for i, folder in enumerate(folders) if (folder / "dataset_description.json").exists()]

    def rank(table: Path) -> tuple:
        return -len(_entities(table)), -sum(e in atlas.name for e in table.stem.split("_")), table

    for folder in folders[: 1 + min(tops, default=0)]:
        tables = sorted(folder.glob("*dseg.tsv"), key=rank)
        yield from (path for path in tables if _entities(path) <= entities | {"dseg"})


def find_names(atlas: Path) -> Path | None:
    """The table that lies beside an atlas, or above it in its BIDS dataset."""
    own = [atlas.with_name(_stem(atlas) + suffix) for suffix in (".tsv", *COLOUR_TABLES)]
    candidates = (*own, *_inherited(atlas), atlas.with_name("FreeSurferColorLUT.txt"))
    return next((path for path in candidates if path.exists() or path.is_symlink()), None)


def read_names(path: Path) -> dict[int, str]:
    lines = read_lines(path, TABLES)
    rows = read_tsv(path, TABLES)
    heads = [head.lower() for head in rows[0].cells] if rows else []
    if {"index", "name"} <= set(heads):
        heads = column_keys(path, heads)
        columns, rows = (heads.index("index"), heads.index("name")), rows[1:]
    else:
        columns = 0, 1
        rows = [Row(i, line.partition("#")[0].split()) for i, line in enumerate(lines, 1)]
    names: dict[int, str] = {}
    for number, cells in rows:
        try:
            if cells:
                names.setdefault(int(cells[columns[0]]), cells[columns[1]])
        except (ValueError, IndexError):
            raise ValueError(
                f"{path}, line {number}: {lines[number - 1][:40]!r} is not a number and a name. "
                f"{TABLES}"
            ) from None
    if not names:
        raise ValueError(f"{path} names no region. {TABLES}")
    return names


def read_atlas(path: Path, table: Path | None, series: Any, mask: np.ndarray) -> Atlas:
    """Each voxel of the `series` gets the label that its centre falls on."""
    image = images.open_image(path, "Give --labels a NIfTI or MGZ image.")
    shape = (*image.shape, 1, 1)[:3]
    if np.prod(image.shape) != np.prod(shape):
        raise ValueError(
            f"The atlas {path} has shape {image.shape}. Give a 3-D image, with one label per voxel."
        )
    values = images.read_map(image).reshape(shape)
    try:
        labels = whole_labels(resampled(values, image, series))
        outside, size = beyond_the_scan(values, image, series)
        indices, counts = np.unique(outside, return_counts=True)
        indices = whole_labels(indices)
    except ValueError as error:
        raise ValueError(f"{path} is no atlas. {error}") from None
    if not labels[mask].any():
        raise ValueError(
            f"No region of the atlas {path} lies in the mask. It may be on any grid, but must be "
            f"in the scan's space: register it to the scan first."
        )
    table = table or find_names(path)
    beyond: dict[int, float] = {}
    for index, count in zip(indices.tolist(), counts.tolist(), strict=True):
        beyond[index] = beyond.get(index, 0) + size * count
    return Atlas(labels, read_names(table) if table else {}, beyond)
