"""Findings: what the survey and the checks tell the user about a scan or its fit."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from dipy_rician.findings.text import Reader, render

Level = Literal["ok", "caution", "unreliable"]
LEVELS: tuple[Level, ...] = ("ok", "caution", "unreliable")


@dataclass(frozen=True)
class Finding:
    """One thing that was found in a scan or its fit. If its level is "ok", it is called a note.

    Attributes
    ----------
    kind : str
        A name for programs to test, such as ``"dropout"`` or ``"gradient_axes"``.
    level : {"ok", "caution", "unreliable"}
        How much it matters. A note tells what was repaired, and asks for no action.
    message : str
        The cause, the place and the remedy, for people. Its wording may change.
    details : dict
        Plain values for programs: the volumes, slices and factors that the message names.
        Volumes, slices and axes count from 0.
    cause : str
        Which finding of its kind this is, such as the ``"step"`` and the ``"drift"`` of a gain.
    """

    kind: str
    level: Level
    message: str
    details: dict[str, Any] = field(default_factory=dict, hash=False)
    cause: str = ""

    def __str__(self) -> str:
        return f"{self.kind} ({'note' if self.level == 'ok' else self.level}): {self.message}"


def plain(value: Any) -> Any:
    """Turn NumPy's arrays and numbers, and tuples, into what JSON gives back unchanged."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def finding(name: str, level: Level, /, **details: Any) -> Finding:
    """Make a finding in the words of the library. `name` is "kind.cause", as in messages.toml."""
    kind, cause = name.split(".")
    details = plain(details)
    return Finding(kind, level, render(kind, cause, level, details), details, cause)


def reworded(found: Finding, reader: Reader, **details: Any) -> Finding:
    """Return a finding with its options spelt for this reader, and with any further `details`."""
    details = found.details | plain(details)
    message = render(found.kind, found.cause, found.level, details, reader)
    return replace(found, message=message, details=details)


def level_of(value: float, limits: tuple[float, float]) -> Level:
    """Grade a value as "caution" from the first limit on, and as "unreliable" from the second."""
    return LEVELS[sum(value >= limit for limit in limits)]


def graded(
    name: str, value: float, limits: tuple[float, float], /, **details: Any
) -> list[Finding]:
    """Return a finding at the level of this value, or none if it is under the first limit."""
    level = level_of(value, limits)
    return [] if level == "ok" else [finding(name, level, **details)]


class FindingWarning(UserWarning):
    """A finding that a fit announces unasked. Its verdict holds it too."""


class RefusalError(ValueError):
    """The scan has a fault that no repair can mend, so it is not fitted."""

    def __init__(self, found: Finding, reader: Reader = Reader.LIBRARY) -> None:
        super().__init__(found, reader)  # Pickle rebuilds the error from these, as on Dask.
        self.finding, self.reader = found, reader

    def __str__(self) -> str:
        way_past = f"To fit the scan as it is, give {self.reader.option('survey', False)}."
        return f"{reworded(self.finding, self.reader).message} {way_past}"
