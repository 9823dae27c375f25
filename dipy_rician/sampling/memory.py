"""Refusing a fit that cannot finish in the memory there is."""

import os
from pathlib import Path

# Below this a fit always goes ahead, and one voxel at a time does not pay for the look-up.
TRIVIAL = 2**27


def _container_limit() -> float:
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            return int(Path(name).read_text())
        except (OSError, ValueError):
            continue
    return float("inf")


def available_bytes() -> float:
    """What the system could give without swapping, within a container's limit."""
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        free = next(int(line.split()[1]) * 1024 for line in lines if "MemAvailable" in line)
    except (OSError, StopIteration):
        if not hasattr(os, "sysconf"):  # Windows, where an allocation that is too large fails
            return float("inf")
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(free, _container_limit())


class FitTooLargeError(MemoryError, ValueError):
    """Both a shortage of memory and a choice of options that cannot work."""


def require_memory(needed: float, n_voxels: int, n_samples: int) -> None:
    if needed > TRIVIAL and needed > (available := available_bytes()):
        raise FitTooLargeError(
            f"Fitting {n_voxels:,} voxels with n_samples={n_samples:,} needs about "
            f"{needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB are available. "
            f"Lower n_samples (0 keeps means and standard deviations alone) or target_ess, "
            f"or give a tighter mask."
        )
