"""Find and read the names of an atlas's regions."""

import re
from collections.abc import Iterator
from pathlib import Path

from dipy_rician.workflows.files import fsl_atlas
from dipy_rician.workflows.files.name_tables import read_name_table

# FreeSurfer's table would misname any other atlas that happens to lie beside it, such as JHU's.
MAY_BE_FREESURFERS = re.compile(r"(?i)^sub-|aseg|aparc|wmparc|synthseg|freesurfer")
IMAGE_SUFFIX = re.compile(r"(\.\w+)?\.(gz|bz2)$|\.\w+$")
# A table beside an atlas has the atlas's stem and one of these endings. The last is MRIcron's.
TABLE_SUFFIXES = (".tsv", ".txt", ".ctab", ".lut", ".nii.txt")
NAMES_REMEDY = (
    "Give a table with the headings index and name, a number and a name on each line, or a file "
    "of labels from FreeSurfer, FSL, FSLeyes, ITK-SNAP or MRtrix."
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


def _fsl_description(atlas: Path) -> Iterator[Path]:
    """Yield the XML file of FSL that describes an atlas, if there is one."""
    found = fsl_atlas.descriptions_of(atlas.parent, _stem(atlas))
    for other in found[1:]:
        if read_names(other) != read_names(found[0]):
            raise ValueError(
                f"{found[0]} and {other} give different names to the regions of {atlas.name}. "
                f"Choose one with --label_names."
            )
    yield from found[:1]


def _candidates(atlas: Path) -> Iterator[Path]:
    """Yield the places where an atlas's names may be, with the most specific first."""
    yield from (atlas.with_name(_stem(atlas) + suffix) for suffix in TABLE_SUFFIXES)
    yield from _fsl_description(atlas)
    yield from _inherited_tables(atlas)
    if MAY_BE_FREESURFERS.search(atlas.name):
        yield atlas.with_name("FreeSurferColorLUT.txt")


def find_names(atlas: Path) -> Path | None:
    """Return the file of region names beside an atlas, or above it as in BIDS and FSL, if any."""
    return next((path for path in _candidates(atlas) if path.exists() or path.is_symlink()), None)


def read_names(path: Path) -> dict[int, str]:
    """Return the regions' names by label, with that of the label 0 if the file has one.

    The format is told from the file's content. Several regions may have the same name.
    """
    read = fsl_atlas.read_description if fsl_atlas.is_xml(path) else read_name_table
    if not (names := read(path, NAMES_REMEDY)):
        raise ValueError(f"{path} names no region. {NAMES_REMEDY}")
    return names
