"""Writing a file whole or not at all."""

import contextlib
import os
import re
import socket
import stat
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

KEPT_OF_NAME = 48  # its last characters, so that the longest name still has a temporary one
# A temporary name tells its writer: by a checksum of the machine's name, and by the process.
WRITER = re.compile(r"\.part-[0-9a-f]{8}\.([0-9a-f]{8})\.(\d{1,9})-")
# No writer leaves its file untouched for longer, so after that even another machine's has died.
LONGEST_PAUSE = 600  # seconds


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _may_be_in_use(part: Path) -> bool:
    writer = WRITER.match(part.name)
    if not writer or time.time() - part.stat().st_mtime > LONGEST_PAUSE:
        return False
    try:
        if writer[1] == _machine():
            os.kill(int(writer[2]), 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return False
    return True


def clear_parts(folder: Path) -> None:
    """Remove the temporary files that killed runs have left in a folder."""
    for part in folder.glob(f".part-{'[0-9a-f]' * 8}[.-]*"):
        with contextlib.suppress(OSError):
            if not _may_be_in_use(part):
                part.unlink()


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
    writer = f"{uuid.uuid4().hex[:8]}.{_machine()}.{os.getpid()}"
    temporary = path.with_name(f".part-{writer}-{path.name[-KEPT_OF_NAME:]}")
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


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, whole or not at all. The text may hold a file name that is not valid Unicode."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
