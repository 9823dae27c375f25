"""Read the atlas of ``--labels`` onto a scan's grid, and find the names of its regions."""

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
NAMES_REMEDY = (
    "Give a BIDS dseg.tsv, with the columns index and name, or a FreeSurfer colour table."
)


class Atlas(NamedTuple):
    """An atlas that has been resampled to a scan's grid."""

    # Each voxel of the scan has its region's label, or 0.
    labels: np.ndarray
    # The regions' names, by label.
    names: dict[int, str]
    # The volume of each region that lies outside the scan's field of view, in voxels of the scan.
    beyond: dict[int, float]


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


def read_atlas(path: Path, table: Path | None, series: Any, mask: np.ndarray) -> Atlas:
    """Read an atlas, and give each voxel of the scan the label that its centre falls on.

    The names come from `table`, or if that is None, from the file that `find_names` finds.
    """
    image = images.open_image(path, "Give --labels a NIfTI or MGZ image.")
    shape = images.spatial_shape(image)
    if np.prod(image.shape) != np.prod(shape):
        raise ValueError(
            f"The atlas {path} has shape {image.shape}. Give a 3-D image, with one label per voxel."
        )
    values = images.read_map(image).reshape(shape)
    try:
        labels = whole_labels(resampled(values, image, series))
        outside, voxel_volume = beyond_the_scan(values, image, series)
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
        beyond[index] = beyond.get(index, 0) + voxel_volume * count
    return Atlas(labels, read_names(table) if table else {}, beyond)
