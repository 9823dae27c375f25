"""Read QSIPrep's transform from a template, which is an ITK composite, through nitransforms."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dipy_rician.support.placeholders import require_content
from dipy_rician.workflows.files.image_limits import MOST_IMAGE_VOXELS

# Such a function takes points (n, 3) of the scan to those of the atlas, both as RAS in mm.
PointMap = Callable[[np.ndarray], np.ndarray]
# These are the kinds of transform in a composite that ANTs writes and that nitransforms reads.
KINDS = (b"AffineTransform", b"DisplacementFieldTransform")
# This point, in mm, lies on no grid that a displacement field is likely to have.
OFF_ANY_GRID = (np.pi, np.e, np.sqrt(2))


def _import_nitransforms(path: Path) -> Any:
    try:
        import nitransforms.io.itk
    except ImportError as error:
        raise ImportError(
            f'{path.name} is read with nitransforms. Install it: pip install "dipy_rician[bids]"'
        ) from error
    return nitransforms


@contextlib.contextmanager
def _open_composite(path: Path) -> Iterator[h5py.File]:
    """Open a composite transform and check its layout, without reading its displacements."""
    require_content(path)
    # HDF5 takes no lock on a Python file object. A network disk might refuse one.
    with path.open("rb") as raw:
        try:
            with h5py.File(raw, "r") as file:
                # The first group only says that the others form a composite.
                _, *parts = file["TransformGroup"].values()
                if not (
                    parts and all(each["TransformType"][0].startswith(KINDS) for each in parts)
                ):
                    raise ValueError("it holds other than affines and displacement fields")
                if any(each.size > 3 * MOST_IMAGE_VOXELS for p in parts for each in p.values()):
                    raise ValueError(f"its field has over {MOST_IMAGE_VOXELS:,} voxels")
                yield file
        except (OSError, LookupError, ValueError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a composite transform of ANTs ({error}). Copy it "
                f"again, or give --template with an FA image in the atlas's space."
            ) from error


def check_transform(path: Path) -> None:
    """Raise an error if a transform could not be read."""
    _import_nitransforms(path)
    with _open_composite(path):
        pass


def read_transform(path: Path) -> PointMap:
    """Read the transform that brings images from a template to the scan.

    It does so by mapping the scan's points to the template's.
    """
    library = _import_nitransforms(path)
    with _open_composite(path) as file:
        # ITK applies the last part first.
        parts = [
            library.Affine(part.to_ras())
            if isinstance(part, library.io.itk.ITKLinearTransform)
            else library.DenseFieldTransform(part)
            for part in reversed(library.io.itk.ITKCompositeH5.from_h5obj(file))
        ]

    def to_template(points: np.ndarray) -> np.ndarray:
        # If all points lie on the field's grid, nitransforms takes a shortcut that is wrong for
        # those beyond the field. One more point prevents that.
        points = np.r_[points, [OFF_ANY_GRID]]
        for part in parts:
            points = part.map(points)
        return points[:-1]

    return to_template
