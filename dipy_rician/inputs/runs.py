"""Scans that were joined from runs, each of which has its own S0 in each voxel."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from dipy_rician.inputs.gradients import Scheme, identifiable
from dipy_rician.support.arguments import array

EXAMPLE = "For two runs of 33 volumes, give np.repeat([0, 1], [33, 33])."


def read_labels(name: str, value: Any) -> tuple:
    labels = array(name, value)
    if labels.ndim != 1 or labels.dtype.kind not in "fiubUO" or (labels != labels).any():
        raise ValueError(f"runs must hold a number or a string for each volume. {EXAMPLE}")
    return tuple(labels.tolist())


@functools.lru_cache(maxsize=8)  # for the caches that go by the scheme
def with_runs(scheme: Scheme, labels: tuple | None) -> Scheme:
    """The first run is that of the first volume."""
    if labels is None:
        return scheme
    if len(labels) != len(scheme.bvals):
        raise ValueError(
            f"runs needs a label for each of the {len(scheme.bvals)} volumes, but has "
            f"{len(labels)}. {EXAMPLE}"
        )
    names = list(dict.fromkeys(labels))
    members = np.equal.outer([names.index(label) for label in labels], range(len(names)))
    scheme = replace(scheme, later_runs=members[:, 1:].astype(float))
    if not identifiable(scheme, np.ones((1, len(labels)), bool))[0]:
        has_b0 = members[scheme.shells == 0].any(axis=0)
        lacking = ", ".join(str(name) for name, has in zip(names, has_b0, strict=True) if not has)
        raise ValueError(
            f"The runs' own S0 cannot be told from {scheme.signal.label}"
            + (f", as there is no b=0 volume in run {lacking}" if lacking else "")
            + ". Each run needs a b=0 volume, or a shell that another has too. Else count it with "
            "the run whose gain it shares."
        )
    return scheme
