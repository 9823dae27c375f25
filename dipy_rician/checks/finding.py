"""One thing that a reader of the maps must know."""

from typing import Literal, NamedTuple

Level = Literal["ok", "caution", "unreliable"]
LEVELS: tuple[Level, ...] = ("ok", "caution", "unreliable")


class Finding(NamedTuple):
    """One thing that a check found.

    Attributes
    ----------
    kind : str
        A name for programs to test, such as ``"dropout"`` or ``"gradient_axes"``.
    level : {"caution", "unreliable"}
        How much it matters.
    message : str
        The cause, the place and the remedy, for people. Its wording may change.
    """

    kind: str
    level: Level
    message: str

    def __str__(self) -> str:
        return f"{self.kind} ({self.level}): {self.message}"


class FindingWarning(UserWarning):
    """A finding that a fit announces unasked. Its verdict holds it too."""


def level_of(value: float, limits: tuple[float, float]) -> Level:
    """`limits` are the values from which a caution is due, and from which the fit is spoilt."""
    return LEVELS[sum(value >= limit for limit in limits)]
