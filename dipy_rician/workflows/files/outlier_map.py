"""Read an outlier map, which marks the measurements to leave out of a fit.

The map is either FSL eddy's text table, with a 0 or 1 for each slice of each volume, or a 4-D image
of the data's shape.
"""

from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.support.placeholders import require_content
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.provenance import beside
from dipy_rician.workflows.files.text_tables import read_numbers

NAME = "outlier map"
OUTLIER_MAP_REMEDY = (
    "Give --outlier_map eddy's .eddy_outlier_map, or a 4-D NIfTI image of the data's shape."
)
# A map that marks more than this share of the mask's measurements may have 0 and 1 swapped.
MOSTLY_EXCLUDED = 0.5


def _as_marks(values: np.ndarray, path: Path) -> np.ndarray:
    """Convert values of 0 and 1 to booleans, and refuse any others."""
    marks = values == 1
    if np.count_nonzero(values) != np.count_nonzero(marks):
        other = values[(values != 0) & ~marks]
        raise ValueError(
            f"The {NAME} {path} must hold 1 for a measurement to leave out and 0 for the rest, but "
            f"{len(other):,} of its values are neither, such as {other[0]:g}. Scores and weights "
            f"need a threshold first. {OUTLIER_MAP_REMEDY}"
        )
    return marks


def _read_eddy_table(path: Path, series: Any) -> np.ndarray:
    """Read eddy's table as booleans (slices, volumes). Its slices lie along the third axis."""
    require_content(path)
    table, _ = read_numbers(path, OUTLIER_MAP_REMEDY)
    n_slices, n_volumes = series.shape[2:]
    if table.shape != (n_volumes, n_slices):
        remedy = "Give the map that eddy wrote with this image."
        if table.shape == (n_slices, n_volumes):
            remedy = "It seems to be transposed."
        elif table.shape in [(n_volumes, n) for n in series.shape[:2]]:
            remedy = "If the image was reoriented after eddy, give a 4-D NIfTI map on its new grid."
        raise ValueError(
            f"The {NAME} {path} holds {' by '.join(map(str, table.shape))} numbers, but the image "
            f"needs {n_volumes} by {n_slices}: a row for each volume, with a 0 or 1 for each slice "
            f"along its third axis. {remedy}"
        )
    return _as_marks(table, path).T


def eddy_map_path(image: Path) -> Path:
    """Return where eddy would have written the outlier map of this image."""
    return beside(image, ".eddy_outlier_map")


def find_outlier_map(image: Path, series: Any) -> Path | None:
    """Return the table that eddy wrote beside this image, if there is one of the right form."""
    path = eddy_map_path(image)
    if not path.is_file():
        return None
    try:
        _read_eddy_table(path, series)
    except ValueError as error:
        announce(finding("input.unused_outlier_map", "caution", reason=str(error)))
        return None
    return path


def check_outlier_map(path: Path, series: Any) -> None:
    """Raise an error if the map does not suit the scan. An image is judged by its header alone."""
    if images.NIFTI_SUFFIX.search(path.name):
        images.open_on_grid(path, NAME, series, series.shape[3])
    else:
        _read_eddy_table(path, series)


def read_outlier_map(path: Path, series: Any, mask: np.ndarray) -> np.ndarray:
    """Return booleans that broadcast to the data's shape, and are True for what to leave out."""
    if images.NIFTI_SUFFIX.search(path.name):
        marks = _as_marks(images.read_on_grid(path, NAME, series, series.shape[3]), path)
    else:
        marks = _read_eddy_table(path, series)
    if (share := np.broadcast_to(marks, series.shape)[mask].mean()) > MOSTLY_EXCLUDED:
        announce(finding("input.mostly_excluded", "caution", path=str(path), share=share))
    return marks
