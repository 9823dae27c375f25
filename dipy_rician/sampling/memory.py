"""Refuse a fit that needs more memory than there is, before it starts."""

import math
import sys

import psutil

from dipy_rician.support import cgroups

# A fit that needs fewer bytes than this is not checked, which keeps fits of single voxels quick.
UNCHECKED_BYTES = 2**27


def _worker_bytes() -> float:
    """Return the memory that this task's Dask worker can still take before Dask kills it."""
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


def _system_bytes() -> float:
    """Return the memory that the machine could give to a fit."""
    memory = psutil.virtual_memory()
    # macOS compresses memory to make room, so a fit can have far more than is called available.
    return memory.total if psutil.MACOS else memory.available


def available_bytes() -> float:
    """Return the memory left under the limits of the machine, the job and any Dask worker."""
    return min(_system_bytes(), cgroups.memory_left(), _worker_bytes())


class FitTooLargeError(MemoryError, ValueError):
    """The fit needs more memory than there is. It is a ValueError too, as options can mend it."""


def require_memory(needed: float, n_voxels: int, n_samples: int | None) -> None:
    """Raise FitTooLargeError, with a remedy, unless `needed` bytes are available.

    `n_samples` is None if lowering it would not help.
    """
    if needed > UNCHECKED_BYTES and needed > (available := available_bytes()):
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
