"""Working through large arrays a piece at a time, and turning rows of voxels into maps."""

from collections.abc import Iterator

import numpy as np

CHUNK_VALUES = 2**19


def chunks(n: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def spread(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A map with one row of `values` in each voxel `inside`, and zeros elsewhere."""
    out = np.zeros(inside.shape + values.shape[1:], values.dtype)
    out[inside] = values
    return out
