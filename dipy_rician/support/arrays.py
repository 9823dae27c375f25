"""Tools to work through large arrays in pieces, and to make maps from rows of voxels.

Some avoid operations so large that BLAS would start its threads. blas.py gives the reason.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import linalg

# The number of array entries to work on at a time, which is 4 MB in float64.
CHUNK_VALUES = 2**19
# The most multiplications in a product of matrices that OpenBLAS keeps on the calling thread.
SMALL_PRODUCT = 2**18
# The most entries of a matrix that LAPACK's gesvd decomposes on the calling thread.
SMALL_MATRIX = 2**13


def chunks(n: int, size: int) -> Iterator[slice]:
    """Split ``range(n)`` into consecutive slices of at most `size`."""
    size = max(size, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def product(rows: np.ndarray, matrix: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
    """Return ``rows @ matrix``, computed in pieces too small to wake the threads of BLAS.

    A fit's maps are computed when they are asked for, long after `one_blas_thread` has lifted
    its limit. One whole product would also round differently, and change the results' last bits.
    """
    if not 0 < matrix.size <= SMALL_PRODUCT:  # No piece is small enough, or none is needed.
        return np.asarray(rows @ matrix, order=order)
    (inner, columns), matrix = matrix.shape, np.ascontiguousarray(matrix)
    size = SMALL_PRODUCT // matrix.size
    out = np.empty((len(rows), columns), np.result_type(rows, matrix), order)
    whole = len(rows) - len(rows) % size
    np.matmul(rows[:whole].reshape(-1, size, inner), matrix, out[:whole].reshape(-1, size, columns))
    np.matmul(rows[whole:], matrix, out[whole:])
    return out


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each matrix by its own vector, as ``np.matvec`` does from NumPy 2.2 on."""
    return (matrices @ vectors[..., None])[..., 0]


def left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix's left singular vectors and its singular values.

    A small matrix goes to gesvd, because NumPy's faster method would wake the threads of BLAS.
    """
    if matrix.size <= SMALL_MATRIX:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]
    return np.linalg.svd(matrix, full_matrices=False)[:2]


def spread(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return a map with one row of `values` in each voxel `inside`, and zeros elsewhere."""
    out = np.zeros(inside.shape + values.shape[1:], values.dtype)
    out[inside] = values
    return out


def pack(matrices: np.ndarray) -> np.ndarray:
    """Return the lower triangle of each of a stack of symmetric matrices, row by row."""
    return matrices[:, *np.tril_indices(matrices.shape[1])]


def unpack(triangles: np.ndarray) -> np.ndarray:
    """Return the symmetric matrices whose triangles `pack` made."""
    size = int(np.sqrt(2 * triangles.shape[1]))
    i, j = np.sort(np.indices((size, size)), axis=0)
    return triangles.take(j * (j + 1) // 2 + i, axis=1)
