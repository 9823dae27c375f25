"""Measurements that are known to be bad: eddy's table of slices, or a 4-D image."""

from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.support.placeholders import require_content
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.provenance import beside
from dipy_rician.workflows.files.text_tables import read_table

NAME = "outlier map"
FORMS = "Give --outlier_map eddy's .eddy_outlier_map, or a 4-D NIfTI image of the data's shape."


def _as_marks(values: np.ndarray, path: Path) -> np.ndarray:
    marks = values == 1
    if np.count_nonzero(values) != np.count_nonzero(marks):
        other = values[(values != 0) & ~marks]
        raise ValueError(
            f"The {NAME} {path} must hold 1 for a measurement to leave out and 0 for the rest, but "
            f"{len(other):,} of its values are neither, such as {other[0]:g}. Scores and weights "
            f"need a threshold first. {FORMS}"
        )
    return marks


def _read_eddys(path: Path, series: Any) -> np.ndarray:
    """Booleans (slices, volumes). eddy takes the slices to lie along the third axis."""
    require_content(path)
    table, _ = read_table(path, FORMS)
    n_slices, n_volumes = series.shape[2:]
    if table.shape != (n_volumes, n_slices):
        remedy = "Give the map that eddy wrote with this image."
        if table.shape == (n_slices, n_volumes):
            remedy = "It seems to be transposed."
        elif table.shape in [(n_volumes, n) for n in series.shape[:2]]:
            remedy = "If the image was turned after eddy, give a 4-D NIfTI map on its new grid."
        raise ValueError(
            f"The {NAME} {path} holds {' by '.join(map(str, table.shape))} numbers, but the image "
            f"needs {n_volumes} by {n_slices}: a row for each volume, with a 0 or 1 for each slice "
            f"along its third axis. {remedy}"
        )
    return _as_marks(table, path).T


def eddys_name(image: Path) -> Path:
    """Return where eddy would have written the outlier map of this image."""
    return beside(image, ".eddy_outlier_map")


def find_outlier_map(image: Path, series: Any) -> Path | None:
    """Return the table that eddy wrote beside this image, if there is one and it matches."""
    path = eddys_name(image)
    if not path.is_file():
        return None
    try:
        _read_eddys(path, series)
    except ValueError as error:
        announce(finding("input.unused_outlier_map", "caution", reason=str(error)))
        return None
    return path


def check_outlier_map(path: Path, series: Any) -> None:
    """Of an image, only the header is read."""
    if images.NIFTI_SUFFIX.search(path.name):
        images.open_on_grid(path, NAME, series, series.shape[3])
    else:
        _read_eddys(path, series)


def read_outlier_map(path: Path, series: Any, mask: np.ndarray) -> np.ndarray:
    """Booleans that broadcast to the data."""
    if images.NIFTI_SUFFIX.search(path.name):
        marks = _as_marks(images.read_on_grid(path, NAME, series, series.shape[3]), path)
    else:
        marks = _read_eddys(path, series)
    if (share := np.broadcast_to(marks, series.shape)[mask].mean()) > 1 / 2:
        announce(finding("input.mostly_excluded", "caution", path=str(path), share=share))
    return marks
