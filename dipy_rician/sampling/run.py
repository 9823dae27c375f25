"""How a fit is carried out: its threads, engine, progress bar and checkpoint."""

import sys
from dataclasses import dataclass
from typing import Any

from dipy_rician.sampling.checkpoint import Checkpoint

# A bar that was not asked for appears after this many seconds, so that quick fits print nothing.
BAR_DELAY = 2.0


class _Silent:
    """A stand-in for tqdm's bar, which takes longer to set up than one voxel does to fit."""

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
    """The choices about a run that do not change its result."""

    n_threads: int
    engine: str = "threads"
    # Whether to show a progress bar. None shows it once a fit is slow, in a terminal or a notebook.
    verbose: bool | None = False
    checkpoint: Checkpoint | None = None

    def progress(self, total: int, unit: str) -> Any:
        """Return a progress bar with tqdm's interface, to be used as a context manager."""
        if self.verbose is False or (self.verbose is None and total == 1):
            return _Silent()
        from tqdm import tqdm

        in_notebook = "ipykernel" in sys.modules
        return tqdm(
            total=total,
            unit=unit,
            desc="Sampling",
            # None lets tqdm hide the bar unless it writes to a terminal.
            disable=False if self.verbose or in_notebook else None,
            delay=0 if self.verbose else BAR_DELAY,
        )
