"""Images in and out, with errors that name the file."""

import contextlib
import itertools
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage

from dipy_rician.support.placeholders import require_content
from dipy_rician.workflows.files.other_formats import refuse_other_formats

ORDER_OF_FILES = "Give the image, the b-values, the directions and the mask in that order."
# Headers round to float32, so copies of one grid differ by a little.
SAME_GRID = 0.02  # voxels
NIFTI_SUFFIX = re.compile(r"\.nii(\.gz|\.bz2)?$", re.IGNORECASE)
GZIP_FORMAT = 16 + zlib.MAX_WBITS
SPACE_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units"),
)


@contextlib.contextmanager
def _reading(path: Path, remedy: str = ORDER_OF_FILES) -> Iterator[None]:
    try:
        yield
    except (PermissionError, FileNotFoundError):
        raise
    except (ImageFileError, HeaderDataError) as error:
        refuse_other_formats(path)
        raise ValueError(
            f"{path} is not a NIfTI image, or its header is damaged. {remedy}"
        ) from error
    except (OSError, EOFError, zlib.error) as error:
        if isinstance(error, OSError) and error.errno:  # the system's fault, and not the file's
            raise OSError(f"Cannot read {path}: {error.strerror}.") from error
        raise ValueError(f"{path} is truncated or damaged. Copy or convert it again.") from error


def open_image(path: Path, remedy: str = ORDER_OF_FILES) -> Any:
    """The header alone is read."""
    require_content(path)
    with _reading(path, remedy):
        image = nib.load(path)
        if not isinstance(image, SpatialImage):
            raise ImageFileError
    if image.get_data_dtype().kind == "c":
        raise ValueError(f"{path} is complex, but the model is of magnitudes. Give the magnitude.")
    if image.get_data_dtype().kind not in "fiu":
        raise ValueError(f"{path} holds colours, not numbers. Give the image it was made from.")
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine[:3, :3]) == 0:
        raise ValueError(f"The affine of {path} is singular or not finite. Repair its header.")
    return image


def slice_axis(header: Any) -> int | None:
    """The axis along which the header says that the slices were acquired."""
    return header.get_dim_info()[2] if isinstance(header, nib.Nifti1Header) else None


def open_series(path: Path) -> Any:
    image = open_image(path)
    if image.ndim != 4:
        raise ValueError(
            f"{path} is a {image.ndim}-D image of shape {image.shape}. Give the 4-D diffusion "
            f"series, with volumes on its last axis."
        )
    return image


def read_values(image: Any) -> np.ndarray:
    """In the file's own type unless it is scaled, and memory-mapped where that is possible."""
    with _reading(image.get_filename()):
        return np.asanyarray(image.dataobj)


def read_volumes(series: Any, chosen: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """As `read_values` gives them, but one at a time. `chosen` marks those that are wanted."""
    wanted = range(series.shape[3]) if chosen is None else np.flatnonzero(chosen).tolist()
    if type(whole := series.dataobj) is not ArrayProxy:  # a format with a reader of its own
        values = read_values(series)
        yield from (values[..., i] for i in wanted)
        return
    shape = whole.shape[:3]
    size = math.prod(shape) * whole.dtype.itemsize
    # Slices of `whole` would each unpack the file from its start.
    with _reading(series.get_filename()), ImageOpener(whole.file_like) as file:
        for i in wanted:
            layout = shape, whole.dtype, whole.offset + i * size, whole.slope, whole.inter
            yield np.asarray(ArrayProxy(file, layout, mmap=False))


def read_map(image: Any) -> np.ndarray:
    """With whole numbers restored, if they were saved under the header of a scan of integers.

    nibabel then scales them to that type's range, and 0 and 1 come back a fraction of a step off.
    """
    values, step = read_values(image), abs(getattr(image.dataobj, "slope", 1))
    if image.get_data_dtype().kind in "iu" and step < 1 / 2:
        whole = np.rint(values)
        rounding = np.abs(whole).max() * np.finfo(np.float32).eps  # of the header's factors
        if np.abs(values - whole).max() < step + rounding:
            return whole
    return values


def write_image(image: nib.Nifti1Image, scan_header: Any, path: Path) -> None:
    """In the space and the units that the scan's header names."""
    if isinstance(scan_header, nib.Nifti1Header):
        for name in SPACE_FIELDS:
            image.header[name] = scan_header[name]
        image.header["pixdim"][:4] = scan_header["pixdim"][:4]
    if path.suffix.lower() != ".gz":
        image.to_filename(path)
        return
    # Maps are runs of zeros between numbers that never repeat, so gzip looks only for runs.
    packer = zlib.compressobj(1, wbits=GZIP_FORMAT, memLevel=9, strategy=zlib.Z_RLE)
    with path.open("wb") as file:
        file.write(packer.compress(image.to_bytes()))
        file.write(packer.flush())


def open_on_grid(path: Path, name: str, series: Any, n_volumes: int = 1) -> Any:
    """A mask or a map that should have the shape of the voxels of `series`."""
    remedy = ORDER_OF_FILES if name == "mask" else f"Give the {name} as a .nii or .nii.gz file."
    image, shape = open_image(path, remedy), series.shape[:3]
    # A single slice may have been saved as a 2-D image, and vectors along a fifth axis.
    found, volumes = (*image.shape, 1, 1, 1)[:3], [n for n in image.shape[3:] if n != 1] or [1]
    if found != shape or volumes != [n_volumes]:
        needed = f"the image's voxels have shape {shape}. Give a {name} on the image's grid."
        if n_volumes > 1:
            needed = f"it needs {(*shape, n_volumes)}: {n_volumes} volumes on the image's grid."
        raise ValueError(f"The {name} {path} has shape {image.shape}, but {needed}")
    return image


def read_on_grid(path: Path, name: str, series: Any, n_volumes: int = 1) -> np.ndarray:
    """Its values, with a warning if it lies elsewhere in space."""
    image, shape = open_on_grid(path, name, series, n_volumes), series.shape[:3]
    corners = list(itertools.product(*((0, n - 1) for n in shape)))
    offsets = apply_affine(image.affine, corners) - apply_affine(series.affine, corners)
    distance = np.linalg.norm(offsets, axis=1).max()
    if distance > SAME_GRID * voxel_sizes(series.affine).min():
        warnings.warn(
            f"The {name} {path} has another affine than the image: their voxels lie up to "
            f"{distance:.3g} mm apart. It is applied voxel by voxel; if it is in another space "
            f"or orientation, resample it first.",
            stacklevel=2,
        )
    return np.array(read_map(image)).reshape(shape if n_volumes == 1 else (*shape, n_volumes))
