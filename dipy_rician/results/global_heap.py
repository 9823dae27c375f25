"""A check of the heaps in which HDF5 keeps strings.

They have no checksum. HDF5 steps through one by the sizes of its objects, so at a size of 0 it
loops for ever, where no signal reaches Python.
"""

import os
import struct
from typing import IO

SIGNATURE = b"GCOL\x01"
# The heap's head and that of each object: 8 bytes, then a size. Only an object's has an index.
HEAD = struct.Struct("<H6xQ")
FREE_SPACE = 0  # the index of the last object, whose size alone includes its head


def _is_whole(file: IO[bytes], start: int) -> bool:
    def head_at(place: int) -> tuple[int, int]:
        file.seek(place)
        return HEAD.unpack(file.read(HEAD.size).ljust(HEAD.size, b"\0"))

    place, end = start + HEAD.size, start + head_at(start)[1]
    while place + HEAD.size <= end <= os.fstat(file.fileno()).st_size:
        index, size = head_at(place)
        if index == FREE_SPACE:
            return place + size == end
        place += HEAD.size + size + -size % 8
    return 0 <= end - place < HEAD.size


class CheckedReader:
    """A file for h5py, which raises ValueError rather than hand over a damaged heap."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.read, self.seek, self.tell = file.read, file.seek, file.tell

    def readinto(self, buffer: memoryview) -> int:
        start = self.tell()
        count = self._file.readinto(buffer)  # type: ignore[attr-defined]
        if bytes(memoryview(buffer)[: len(SIGNATURE)]) == SIGNATURE:
            if not _is_whole(self._file, start):
                raise ValueError(f"the heap of strings at byte {start} is broken")
            self.seek(start + count)
        return count
