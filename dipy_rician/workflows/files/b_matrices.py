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


def _share_in_others(table: np.ndarray, layout: str) -> float:
    columns, factor = LAYOUTS[layout]
    matrices = table[:, columns].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor)
    sizes = np.abs(np.linalg.eigvalsh(matrices))
    return sizes[:, :2].sum() / sizes.sum()


def _command(path: Path, layout: str, transposed: bool) -> str:
    columns, factor = LAYOUTS[layout]
    program = (
        "import sys, numpy as np; from pathlib import Path; p = Path(sys.argv[1]); "
        f"B = np.{'load' if path.suffix == '.npy' else 'loadtxt'}(p){'.T' * transposed}"
        f"[:, {columns}].reshape(-1, 3, 3){' / (2 - np.eye(3))' * (factor == 2)}; "
        "w, v = np.linalg.eigh(B); "
        'np.savetxt(f"{p}.bval", w.sum(1)); np.savetxt(f"{p}.bvec", v[..., 2])'
    )
    return shlex.join(["python", "-c", program, str(path)])


def refuse_b_matrices(path: Path, n_volumes: int) -> None:
    """Any other fault of the file is left to its reader."""
    try:
        table, _ = read_table(path, "")
    except ValueError:
        return
    transposed = len(table) != n_volumes
    table = np.nan_to_num(table.T if transposed else table)
    if table.shape not in [(n_volumes, 6), (n_volumes, 9)] or not table.any():
        return
    layouts = [each for each in LAYOUTS if len(each.split()) == table.shape[1]]
    layout = min(layouts, key=lambda each: _share_in_others(table, each))
    if _share_in_others(table, layout) > MOST_IN_OTHERS:
        raise ValueError(
            f"{path} has {table.shape[1]} numbers for each volume, as b-matrices do, but not those "
            f"of one direction each. Give a bval and a bvec file of linear encoding."
        )
    raise ValueError(
        f"{path} is a table of b-matrices ({layout}), which is not read. Convert it with the "
        f"program that wrote it, such as TORTOISEBmatrixToFSLBVecs, or with "
        f"`{_command(path, layout, transposed)}`, and give the .bval and .bvec files."
    )
