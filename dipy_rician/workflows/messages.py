"""The log, and warnings and errors as single lines."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

# A child of DIPY's logger, so that from Python this workflow logs where DIPY's do.
logger = logging.getLogger("dipy.rician")

_lock = threading.Lock()
_listeners: dict[int, list[Callable[[UserWarning], object]]] = {}
_hook = contextlib.ExitStack()


def one_line(text: object) -> str:
    return " ".join(line.strip() for line in str(text).splitlines())


def describe(error: BaseException) -> str:
    """What a user should read of an error."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError | RuntimeError):
        return one_line(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give a tighter mask, or with --save_fit lower --n_samples."
    return one_line(f"{type(error).__name__}: {error} (--log_level DEBUG shows where).")


def _install_hook() -> None:
    _hook.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", UserWarning)
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        nested = _listeners.get(threading.get_ident())
        if nested and issubclass(category, UserWarning):
            nested[-1](message)
        else:
            show(message, category, *place, **more)

    warnings.showwarning = route


@contextlib.contextmanager
def warnings_to(listener: Callable[[UserWarning], object]) -> Iterator[None]:
    """Pass this thread's warnings to `listener`.

    ``catch_warnings`` alone would mix up the subjects that one Dask worker fits at once.
    """
    with _lock:
        if not _listeners:
            _install_hook()
        nested = _listeners.setdefault(threading.get_ident(), [])
        nested.append(listener)
    try:
        yield
    finally:
        with _lock:
            nested.pop()
            if not nested:
                del _listeners[threading.get_ident()]
            if not _listeners:
                _hook.close()
