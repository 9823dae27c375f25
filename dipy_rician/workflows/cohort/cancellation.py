"""Stops a subject's fit on a Dask worker when the client cancels it, as after Ctrl-C."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator
from typing import Any

# The task's state is checked this often. That feels prompt, and costs the fit next to nothing.
POLL_SECONDS = 0.2


class Cancelled(BaseException):
    """The task was cancelled. Like KeyboardInterrupt, this escapes ``except Exception``."""


def _raise_in(thread: int, error: type[BaseException] | None) -> None:
    """Make another thread raise `error` at its next line of Python. None withdraws the request."""
    pending = ctypes.py_object(error) if error else None
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), pending)


@contextlib.contextmanager
def stop_when_cancelled(worker: Any) -> Iterator[None]:
    """Interrupt the current task once no client waits for it, also if the client was killed.

    Dask only marks a running task as cancelled, and lets it run to its end. The exception takes
    the path of Ctrl-C, which stops the kernels and leaves checkpoints and outputs whole.
    """
    task, thread = worker.state.tasks[worker.get_current_task()], threading.get_ident()
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(POLL_SECONDS):
            if task.state == "cancelled":
                _raise_in(thread, Cancelled)
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        try:
            yield
        finally:
            finished.set()
            watcher.join()
            # An exception that is still pending must not be raised later, in Dask's own code.
            _raise_in(thread, None)
    except Cancelled:
        raise RuntimeError("The subject was cancelled.") from None
