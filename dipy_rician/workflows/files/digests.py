"""Fingerprints of the content of files."""

import contextlib
import hashlib
import time
import zlib
from pathlib import Path

from nibabel.openers import ImageOpener

from dipy_rician.support.text_files import LARGEST_TEXT, MEGABYTE
from dipy_rician.workflows.files.image_limits import LARGEST_HEADER, stored_bytes
from dipy_rician.workflows.files.images import ANY_KIND, open_image

UNREADABLE = "unreadable"
# A disk's clock may tick this slowly, so a newer file could change again and keep its times.
SLOWEST_TICK = 2.0  # seconds
# Version 0.3 took its checksums from this many pieces of a file, of this many bytes.
PIECES = 16
PIECE = 2**14


def _stamp(files: list[Path]) -> str | None:
    """Sum up what the disk says of these files. No write can keep a file's time of change."""
    found = [file.stat() for file in files]
    if any(time.time() - each.st_ctime < SLOWEST_TICK for each in found):
        return None
    facts = [(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _files_of(path: Path) -> tuple[list[Path], int]:
    """Return the files that hold an input, and the most bytes that one of them can need."""
    try:
        image = open_image(path, kinds=ANY_KIND)
    except ValueError:
        return [path], LARGEST_TEXT
    files = (Path(holder.filename) for holder in image.file_map.values())
    return [file for file in files if file.exists()], LARGEST_HEADER + stored_bytes(image)


def digest(path: Path, stamps: dict[str, str]) -> str:
    """Return the SHA-256 of all that a file holds once it is unpacked.

    `stamps` remembers it by the file's size and times, so that a scan which nobody has touched is
    not read again. A file that cannot be read is named in an error when it is fitted.
    """
    with contextlib.suppress(OSError, EOFError, zlib.error):
        files, most = _files_of(path)
        if (stamp := _stamp(files)) in stamps:
            return stamps[stamp]
        state = hashlib.sha256()
        for name in files:
            with ImageOpener(str(name)) as file:
                while file.tell() <= most and (block := file.read(MEGABYTE)):
                    state.update(block)
        if stamp:
            stamps[stamp] = state.hexdigest()
        return state.hexdigest()
    return UNREADABLE


def checksum(path: Path) -> int | None:
    """Return the checksum that version 0.3 recorded: of the size, and of pieces along the file."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        total = size = path.stat().st_size
        for start in range(size - PIECE, -PIECE, -max(size // PIECES, PIECE)):
            file.seek(max(start, 0))
            total = zlib.crc32(file.read(PIECE), total)
        return total
    return None
