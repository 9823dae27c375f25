"""Keeping a file to one run at a time."""

import contextlib
import errno
import fcntl
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

POLL_SECONDS = 0.2


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _acquire(marker: Path, when_busy: Callable[[], object]) -> BinaryIO:
    while True:
        file = marker.open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                file.close()
                when_busy()
                continue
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
def exclusive(path: Path, busy: str, wait: Callable[[str], object] | None = None) -> Iterator[None]:
    """If another run holds `path`, raise ``ValueError(busy)``, or else tell `wait` and wait.

    The lock is on a file beside it, so `path` may be replaced. A killed run's lock lapses.
    """
    marker, turns = path.with_name(f".{path.name}.lock"), itertools.count()

    def when_busy() -> None:
        if wait is None:
            raise ValueError(busy) from None
        if not next(turns):
            wait(busy)
        time.sleep(POLL_SECONDS)

    with _acquire(marker, when_busy):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                marker.unlink()
