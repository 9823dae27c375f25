"""One thing that a reader of the maps must know."""

from typing import Literal, NamedTuple

Level = Literal["ok", "caution", "unreliable"]
LEVELS: tuple[Level, ...] = ("ok", "caution", "unreliable")


class Finding(NamedTuple):
    kind: str
    level: Level
    message: str  # the cause, the place and the remedy


class FindingWarning(UserWarning):
    """A finding that a fit announces unasked. Its verdict holds it too."""


def level_of(value: float, limits: tuple[float, float]) -> Level:
    """`limits` are the values from which a caution is due, and from which the fit is spoilt."""
    return LEVELS[sum(value >= limit for limit in limits)]
