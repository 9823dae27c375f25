"""Refusing a fit that cannot finish in the memory there is."""

import math
import os
import sys
from pathlib import Path

from dipy_rician.support import cgroups

# Below this a fit always goes ahead, and one voxel at a time does not pay for the look-up.
TRIVIAL = 2**27
MEMINFO = Path("/proc/meminfo")


def _worker_bytes() -> float:
    """What is left to the Dask worker that runs this task, before its nanny would kill it."""
    if (distributed := sys.modules.get("distributed")) is None:
        return math.inf
    try:
        worker = distributed.get_worker()
    except ValueError:
        return math.inf
    if not (limit := worker.memory_manager.memory_limit):
        return math.inf
    share = sys.modules["dask"].config.get("distributed.worker.memory.terminate") or 1
    return max(share * limit - worker.monitor.get_process_memory(), 0)


def _installed_bytes() -> float:
    """Infinite on a system that does not say."""
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf
    except (OSError, ValueError):
        return math.inf


def _system_bytes() -> float:
    """What Linux could give without swapping; elsewhere, all that the machine has."""
    try:
        lines = MEMINFO.read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if "MemAvailable" in line)
    except (OSError, StopIteration):
        return _installed_bytes()


def available_bytes() -> float:
    """Within the limits of the machine, of a container or job, and of a Dask worker."""
    return min(_system_bytes(), cgroups.memory_left(), _worker_bytes())


class FitTooLargeError(MemoryError, ValueError):
    """Both a shortage of memory and a choice of options that cannot work."""


def require_memory(needed: float, n_voxels: int, n_samples: int | None) -> None:
    """`n_samples` is None if it has no bearing on the need."""
    if needed > TRIVIAL and needed > (available := available_bytes()):
        limit = ""
        if _worker_bytes() < needed:
            limit = ", or raise the Dask worker's --memory-limit"
        elif cgroups.memory_left() < needed:
            limit = ", or ask for more memory for the job or container"
        draws, remedy = "", "Give"
        if n_samples is not None:
            draws = f" with n_samples={n_samples:,}"
            remedy = (
                "Lower n_samples (0 keeps means and standard deviations alone) or target_ess, "
                "or give"
            )
        raise FitTooLargeError(
            f"Fitting {n_voxels:,} voxels{draws} needs about {needed / 1e9:,.1f} GB of memory, but "
            f"{available / 1e9:,.1f} GB are available. {remedy} a tighter mask{limit}."
        )
