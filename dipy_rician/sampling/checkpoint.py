"""A file that a killed run resumes from.

It is a signature and then records, each a length, a CRC-32 and an .npz archive without
pickles. The first record identifies the run. A record that a kill cut short is dropped.
"""

import contextlib
import hashlib
import io
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dipy_rician.sampling.lock import exclusive
from dipy_rician.support.atomic import atomic_path, clear_parts

SIGNATURE = b"dipy_rician checkpoint 3\n"
FRAME = struct.Struct("<QI")
Record = dict[str, np.ndarray]
# The one option that can change while the user's command stays the same.
PRIOR = "options (prior)"


class OtherRunError(ValueError):
    """The file is a sound checkpoint, but of a run with other data or options."""


def digest(parts: Iterable[object]) -> str:
    """A fingerprint of arrays, and of anything else by its `repr`."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()


def _write(file: BinaryIO, record: Record) -> None:
    buffer = io.BytesIO()
    # NumPy 2.0 would store allow_pickle=False as an array. np.load refuses pickles anyway.
    np.savez(buffer, **record)  # type: ignore[arg-type]
    file.write(FRAME.pack(buffer.tell(), zlib.crc32(buffer.getbuffer())))
    file.write(buffer.getbuffer())


def _read(file: BinaryIO) -> Record | None:
    frame = file.read(FRAME.size)
    if len(frame) < FRAME.size:
        return None
    length, checksum = FRAME.unpack(frame)
    if not 0 < length <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    payload = file.read(length)
    return dict(np.load(io.BytesIO(payload))) if zlib.crc32(payload) == checksum else None


class Checkpoint:
    """`identity` maps what must not change between runs, in words, to its fingerprint."""

    def __init__(self, path: str | os.PathLike, identity: dict[str, str]) -> None:
        self.path = Path(path).resolve()  # or `replace` would cut a link
        self._identity = {name: np.array(value) for name, value in identity.items()}
        if not self.path.exists() or self.path.stat().st_size == 0:
            self.replace()
        with self.path.open("rb") as file:
            found = _read(file) if file.read(len(SIGNATURE)) == SIGNATURE else None
            self._start = file.tell()
        if found is None:
            raise ValueError(
                f"{path} is not a checkpoint that this version of dipy_rician can resume, and "
                f"was left as it is. Give another path."
            )
        changed = [name for name, value in identity.items() if str(found.get(name)) != value]
        if changed == [PRIOR]:
            raise OtherRunError(
                f"The checkpoint {path} is of a run under another prior, and was left as it is. A "
                f"cohort's prior changes whenever a subject is added or dropped. To resume, give "
                f"that run's prior, such as a prior.json that it wrote. To start anew, delete it."
            )
        if changed:
            cause = next(name for name in changed if name != PRIOR)
            raise OtherRunError(
                f"The checkpoint {path} is of a run with other {cause}, and was left as it is. "
                f"Repeat that run unchanged, or delete it to start anew, or give another path."
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """The error of a full disk names no file."""
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path} ({error.strerror or error}). Mend that, "
                f"and the same run resumes; or give a path on another disk",
            ) from error

    def records(self) -> Iterator[Record]:
        """All whole records. Run it to the end before `append`: that trims a torn one."""
        with self.path.open("r+b") as file:
            end = file.seek(self._start)
            while (record := _read(file)) is not None:
                end = file.tell()
                yield record
            file.truncate(end)

    def append(self, record: Record) -> None:
        with self._writing(), self.path.open("ab") as file:
            _write(file, record)

    def replace(self, *records: Record) -> None:
        """Swap all records for these, at one stroke."""
        with self._writing(), atomic_path(self.path) as temporary, temporary.open("wb") as file:
            file.write(SIGNATURE)
            for record in (self._identity, *records):
                _write(file, record)


@contextlib.contextmanager
def open_checkpoint(path: str | os.PathLike, identity: dict[str, str]) -> Iterator[Checkpoint]:
    """For this run alone: two would trim and overwrite each other's records."""
    place = Path(path).resolve()
    if place.is_dir():
        raise ValueError(f"The checkpoint {path} is a folder. Give the name of a file.")
    place.parent.mkdir(parents=True, exist_ok=True)
    busy = f"The checkpoint {path} is in use by another run. Wait for it, or give another path."
    with exclusive(place, busy):
        clear_parts(place.parent)
        yield Checkpoint(path, identity)
