"""Telling whether two names mean one file, before it exists."""

import contextlib
import os
import unicodedata
from pathlib import Path


def _ignores_case(path: Path) -> bool:
    """Whether its disk does, as a Mac's usually will. The nearest name with letters tells."""
    for folder in path.parents:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.isascii() and (other := entry.name.swapcase()) != entry.name:
                    twin = folder / other
                    return os.path.lexists(twin) and os.path.samestat(
                        os.lstat(twin), os.lstat(entry.path)
                    )
    return False


def place_of(path: Path) -> str:
    """A key that is the same for all names of a file: through links, or in other capitals."""
    path = path.resolve()
    if _ignores_case(path):
        return unicodedata.normalize("NFD", str(path).casefold())
    return str(path)
