"""Tables of b-matrices, which are not read, and the command that converts them."""

import shlex
from pathlib import Path

import numpy as np

from dipy_rician.workflows.files.text_tables import read_table

ROW_FIRST, DIAGONAL_FIRST = [0, 1, 2, 1, 3, 4, 2, 4, 5], [0, 3, 4, 3, 1, 5, 4, 5, 2]
# The column that holds each cell of the matrix, and the factor on those off the diagonal.
LAYOUTS = {
    "xx xy xz yy yz zz": (ROW_FIRST, 1),
    "xx 2xy 2xz yy 2yz zz": (ROW_FIRST, 2),
    "xx yy zz xy xz yz": (DIAGONAL_FIRST, 1),
    "xx yy zz 2xy 2xz 2yz": (DIAGONAL_FIRST, 2),
    "xx xy xz yx yy yz zx zy zz": (list(range(9)), 1),
}
# The matrix of one direction has one eigenvalue. Imaging gradients add a little to the others.
MOST_IN_OTHERS = 0.05


def _share_in_others(matrices: np.ndarray) -> float:
    sizes = np.abs(np.linalg.eigvalsh(matrices))
    return sizes[:, :2].sum() / sizes.sum()


def _read(path: Path, n_volumes: int) -> tuple[str, np.ndarray] | None:
    """The likeliest layout, and its matrices. Any other fault of the file is left to its reader."""
    try:
        table = np.nan_to_num(read_table(path, "")[0])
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
    return min(readings, key=lambda reading: _share_in_others(reading[1]))


def convert(name: str, n_volumes: int) -> None:
    """The error below tells the user to call this."""
    found = _read(Path(name), n_volumes)
    assert found, f"{name} holds no b-matrices of {n_volumes} volumes."
    values, vectors = np.linalg.eigh(found[1])
    np.savetxt(f"{name}.bval", values.sum(axis=1))
    np.savetxt(f"{name}.bvec", vectors[..., 2])


def refuse_b_matrices(path: Path, n_volumes: int) -> None:
    if not (found := _read(path, n_volumes)):
        return
    layout, matrices = found
    if _share_in_others(matrices) > MOST_IN_OTHERS:
        raise ValueError(
            f"{path} has {len(layout.split())} numbers for each volume, as b-matrices do, but not "
            f"those of one direction each. Give a bval and a bvec file of linear encoding."
        )
    program = f"import sys, {__name__} as b; b.convert(sys.argv[1], {n_volumes})"
    files = "the .bval and .bvec files"
    if np.isclose(np.trace(matrices, axis1=1, axis2=2).max(), 1, atol=MOST_IN_OTHERS):
        files = "the .bvec file with the scan's own b-values, as these matrices are scaled to 1"
    raise ValueError(
        f"{path} is a table of b-matrices ({layout}), which is not read. Convert it with the "
        f"program that wrote it, such as TORTOISEBmatrixToFSLBVecs, or with "
        f"`{shlex.join(['python', '-c', program, str(path)])}`, and give {files}."
    )
