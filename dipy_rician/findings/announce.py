"""Pass a finding from the code that meets it, such as a file's reader, to whoever is listening.

A command listens while it fits a subject, and puts the findings into that subject's log, record
and report. If nobody listens, as in a user's script, a finding becomes a Python warning. Each
thread has its own listener, so subjects that one Dask worker fits at once are not mixed up.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from dipy_rician.findings.finding import Finding, FindingWarning

Listener = Callable[[Finding], object]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(found: Finding, category: type[Warning] = FindingWarning, stacklevel: int = 1) -> None:
    """Give a finding to this thread's listener, or else warn of it as ``warnings.warn`` would."""
    if (listener := _listener.get()) is None:
        warnings.warn(found.message, category, stacklevel=stacklevel + 1)
    else:
        listener(found)


@contextlib.contextmanager
def findings_to(listener: Listener) -> Iterator[None]:
    """Call `listener` with each finding that this thread announces within the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def findings_ignored() -> contextlib.AbstractContextManager[None]:
    """Drop the block's findings. This is for a look at files that the fit will read again."""
    return findings_to(lambda found: None)
