"""Recognise a table of b-matrices that was given as b-values or directions.

Such tables are refused, with a command that converts them to a bval and a bvec file.
"""

import shlex
from pathlib import Path

import numpy as np

from dipy_rician.workflows.files.text_tables import read_numbers

# Each list gives the column of a table that holds each of the matrix's nine cells, row by row.
ROW_FIRST = [0, 1, 2, 1, 3, 4, 2, 4, 5]
DIAGONAL_FIRST = [0, 3, 4, 3, 1, 5, 4, 5, 2]
# Each layout has such a list, and the factor by which its off-diagonal entries were multiplied.
LAYOUTS = {
    "xx xy xz yy yz zz": (ROW_FIRST, 1),
    "xx 2xy 2xz yy 2yz zz": (ROW_FIRST, 2),
    "xx yy zz xy xz yz": (DIAGONAL_FIRST, 1),
    "xx yy zz 2xy 2xz 2yz": (DIAGONAL_FIRST, 2),
    "xx xy xz yx yy yz zx zy zz": (list(range(9)), 1),
}
# The b-matrix of a single direction has one nonzero eigenvalue, but imaging gradients add a little
# to the other two. Up to this share of the eigenvalues' sum is put down to them. It is a judgement,
# far below the half of planar encoding.
LARGEST_MINOR_SHARE = 0.05
# The matrices are taken as normalised to b = 1 if the largest trace is within this of 1.
UNIT_TRACE_TOLERANCE = 0.05


def _minor_share(matrices: np.ndarray) -> float:
    """Return the share of all eigenvalues' magnitudes that lies in each matrix's two lowest."""
    sizes = np.abs(np.linalg.eigvalsh(matrices))
    return sizes[:, :2].sum() / sizes.sum()


def _read(path: Path, n_volumes: int) -> tuple[str, np.ndarray] | None:
    """Return the table's layout and its matrices (volumes, 3, 3), or None if it has no such shape.

    The layout is the one under which the matrices are nearest to rank 1. Any other fault of the
    file is left to the reader of b-values and directions.
    """
    try:
        table = np.nan_to_num(read_numbers(path, "")[0])
    except ValueError:
        return None
    if table.shape in [(3 * n_volumes, 3), (n_volumes, 3, 3)]:
        table = table.reshape(n_volumes, 9)
    table = table if len(table) == n_volumes else table.T
    if table.shape not in [(n_volumes, 6), (n_volumes, 9)] or not table.any():
        return None
    readings = (
        (layout, table[:, columns].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor))
        for layout, (columns, factor) in LAYOUTS.items()
        if max(columns) + 1 == table.shape[1]
    )
    return min(readings, key=lambda reading: _minor_share(reading[1]))


def convert(name: str, n_volumes: int) -> None:
    """Write `name`.bval and `name`.bvec from a table of b-matrices.

    Only users call this, through the command that `refuse_b_matrices` gives them.
    """
    found = _read(Path(name), n_volumes)
    assert found, f"{name} holds no b-matrices of {n_volumes} volumes."
    _, matrices = found
    values, vectors = np.linalg.eigh(matrices)
    np.savetxt(f"{name}.bval", values.sum(axis=1))
    np.savetxt(f"{name}.bvec", vectors[..., 2])


def refuse_b_matrices(path: Path, n_volumes: int) -> None:
    """Raise a ValueError if the file has six or nine numbers for each volume."""
    if not (found := _read(path, n_volumes)):
        return
    layout, matrices = found
    if _minor_share(matrices) > LARGEST_MINOR_SHARE:
        raise ValueError(
            f"{path} has {len(layout.split())} numbers for each volume, as b-matrices do, but not "
            f"those of one direction each. Give a bval and a bvec file of linear encoding."
        )
    program = f"import sys, {__name__} as b; b.convert(sys.argv[1], {n_volumes})"
    files = "the .bval and .bvec files"
    if np.isclose(np.trace(matrices, axis1=1, axis2=2).max(), 1, atol=UNIT_TRACE_TOLERANCE):
        files = "the .bvec file with the scan's own b-values, as these matrices are scaled to 1"
    raise ValueError(
        f"{path} is a table of b-matrices ({layout}), which is not read. Convert it with the "
        f"program that wrote it, such as TORTOISEBmatrixToFSLBVecs, or with "
        f"`{shlex.join(['python', '-c', program, str(path)])}`, and give {files}."
    )
