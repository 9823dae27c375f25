"""Whether scans have the same shells, as those that share a prior should."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dipy_rician.inputs.gradients import Scheme

# Scanners' b-values lie about the nominal one: by this share of it, or by this much in s/mm².
SHARE, LEAST = 0.1, 50.0


@dataclass(frozen=True)
class Protocol:
    shells: tuple[float, ...]  # their b-values, in s/mm²

    @classmethod
    def of(cls, scheme: Scheme) -> "Protocol":
        return cls(tuple(np.unique(scheme.shell_bvals / scheme.unit).tolist()))

    def __str__(self) -> str:
        return "b = " + ", ".join(f"{b:.0f}" for b in self.shells)

    def between(self, bmin: float | None, bmax: float | None) -> "Protocol":
        """Keep the shells from about `bmin` to about `bmax`."""
        low, high = (1 - SHARE) * (bmin or 0), (1 + SHARE) * (bmax or np.inf)
        return Protocol(tuple(b for b in self.shells if low <= b <= high))

    def matches(self, other: "Protocol") -> bool:
        """Each shell of either is one of the other's."""
        slack = np.maximum(SHARE * np.maximum.outer(self.shells, other.shells), LEAST)
        close = np.abs(np.subtract.outer(self.shells, other.shells)) <= slack
        return bool(close.any(axis=0).all() and close.any(axis=1).all())


def usual_protocol(protocols: Sequence[Protocol]) -> Protocol | None:
    """One that more than half of them match."""
    for candidate in dict.fromkeys(protocols):
        if sum(map(candidate.matches, protocols)) > len(protocols) / 2:
            return candidate
    return None
