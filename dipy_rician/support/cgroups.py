"""The limits that Linux's control groups put on this process, in containers and cluster jobs.

No common library reads these in full. psutil knows nothing of control groups, and joblib and Dask
read one group's files, so they miss a limit on a parent group, where SLURM puts that of a job.
Dask also gives the limit on memory, and not how much of it is left.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIPS = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def _text(path: Path) -> str:
    """Return a file's text, or "" if it is missing or unreadable."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files. "max" and -1, which mean no limit, are left out."""
    words = (word for name in names for word in _text(folder / name).split())
    return [int(word) for word in words if word.isdecimal()]


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, whose limits all apply.

    A container may see its own group at the mount itself, so missing folders are no error.
    """
    for line in _text(MEMBERSHIPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        # Version 1 names a mount after all its controllers, in any order. Version 2 has one mount.
        named = (each for each in MOUNT.glob("*") if controller in each.name.split(","))
        parts = PurePosixPath(group).parts[1:]
        for mount in named if controllers else [MOUNT]:
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def cpu_quota() -> float:
    """Return the tightest quota of CPU time, in cores, or infinity if there is none."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    found = (_numbers(folder, *names) for folder in _groups("cpu"))
    # Both versions give a quota and then its period. Without a limit, only the period is a number.
    return min((each[0] / each[1] for each in found if len(each) == 2), default=math.inf)


def _memory_left_in(folder: Path) -> float:
    """Return the bytes that are left under one group's own limit, or infinity if it has none."""
    # Above memory.high a process is not killed, but slowed almost to a halt.
    limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    if not limits:
        return math.inf
    used = sum(_numbers(folder, "memory.current", "memory.usage_in_bytes"))
    counts = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    # Caches count as used, but Linux frees them on demand. In version 1, only the "total_" counts
    # include subgroups.
    cached = sum(
        int(counts.get(f"total_{name}", counts.get(name, 0)))
        for name in ("active_file", "inactive_file", "slab_reclaimable")
    )
    return max(min(limits) - max(used - cached, 0), 0)


def memory_left() -> float:
    """Return the bytes that are left under the tightest limit, or infinity if there is none."""
    return min(map(_memory_left_in, _groups("memory")), default=math.inf)
