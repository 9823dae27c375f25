"""Arrays of a fit that scripts write to, as they do to DIPY's."""

import functools
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.support.arrays import spread


class Versions(NamedTuple):
    """Two maps with a last axis of entries."""

    current: np.ndarray
    fitted: np.ndarray


def _gives_a_view(index: tuple) -> bool:
    return all(
        each is None or each is ... or isinstance(each, slice | Integral) for each in index
    ) and not any(isinstance(each, bool) for each in index)


class Editable:
    """A map that is made when it is first read, and then knows what was written to it."""

    def __init__(self, make: Callable[[], Versions], whole: "Editable | None" = None) -> None:
        self._make, self._whole = make, whole

    @classmethod
    def of_rows(
        cls, entries: Callable[[np.ndarray], np.ndarray], table: np.ndarray, rows: np.ndarray
    ) -> "Editable":
        """Of the `entries` of each voxel's row in `table`, and 0 where its row is negative."""

        def make() -> Versions:
            inside = rows >= 0
            values = entries(table[rows[inside]])
            return Versions(spread(values, inside), spread(values, inside))

        return cls(make)

    @functools.cached_property
    def versions(self) -> Versions:
        return self._make()

    @property
    def _was_read(self) -> bool:
        return "versions" in vars(self) or (self._whole is not None and self._whole._was_read)

    @property
    def is_edited(self) -> bool:
        return self._was_read and not np.array_equal(*self.versions)

    def replace(self, values: np.ndarray) -> None:
        """With a copy of `values`."""
        fitted = self.versions.fitted
        self.versions = Versions(np.broadcast_to(values, fitted.shape).astype(float), fitted)

    def part(self, index: Any, fresh: "Editable") -> "Editable":
        """A view or a copy, by NumPy's rules. `fresh` would make the same part anew."""
        index = (*np.index_exp[index], slice(None))

        def take() -> Versions:
            return Versions(*(each[index] for each in self.versions))

        if not self._was_read:
            return Editable(take, self) if _gives_a_view(index) else fresh
        fresh.versions = take()
        return fresh
