"""The entities in the names of BIDS, and which files a scan inherits by them."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

IMAGES = (".nii", ".nii.gz")


def entities(path: Path) -> dict[str, str]:
    """As the name spells them, in its order."""
    return dict(re.findall(r"(?:^|_)([a-zA-Z]+)-([^_.]+)", path.name))


def most_specific(files: Iterable[Path], scan: Path, ignored: Sequence[str] = ()) -> Path | None:
    """By BIDS's inheritance: of the files with no entity that the scan lacks, the nearest."""
    theirs = entities(scan).items()
    own = {file: {k: v for k, v in entities(file).items() if k not in ignored} for file in files}
    return max(
        (file for file in sorted(own) if own[file].items() <= theirs),
        key=lambda file: (len(os.path.commonpath([file, scan])), len(own[file])),
        default=None,
    )


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """Return the files with this extension that apply to an image, the most specific last."""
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
    """Undo `entities`."""
    return "_".join(f"{key}-{value}" for key, value in own.items())


def as_label(text: str) -> str:
    """Keep the characters that the value of an entity may have."""
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def stem_of(scan: Path) -> str:
    """Return the entities that a scan's outputs inherit."""
    return name_of({key: value for key, value in entities(scan).items() if key != "desc"})
