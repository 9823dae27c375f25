"""Read a gradient table from bval and bvec files, or from MRtrix's table of four columns."""

import re
import warnings
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.inputs.b_values import NOMINAL_ZERO, b_unit, check_bvals, weighted_above
from dipy_rician.inputs.frames import image_axes
from dipy_rician.inputs.gradients import find_trace_images, refuse_raised_b0
from dipy_rician.signals.directions import finite_vectors, unit_vectors, weightings
from dipy_rician.support.placeholders import require_content
from dipy_rician.support.wording import list_volumes
from dipy_rician.workflows.files.b_matrices import refuse_b_matrices
from dipy_rician.workflows.files.text_tables import Row, read_npy, read_numbers, read_rows

# "1,000" and "1.000" are each a thousand in some countries, and one in the others.
GROUPED = re.compile(r"[1-9]\d?[.,]\d{3}")
# A column of b-values may be headed "b", "bval", "b-values" and the like.
B_HEADING = re.compile(r"b[-_]?(val(ue)?s?)?")
# DIPY warns of a threshold for b=0 that is at least this, in s/mm².
HIGH_B0_THRESHOLD = 200
# The units of b and of diffusivity are named here by the value that 1 s/mm² has in the table.
UNITS = {1e-3: ("ms/µm²", "µm²/ms"), 1e6: ("s/m²", "m²/s")}
TABLES_REMEDY = (
    "Give the image, the b-values, the directions and the mask in that order, with the tables as "
    "plain text."
)
# A tensor and S0 are seven unknowns, so a shorter series is no diffusion scan of its own.
FEWEST_VOLUMES = 7
# No component of a direction exceeds this. The longest vectors in use reach a cube's corner, at √3.
LONGEST_DIRECTION = 2.0
# A bval file and an MRtrix table may differ by this share of a b-value. MRtrix multiplies b by the
# direction's squared length, which is 1 only up to rounding.
MRTRIX_B_TOLERANCE = 0.02
# DIPY refuses a direction whose length differs from 1 by more than its `atol`. This is its default.
DIPY_LENGTH_TOLERANCE = 0.01
# This `atol` also admits the zero vector of a trace image.
ANY_LENGTH_TOLERANCE = 1


def _refuse_thousands_marks(path: Path, rows: list[Row]) -> None:
    """Refuse b-values such as "1,000", unless another cell shows that the mark is decimal."""
    cells = [(line, cell) for line, row in rows for cell in row]
    if any(re.match(r"\d{4}", cell) for _, cell in cells):
        return
    for mark in ".,":
        marked = [(line, cell) for line, cell in cells if mark in cell]
        if marked and all(GROUPED.fullmatch(cell) for _, cell in marked):
            line, cell = marked[0]
            whole = int(cell.replace(mark, ""))
            raise ValueError(
                f"{path}, line {line}: {cell!r} may mean {whole} or {whole / 1000:g}. Write the "
                f"b-values in s/mm², with no mark between the thousands."
            )


def read_bvals(path: Path, n_volumes: int) -> np.ndarray:
    """Read one b-value per volume, from a row, a column, or a row wrapped over several lines."""
    if path.suffix == ".npy":
        bvals = read_npy(path).ravel()
    else:
        rows, _ = read_rows(path, TABLES_REMEDY)
        _refuse_thousands_marks(path, rows)
        bvals = np.array([value for row in rows for value in row.values])
    if len(bvals) != n_volumes:
        remedy = "Give the table of this image, with one plain number for each volume."
        if len(bvals) == 3 * n_volumes:
            remedy = "These may be the directions: give the b-values first."
        if len(bvals) == 4 * n_volumes:
            remedy = "If this is MRtrix's four-column table, give it for the directions too."
        raise ValueError(
            f"{path} holds {len(bvals)} b-values, but the image has {n_volumes} volumes. {remedy}"
        )
    return bvals


