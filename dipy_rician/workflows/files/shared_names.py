"""Name files in records and reports without their full paths.

Those outputs get shared, and a full path may reveal the name of a user or a patient.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

# Roots are the folders that names are relative to, each under the prefix that such names get. The
# output folder comes first.
Roots = Mapping[str, Path]
# These are the prefixes of BIDS URIs into the output, the input and the raw dataset.
OUTPUT = "bids::"
SOURCE = "bids:source:"
RAW = "bids:raw:"
# BIDS fixes the names of these folders, so they give nothing away.
STANDARD_FOLDERS = (os.pardir, "derivatives", "sourcedata", "code")


def shared_name(path: Path, roots: Roots, most_folders: int = 0) -> str:
    """Return a name for a file that is safe to share.

    A file inside a root is named relative to the innermost such root. A file elsewhere is named by
    its relative path from a root, such as ``../priors/a.json``, if that reveals at most
    `most_folders` folders beside the standard ones. Failing that, it gets its base name, from which
    `locate` cannot find it again.
    """
    absolute = Path(os.path.abspath(path))
    places = {prefix: Path(os.path.abspath(root)) for prefix, root in roots.items()}
    for prefix in sorted(places, key=lambda each: -len(places[each].parts)):
        if places[prefix] in absolute.parents:
            return prefix + absolute.relative_to(places[prefix]).as_posix()
    for prefix, root in roots.items():
        relative = Path(os.path.relpath(absolute.parent.resolve() / absolute.name, root.resolve()))
        if sum(name not in STANDARD_FOLDERS for name in relative.parent.parts) <= most_folders:
            return ("" if prefix == OUTPUT else prefix) + relative.as_posix()
    return absolute.name


def locate(name: str, roots: Roots) -> Path | None:
    """Undo `shared_name` for a BIDS study. Return None if the name does not tell the place."""
    if name.startswith(os.pardir):
        name = OUTPUT + name
    for prefix, root in roots.items():
        if name.startswith(prefix):
            return Path(os.path.normpath(root.resolve() / name.removeprefix(prefix)))
    return None


def without_folders(text: str, files: Iterable[Path]) -> str:
    """Remove from a message the folders of these files, and all folders above those."""
    spellings = {each for file in files for each in (file, file.absolute(), file.resolve())}
    folders = {str(folder) for file in spellings for folder in file.parents if folder.name}
    longest_first = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    return re.sub(rf"(?<![\w./])(?:{longest_first})/", "", text) if folders else text
