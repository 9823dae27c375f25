"""Let only one run at a time use a file, such as a checkpoint or a study's prior."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding

# The pause between attempts to take a lock. Hundreds of jobs may be waiting on one network disk.
LOCK_POLL_SECONDS = 0.2


@contextlib.contextmanager
def exclusive(path: Path, busy: str, wait: Callable[[str], object] | None = None) -> Iterator[None]:
    """Hold `path` for this run alone. The system releases the lock of a run that is killed.

    The lock is on a hidden file beside `path`, so that `path` itself may be replaced. On a disk
    that has no locks, as some network disks do not, the run goes ahead with a warning.

    Parameters
    ----------
    path : Path
        The file to hold. It need not exist.
    busy : str
        The message for the user if another run holds the file.
    wait : callable, optional
        If given, it is called with that message, and this run waits for the other.

    Raises
    ------
    ValueError
        If another run holds the file, and `wait` is not given.
    """
    import filelock  # A fit without a checkpoint does not wait for this import.

    lock_file = path.with_name(f".{path.name}.lock")
    # A soft lock is a mere file, which would block every node after a job on another is killed.
    lock = filelock.FileLock(lock_file, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        if wait is None:
            raise ValueError(busy) from None
        wait(busy)
        lock.acquire(poll_interval=LOCK_POLL_SECONDS)
    except OSError as error:
        if error.filename:  # Opening the lock file failed, which is not a lack of locks.
            raise
        announce(finding("input.no_locks", "caution", path=str(path), reason=error.strerror))
    try:
        yield
    finally:
        # filelock would leave the file among the user's results. Removing it before the release
        # is safe, because filelock starts again if the file that it has locked was removed.
        with contextlib.suppress(OSError):
            lock_file.unlink()
        lock.release()
