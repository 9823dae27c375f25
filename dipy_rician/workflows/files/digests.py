"""Hashes of input files, by which a later run can tell whether an input has changed."""

import contextlib
import hashlib
import time
import zlib
from pathlib import Path

from nibabel.openers import ImageOpener

from dipy_rician.support.text_files import LARGEST_TEXT, MEGABYTE
from dipy_rician.workflows.files.image_limits import LARGEST_HEADER, stored_bytes
from dipy_rician.workflows.files.images import ANY_KIND, open_image

# This takes the place of the digest of a file that cannot be read.
UNREADABLE = "unreadable"
# A file system's timestamps may be this coarse, in seconds, as FAT's are. A file that is younger
# than this could change again and keep its timestamps.
SLOWEST_TICK = 2.0
# Version 0.3 took its checksums from about this many pieces of a file.
N_PIECES = 16
# Each of those pieces had this many bytes.
PIECE_BYTES = 2**14


def _stamp(files: list[Path]) -> str | None:
    """Return a hash of these files' inodes, sizes and times, or None if one has just changed.

    A program can restore a file's mtime after writing to it, but not its ctime.
    """
    found = [file.stat() for file in files]
    if any(time.time() - each.st_ctime < SLOWEST_TICK for each in found):
        return None
    facts = [(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _files_of(path: Path) -> tuple[list[Path], int]:
    """Return the files that hold an input, and the most bytes that one of them can need.

    An image may be a pair of .hdr and .img. A file that is neither an image nor a transform in
    HDF5 is taken for text.
    """
    if path.suffix == ".h5":
        return [path], path.stat().st_size
    try:
        image = open_image(path, kinds=ANY_KIND)
    except ValueError:
        return [path], LARGEST_TEXT
    files = (Path(holder.filename) for holder in image.file_map.values())
    return [file for file in files if file.exists()], LARGEST_HEADER + stored_bytes(image)


def digest(path: Path, stamps: dict[str, str]) -> str:
    """Return the SHA-256 of a file's content after decompression, or `UNREADABLE`.

    `stamps` is a cache from `_stamp` to the digest, which this function reads and adds to. A scan
    that nobody has touched is thus not read again. An unreadable file raises no error here, because
    the fit's own reader gives a better one.
    """
    with contextlib.suppress(OSError, EOFError, zlib.error):
        files, most_bytes = _files_of(path)
        if (stamp := _stamp(files)) in stamps:
            return stamps[stamp]
        state = hashlib.sha256()
        for name in files:
            with ImageOpener(str(name)) as file:
                while file.tell() <= most_bytes and (block := file.read(MEGABYTE)):
                    state.update(block)
        if stamp:
            stamps[stamp] = state.hexdigest()
        return state.hexdigest()
    return UNREADABLE


def checksum(path: Path) -> int | None:
    """Return the CRC-32 that version 0.3 recorded, or None if the file cannot be read.

    The checksum covers only the file's size and some evenly spaced pieces of its content.
    """
    with contextlib.suppress(OSError), path.open("rb") as file:
        total = size = path.stat().st_size
        for start in range(size - PIECE_BYTES, -PIECE_BYTES, -max(size // N_PIECES, PIECE_BYTES)):
            file.seek(max(start, 0))
            total = zlib.crc32(file.read(PIECE_BYTES), total)
        return total
    return None
