"""A guard against damaged global heaps, in which an HDF5 file keeps its strings.

These heaps have no checksum. HDF5 steps through one by the sizes of its objects, so at a size of 0
it loops for ever, and not even Ctrl-C reaches Python. So we walk each heap as h5py reads it.
"""

import os
import struct
from typing import IO

HEAP_SIGNATURE = b"GCOL\x01"
# The heap and each of its objects open with a header of 8 bytes and a size. In an object's header,
# the first 2 bytes are its index.
HEADER = struct.Struct("<H6xQ")
# The last object has this index, and is the free space. Unlike the others', its size includes its
# header.
FREE_SPACE = 0


def _is_whole(file: IO[bytes], start: int) -> bool:
    """Tell whether the objects of the heap at byte `start` add up to the heap's own size."""

    def header_at(place: int) -> tuple[int, int]:
        file.seek(place)
        return HEADER.unpack(file.read(HEADER.size).ljust(HEADER.size, b"\0"))

    _, heap_size = header_at(start)
    place, end = start + HEADER.size, start + heap_size
    while place + HEADER.size <= end <= os.fstat(file.fileno()).st_size:
        index, size = header_at(place)
        if index == FREE_SPACE:
            return place + size == end
        place += HEADER.size + size + -size % 8  # Objects are padded to multiples of 8 bytes.
    return 0 <= end - place < HEADER.size


class CheckedReader:
    """A file object for h5py, which raises ValueError rather than hand over a damaged heap."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.read, self.seek, self.tell = file.read, file.seek, file.tell

    def readinto(self, buffer: memoryview) -> int:
        start = self.tell()
        count = self._file.readinto(buffer)  # type: ignore[attr-defined]
        if bytes(memoryview(buffer)[: len(HEAP_SIGNATURE)]) == HEAP_SIGNATURE:
            if not _is_whole(self._file, start):
                raise ValueError(f"the heap of strings at byte {start} is broken")
            self.seek(start + count)
        return count
