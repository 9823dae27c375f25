"""A limit on the threads of BLAS, the library behind NumPy's linear algebra.

BLAS starts a thread for every core, whatever `num_threads` says. After each large product those
threads wait in a busy loop for a while, and so take the cores that the samplers need.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # SciPy's own BLAS must be loaded before it is looked for.
from threadpoolctl import ThreadpoolController

_setting_the_limit = threading.Lock()


@functools.cache  # The search takes milliseconds, which is longer than the fit of one voxel.
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within a block or a decorated function, and then lift the limit.

    The OpenBLAS in NumPy's and SciPy's wheels has one limit for the whole process. So if fits
    overlap in time, only the first sets the limit. A second would save the limit of 1 as the
    user's setting, and restore that for good if it ended last.
    """
    with contextlib.ExitStack() as stack:
        with _setting_the_limit:
            libraries = _blas_libraries()
            if any((each["num_threads"] or 1) > 1 for each in libraries.info()):
                stack.enter_context(libraries.limit(limits=1))
        yield
