"""Tools for file names, such as telling whether two names would refer to the same file."""

import contextlib
import os
import unicodedata
from pathlib import Path

# A pattern is a file name that may hold wildcards, or a list of such names.
Pattern = str | os.PathLike | list


def _ignores_case(path: Path) -> bool:
    """Tell whether the file system at this path ignores case, as a Mac's usually does.

    The path need not exist. The test takes an entry of the nearest folder that has one, swaps the
    case of its name, and sees whether that leads to the same file.
    """
    for folder in path.parents:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.isascii() and (other := entry.name.swapcase()) != entry.name:
                    swapped = folder / other
                    return os.path.lexists(swapped) and os.path.samestat(
                        os.lstat(swapped), os.lstat(entry.path)
                    )
    return False


def place_of(path: Path) -> str:
    """Return a key that is equal for all names of one file, which need not exist yet.

    Symbolic links are resolved, and case is ignored if the file system ignores it.
    """
    path = path.resolve()
    if _ignores_case(path):
        return unicodedata.normalize("NFD", str(path).casefold())
    return str(path)
