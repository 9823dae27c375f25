"""Atomic writes, which leave either the whole new file or the old one.

The content goes to a hidden temporary file in the same folder, which is then renamed. The temporary
name says which machine and process wrote it, so that a later run can remove what a killed run left
behind and keep the files of runs that are still going.
"""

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

# A temporary name ends with this many characters of the real name. That keeps the extension, and
# stays within the file system's limit however long the real name is.
KEPT_OF_NAME = 48
# A temporary name starts with a random part, a checksum of the host name, and the process ID.
WRITER = re.compile(r"\.part-[0-9a-f]{8}\.(?P<machine>[0-9a-f]{8})\.(?P<process>\d{1,9})-")
# A temporary file that has not changed for this many seconds counts as abandoned. For a writer on
# another machine, that is the only sign that it has died.
LONGEST_PAUSE = 600


def _machine() -> str:
    """Return a checksum of the host name, as eight hexadecimal digits."""
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _may_be_in_use(part: Path) -> bool:
    """Tell whether the process that made this temporary file could still be writing to it."""
    writer = WRITER.match(part.name)
    if not writer or time.time() - part.stat().st_mtime > LONGEST_PAUSE:
        return False
    try:
        if writer["machine"] == _machine():
            os.kill(int(writer["process"]), 0)  # Signal 0 only asks whether the process exists.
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
    """Give a file the group and mode of the one that it replaces, as far as that is permitted."""
    with contextlib.suppress(OSError):
        os.chown(path, -1, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds.

    The temporary path has the same extension. If `path` exists, its mode and group are kept.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    writer = f"{uuid.uuid4().hex[:8]}.{_machine()}.{os.getpid()}"
    temporary = path.with_name(f".part-{writer}-{path.name[-KEPT_OF_NAME:]}")
    old = path.stat() if path.is_file() else None
    try:
        if old is not None:
            temporary.touch(0o600)  # The old file may be private, so the new one starts so too.
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if old is not None:
            _inherit_access(temporary, old)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write text atomically as UTF-8, escaping what is not valid Unicode, as in some file names."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