def _read_directions(path: Path) -> np.ndarray:
    """Read a table of directions, with its columns put in the order x, y, z, b if it is headed."""
    table, heading = read_numbers(path, TABLES_REMEDY)
    # A heading such as "gx" or "dir_x" names its axis by its last letter.
    axes = ["b" if B_HEADING.fullmatch(name) else name[-1] for name in heading]
    wanted = "xyzb"[: table.shape[1]]
    named = table.shape[1] in (3, 4) and sorted(axes) == sorted(wanted)
    return table[:, [axes.index(axis) for axis in wanted]] if named else table


def is_mrtrix_table(path: Path) -> bool:
    """Tell whether a file of directions has four columns, as MRtrix's x, y, z and b do."""
    table = _read_directions(path)
    # Three rows of four numbers would be the bvec file of four volumes.
    return table.ndim == 2 and table.shape[1] == 4 and len(table) > 4


def _read_mrtrix(bval_path: Path, path: Path, n_volumes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the b-values of MRtrix's table at `path`, and its directions in the scanner's frame.

    If `bval_path` is another file, its b-values must agree with the table's.
    """
    table = _read_directions(path)
    bvecs, bvals = table[:, :3], table[:, 3]
    are_row_numbers = (np.diff(bvals) == 1).all()
    are_too_long = np.abs(finite_vectors(bvecs)).max() > LONGEST_DIRECTION
    if are_too_long or (bvals < 0).any() or are_row_numbers:
        raise ValueError(
            f"{path} has four columns, but not MRtrix's x, y, z and b. Give them in that order if "
            f"the directions are in the scanner's frame, and else as a bval and a bvec file."
        )
    if len(table) != n_volumes:
        raise ValueError(
            f"{path} has {len(table)} rows, but the image has {n_volumes} volumes. Give the table "
            f"of this image."
        )
    check_bvals(bvals)
    if bval_path.samefile(path):
        if path.suffix != ".npy":
            rows, _ = read_rows(path, TABLES_REMEDY)
            _refuse_thousands_marks(path, [Row(line, cells[3:]) for line, cells in rows])
    else:
        # MRtrix may have set a low b-value to 0.
        given, slack = read_bvals(bval_path, n_volumes), NOMINAL_ZERO * b_unit(bvals)
        if (differ := ~np.isclose(given, bvals, rtol=MRTRIX_B_TOLERANCE, atol=slack)).any():
            raise ValueError(
                f"{bval_path} and the last column of {path} differ in the b-value of "
                f"{list_volumes(differ)}. If the four-column table is right, give it for both."
            )
    return bvals, bvecs


def read_bvecs(path: Path, n_volumes: int) -> np.ndarray:
    """Read directions from three rows or three columns, as an array (volumes, 3)."""
    table = _read_directions(path)
    if table.ndim != 2 or 3 not in table.shape:
        raise ValueError(
            f"{path} holds {' by '.join(map(str, table.shape))} numbers, but directions come in "
            f"three rows or three columns. Give x, y and z along the image's axes, or MRtrix's "
            f"table with a row of x, y, z and b for each of the {n_volumes} volumes."
        )
    table = table if table.shape[1] == 3 else table.T
    if len(table) != n_volumes:
        raise ValueError(
            f"{path} holds {len(table)} directions, but the image has {n_volumes} volumes. Give "
            f"the table of this image."
        )
    return table


def _with_unit_directions(
    bvals: np.ndarray, bvecs: np.ndarray, b0_threshold: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the b-values times the directions' squared lengths, and the directions normalised.

    The design matrix of dipy_fit_dti has the same effect. A weighted volume whose direction's
    length differs from 1 by more than `tolerance` is refused.
    """
    lengths = np.linalg.norm(bvecs, axis=1)
    off = np.abs(lengths - 1) > tolerance
    if (refused := off & (bvals > weighted_above(bvals, b0_threshold))).any():
        # If only low b-values lack a direction, they may be the scanner's way to store b=0.
        if not (refused & (bvals > bvals.max() / 4)).any():
            refuse_raised_b0(bvals, refused)
        # This tolerance would admit every length. It is rounded up to hundredths, with a margin.
        enough = np.floor(100 * np.abs(lengths[refused] - 1).max() + 1.5) / 100
        raise ValueError(
            f"The direction of {list_volumes(refused)} is not of unit length (lengths "
            f"{lengths[refused].min():.3g} to {lengths[refused].max():.3g}). Normalise the "
            f"directions if the b-values are right as they stand. If the lengths encode the "
            f"weighting, give --bvecs_tol {enough:g}: each b is then multiplied by its "
            f"direction's squared length."
        )
    # Any direction that is still off belongs to a volume under the threshold, which gets b = 0.
    scaled = np.where(off, 0, weightings(bvals, bvecs))
    moved = (scaled != bvals) & (scaled > 0)
    return scaled, np.where(moved[:, None], unit_vectors(bvecs), bvecs)


def quiet_gradient_table(
    bvals: np.ndarray, bvecs: np.ndarray, b0_threshold: float, atol: float
) -> GradientTable:
    """Make DIPY's table without its warnings about `b0_threshold`, which we give as findings."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "b0_threshold", UserWarning)
        return gradient_table(bvals, bvecs=bvecs, b0_threshold=b0_threshold, atol=atol)


def _check_b0_threshold(bvals: np.ndarray, b0_threshold: float) -> None:
    """Announce a threshold that DIPY would warn of."""
    if b0_threshold >= HIGH_B0_THRESHOLD:
        announce(finding("input.high_b0_threshold", "caution", threshold=b0_threshold))
    if b0_threshold < bvals.min():
        announce(finding("input.no_b0", "caution", threshold=b0_threshold, lowest=bvals.min()))


def read_gradients(
    bval_path: Path,
    bvec_path: Path,
    n_volumes: int,
    b0_threshold: float,
    bvecs_tol: float,
    affine: np.ndarray | None = None,
    negate_x: bool = False,
) -> GradientTable:
    """Read the table of an image with `n_volumes`, and check it before DIPY can silently alter it.

    MRtrix's directions are rotated from the scanner's axes to those of the image's `affine`. Those
    of a ``bvec`` file are kept, except that `negate_x` reverses x, which undoes FSL's convention.
    """
    for path in (bval_path, bvec_path):
        require_content(path)
        refuse_b_matrices(path, n_volumes)
    try:
        has_four_columns = is_mrtrix_table(bvec_path)
    except ValueError:
        if bval_path.samefile(bvec_path):
            raise
        has_four_columns = False  # The error comes again below, after any in the b-values.
    if has_four_columns:
        bvals, bvecs = _read_mrtrix(bval_path, bvec_path, n_volumes)
        bvecs = finite_vectors(bvecs) @ image_axes(np.eye(4) if affine is None else affine)
    else:
        bvals, bvecs = read_bvals(bval_path, n_volumes), read_bvecs(bvec_path, n_volumes)
        bvecs = bvecs * [-1, 1, 1] if negate_x else bvecs
    check_bvals(bvals)
    if not bvals.any() and n_volumes >= FEWEST_VOLUMES:
        raise ValueError(
            f"{bval_path} gives 0 for all {n_volumes} b-values. The table is the likely fault, as "
            f"when a converter finds no diffusion weighting. Convert the scan again, or restore "
            f"its .bval and .bvec."
        )
    traces = find_trace_images(bvals, bvecs, b0_threshold)
    # A trace image keeps its b-value and its lack of a direction, by which the model knows it.
    scaled, bvecs = _with_unit_directions(
        np.where(traces, 0, bvals), finite_vectors(bvecs), b0_threshold, bvecs_tol
    )
    bvals = np.where(traces, bvals, scaled)
    unit = b_unit(bvals)
    if unit != 1:
        b_name, d_name = UNITS.get(unit, ("a unit other than s/mm²", "the inverse of that unit"))
        units = {"b_unit": b_name, "diffusivity_unit": d_name}
        announce(finding("input.b_unit", "caution", largest=bvals.max(), **units))
    _check_b0_threshold(bvals, b0_threshold)
    tolerance = ANY_LENGTH_TOLERANCE if traces.any() else DIPY_LENGTH_TOLERANCE
    return quiet_gradient_table(bvals, bvecs, b0_threshold, tolerance)
