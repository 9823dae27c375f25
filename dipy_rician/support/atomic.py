"""Writing a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

KEPT_OF_NAME = 48  # its last characters, so that the longest name still has a temporary one


def _inherit_access(path: Path, old: os.stat_result) -> None:
    """As far as the disk and the user's groups allow."""
    with contextlib.suppress(OSError):
        os.chown(path, -1, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary name with the same extension, which takes the place of `path` on success.

    A file that is replaced hands on its mode and group.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".part-{uuid.uuid4().hex[:8]}-{path.name[-KEPT_OF_NAME:]}")
    old = path.stat() if path.is_file() else None
    try:
        if old is not None:
            temporary.touch(0o600)  # what was private stays so while it is written
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if old is not None:
            _inherit_access(temporary, old)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
