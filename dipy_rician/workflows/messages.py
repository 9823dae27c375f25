"""The commands' logger, and the wording of exceptions as single lines of the log."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from dipy_rician.findings.announce import findings_to
from dipy_rician.sampling.lock import exclusive

# This is a child of DIPY's logger, so that from Python our workflows log where DIPY's do.
logger = logging.getLogger("dipy.rician")


def one_line(text: object) -> str:
    """Join the lines of a message with spaces."""
    return " ".join(line.strip() for line in str(text).splitlines())


def describe(error: BaseException) -> str:
    """Return an exception as one line for the user. An unexpected kind is named by its type."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError | RuntimeError):
        return one_line(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give a tighter mask, or with --save_fit lower --n_samples."
    return one_line(f"{type(error).__name__}: {error} (--log_level DEBUG shows where).")


@contextlib.contextmanager
def taking_turns(path: Path, task: str) -> Iterator[None]:
    """Lock a file that several runs of a study share, waiting for any run that holds it.

    `task` completes the logged sentence "Waiting for another run to ...".
    """
    with (
        findings_to(lambda found: logger.warning(found.message)),
        exclusive(path, f"Waiting for another run to {task}", logger.info),
    ):
        yield
