"""How many threads a fit may use, and pools of them."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import numpy as np

from dipy_rician.support import cgroups
from dipy_rician.support.arrays import chunks
from dipy_rician.support.blas import one_blas_thread

# One task of `by_rows` has this many entries. Smaller tasks would spend more of their time in
# Python, where threads must take turns.
TASK_VALUES = 2**16
# This is true in the threads of our pools.
_is_worker = ContextVar("is_worker", default=False)


@functools.cache  # DIPY's peaks_from_model would otherwise read these files for every voxel.
def _quota() -> float:
    """Return the number of cores that the job's or container's CPU quota amounts to."""
    return cgroups.cpu_quota()


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


def count_threads(num_threads: int | None) -> int:
    """Return the number of threads that `num_threads` stands for, by DIPY's convention.

    -1 is every usable core, -2 all but one, and so on. None is OMP_NUM_THREADS, or else -1.
    """
    if num_threads is None:
        outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        num_threads = int(outermost) if outermost.isdecimal() else -1
    if num_threads > 0:
        return num_threads
    return max(1, _usable_cores() + (num_threads or -1) + 1)


@contextlib.contextmanager
def thread_pool(n_threads: int) -> Iterator[tuple[ThreadPoolExecutor, np.ndarray]]:
    """Yield a pool of threads, and a flag for the kernels that run on it.

    The flag is set when the block ends, as on Ctrl-C, so that running kernels return at once.
    """
    stop = np.zeros(1, np.intc)
    pool = ThreadPoolExecutor(n_threads, "dipy_rician", _is_worker.set, (True,))
    with one_blas_thread():
        try:
            yield pool, stop
        finally:
            stop[0] = 1
            pool.shutdown(cancel_futures=True)


def by_rows(
    function: Callable[[slice], Iterable[np.ndarray]], n_rows: int, row_size: int, n_threads: int
) -> list[np.ndarray]:
    """Return the arrays of ``function(slice(n_rows))``, computed on threads, a few rows at a time.

    `row_size` is the number of entries in a row of the largest array. The parts do not depend on
    the number of threads, so neither does the result. A pool's task starts no further threads,
    since that pool has as many as are allowed.
    """
    if _is_worker.get():
        n_threads = 1
    parts = list(chunks(n_rows, TASK_VALUES // row_size)) or [slice(0)]
    results = in_order(function, parts, min(n_threads, len(parts)))
    return [np.concatenate(each) for each in zip(*results, strict=True)]


def in_order(function: Callable, items: Iterable, n_threads: int) -> Iterator:
    """Do what `map` does, on threads. Few results wait at a time, so memory stays bounded."""
    if n_threads == 1:
        with one_blas_thread():
            yield from map(function, items)
        return
    with thread_pool(n_threads) as (pool, _):
        waiting: collections.deque = collections.deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
