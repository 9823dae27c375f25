"""The circumstances of a run: all that leaves its result unchanged."""

import sys
from dataclasses import dataclass
from typing import Any

from dipy_rician.sampling.checkpoint import Checkpoint

SLOW_AFTER = 2.0  # seconds


class _Silent:
    """In place of a bar, which costs more to set up than one voxel does to fit."""

    n = total = 0

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, n: int) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        pass


@dataclass(frozen=True)
class Run:
    n_threads: int
    engine: str = "threads"
    verbose: bool | None = False
    checkpoint: Checkpoint | None = None

    def progress(self, total: int, unit: str) -> Any:
        """A tqdm bar. Unless asked for, it shows once a fit is slow, and never in a log file."""
        if self.verbose is False or (self.verbose is None and total == 1):
            return _Silent()
        from tqdm import tqdm

        in_notebook = "ipykernel" in sys.modules
        return tqdm(
            total=total,
            unit=unit,
            desc="Sampling",
            disable=False if self.verbose or in_notebook else None,
            delay=0 if self.verbose else SLOW_AFTER,
        )
