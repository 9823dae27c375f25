"""Names of files for outputs, which get shared. A full path may name a user or a patient."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

# The folders that names start from, each by the prefix of such names. The output folder is first.
Roots = Mapping[str, Path]
OUTPUT, SOURCE, RAW = "bids::", "bids:source:", "bids:raw:"
# BIDS fixes the names of these folders, so they give nothing away.
NEUTRAL = (os.pardir, "derivatives", "sourcedata", "code")


def shared_name(path: Path, roots: Roots, most_folders: int = 0) -> str:
    """Name a file from the nearest root that holds it.

    Any other file is named by the way to it from a root, if that way names at most `most_folders`
    folders. Otherwise it goes by its last name alone, and cannot be found again.
    """
    whole = Path(os.path.abspath(path))
    places = {prefix: Path(os.path.abspath(root)) for prefix, root in roots.items()}
    for prefix in sorted(places, key=lambda each: -len(places[each].parts)):
        if places[prefix] in whole.parents:
            return prefix + whole.relative_to(places[prefix]).as_posix()
    for prefix, root in roots.items():
        way = Path(os.path.relpath(whole.parent.resolve() / whole.name, root.resolve()))
        if sum(name not in NEUTRAL for name in way.parent.parts) <= most_folders:
            return ("" if prefix == OUTPUT else prefix) + way.as_posix()
    return whole.name


def locate(name: str, roots: Roots) -> Path | None:
    """Undo `shared_name` for a BIDS study. Return None if the name does not tell the place."""
    if name.startswith(os.pardir):
        name = OUTPUT + name
    for prefix, root in roots.items():
        if name.startswith(prefix):
            return Path(os.path.normpath(root.resolve() / name.removeprefix(prefix)))
    return None


def without_folders(text: str, files: Iterable[Path]) -> str:
    """Take the folders of these files, and all folders above those, out of a message."""
    spellings = {each for file in files for each in (file, file.absolute(), file.resolve())}
    folders = {str(folder) for file in spellings for folder in file.parents if folder.name}
    longest_first = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    return re.sub(rf"(?<![\w./])(?:{longest_first})/", "", text) if folders else text
