"""Keeping a file to one run at a time."""

import contextlib
import errno
import fcntl
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _acquire(marker: Path, busy: str) -> BinaryIO:
    while True:
        file = marker.open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                file.close()
                raise ValueError(busy) from None
            warnings.warn(
                f"The disk of {marker.parent} refuses locks ({error.strerror}). Make sure that no "
                f"other run uses {marker.name[1:].removesuffix('.lock')} at the same time.",
                stacklevel=2,
            )
            return file
        if _is_at(file, marker):
            return file
        file.close()  # its last holder has removed it meanwhile


@contextlib.contextmanager
def exclusive(path: Path, busy: str) -> Iterator[None]:
    """Raise ``ValueError(busy)`` if another thread or process holds `path`.

    The lock is on a file beside it, so `path` may be replaced. A killed run's lock lapses.
    """
    marker = path.with_name(f".{path.name}.lock")
    with _acquire(marker, busy):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                marker.unlink()
