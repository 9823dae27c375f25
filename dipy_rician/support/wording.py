"""Pieces of messages."""

from collections.abc import Sequence

import numpy as np


def brief(value: object) -> str:
    """For a `repr`: many values by their number, a function by its name, and 2.0 as 2."""
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        return f"<{len(value)} labels>"
    return getattr(value, "__name__", None) or repr(value).removesuffix(".0")


def list_some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def plural(noun: str, count: int) -> str:
    """Return the noun in the form that goes with this count."""
    return noun if count == 1 else f"{noun}s"


def name_numbers(noun: str, numbers: Sequence[int]) -> str:
    """Name some numbered things, as in "volumes 2, 5"."""
    more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
    return f"{plural(noun, len(numbers))} {', '.join(map(str, numbers[:10]))}{more}"


def list_numbers(noun: str, flags: np.ndarray) -> str:
    """Name the things whose flags are set, by their indices."""
    return name_numbers(noun, np.flatnonzero(flags).tolist())


def list_volumes(flags: np.ndarray) -> str:
    """Name the flagged volumes for a message."""
    return f"{list_numbers('volume', flags)} (counting from 0)"


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")
