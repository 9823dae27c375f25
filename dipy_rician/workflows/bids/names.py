"""Reads and builds BIDS file names.

An entity is a pair such as "sub-01" in a name. By the inheritance principle of BIDS, a file applies
to a scan if it has no entity that the scan lacks, and the nearest such file wins.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

IMAGES = (".nii", ".nii.gz")


def entities(path: Path) -> dict[str, str]:
    """Return the entities of a file's name in their order, such as {"sub": "01", "ses": "1"}."""
    return dict(re.findall(r"(?:^|_)([a-zA-Z]+)-([^_.]+)", path.name))


def most_specific(files: Iterable[Path], scan: Path, ignored: Sequence[str] = ()) -> Path | None:
    """Return the file that applies best to a scan, or None if none of them applies.

    The one nearest to the scan's folder wins, and then the one with most entities. The entities in
    `ignored` do not count.
    """
    theirs = entities(scan).items()
    own = {file: {k: v for k, v in entities(file).items() if k not in ignored} for file in files}
    return max(
        (file for file in sorted(own) if own[file].items() <= theirs),
        key=lambda file: (len(os.path.commonpath([file, scan])), len(own[file])),
        default=None,
    )


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """Return the *_dwi files with this extension that apply to an image, the most specific last."""
    theirs, folders = entities(image).items(), [f for f in image.parents if f.is_relative_to(root)]
    return [
        path
        for folder in reversed(folders)
        for path in sorted(folder.glob(f"*dwi{extension}"), key=lambda each: len(entities(each)))
        if f"_{path.name}".endswith(f"_dwi{extension}")
        and not path.name.startswith(".")
        and entities(path).items() <= theirs
    ]


def name_of(own: dict[str, str]) -> str:
    """Join entities into a name, such as "sub-01_ses-1"."""
    return "_".join(f"{key}-{value}" for key, value in own.items())


def as_label(text: str) -> str:
    """Return the text with only the characters that an entity's value may have."""
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def stem_of(scan: Path) -> str:
    """Return the start of the names of a scan's outputs, which is all its entities but desc."""
    return name_of({key: value for key, value in entities(scan).items() if key != "desc"})
