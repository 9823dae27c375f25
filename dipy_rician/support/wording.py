"""Pieces of messages."""

import numpy as np


def list_volumes(flags: np.ndarray) -> str:
    """Name the flagged volumes for a message."""
    volumes = np.flatnonzero(flags)
    more = f" and {len(volumes) - 10} more" if len(volumes) > 10 else ""
    noun = "volume" if len(volumes) == 1 else "volumes"
    return f"{noun} {', '.join(map(str, volumes[:10]))}{more} (counting from 0)"


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")
