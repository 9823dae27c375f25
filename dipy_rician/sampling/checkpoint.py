"""The checkpoint file, from which a killed run resumes.

The file is a signature followed by records. Each record is a length, a CRC-32 and an .npz archive
without pickles. The first record identifies the run. Independent voxels then append a record for
each finished chunk, whereas a field keeps a single one with its whole state. A record that a kill
cut short is dropped.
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
# Each record opens with its length in bytes and its CRC-32.
FRAME = struct.Struct("<QI")
Record = dict[str, np.ndarray]
# The prior's key in a run's identity. It gets a message of its own, because it is the one option
# that can change while the user's command stays the same.
PRIOR_KEY = "options (prior)"


class OtherRunError(ValueError):
    """The file is a sound checkpoint, but of a run with other data or options."""


def digest(parts: Iterable[object]) -> str:
    """Return a fingerprint of the parts, from the bytes of arrays and the `repr` of others."""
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
    """Return the next record, or None if there is none or it is incomplete or corrupted."""
    frame = file.read(FRAME.size)
    if len(frame) < FRAME.size:
        return None
    length, checksum = FRAME.unpack(frame)
    if not 0 < length <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    payload = file.read(length)
    return dict(np.load(io.BytesIO(payload))) if zlib.crc32(payload) == checksum else None


class Checkpoint:
    """The checkpoint of one run. The file is created if it is missing or empty.

    `identity` holds a fingerprint of each thing that must not change when the run is resumed. Its
    keys are shown to the user, and complete the phrase "a run with other ...".
    """

    def __init__(self, path: str | os.PathLike, identity: dict[str, str]) -> None:
        # Without resolving, `replace` would overwrite a symbolic link instead of its target.
        self.path = Path(path).resolve()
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
        if changed == [PRIOR_KEY]:
            raise OtherRunError(
                f"The checkpoint {path} is of a run under another prior, and was left as it is. A "
                f"cohort's prior changes whenever a subject is added or dropped. To resume, give "
                f"that run's prior, such as a prior.json that it wrote. To start anew, delete it."
            )
        if changed:
            cause = next(name for name in changed if name != PRIOR_KEY)
            raise OtherRunError(
                f"The checkpoint {path} is of a run with other {cause}, and was left as it is. "
                f"Repeat that run unchanged, or delete it to start anew, or give another path."
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Add the path and a remedy to an OSError, since that of a full disk names no file."""
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path} ({error.strerror or error}). Mend that, "
                f"and the same run resumes; or give a path on another disk",
            ) from error

    def records(self) -> Iterator[Record]:
        """Yield the whole records after the identity, and then cut any torn one off the file.

        Exhaust this iterator before calling `append`, or the new record may follow a torn one.
        """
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
        """Atomically replace all records after the identity with these."""
        with self._writing(), atomic_path(self.path) as temporary, temporary.open("wb") as file:
            file.write(SIGNATURE)
            for record in (self._identity, *records):
                _write(file, record)


@contextlib.contextmanager
def open_checkpoint(path: str | os.PathLike, identity: dict[str, str]) -> Iterator[Checkpoint]:
    """Open a checkpoint under a lock, since two runs would overwrite each other's records."""
    place = Path(path).resolve()
    if place.is_dir():
        raise ValueError(f"The checkpoint {path} is a folder. Give the name of a file.")
    place.parent.mkdir(parents=True, exist_ok=True)
    busy = f"The checkpoint {path} is in use by another run. Wait for it, or give another path."
    with exclusive(place, busy):
        clear_parts(place.parent)
        yield Checkpoint(path, identity)
