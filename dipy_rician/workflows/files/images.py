"""Read and write images through nibabel, with errors that name the file and a remedy.

Functions named ``open_`` read only the header, and those named ``read_`` read the values. A
`series` is the 4-D diffusion scan, as a nibabel image or a `JoinedSeries`.
"""

import contextlib
import itertools
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.support.placeholders import require_content
from dipy_rician.workflows.files.image_limits import check_before_opening, check_size
from dipy_rician.workflows.files.other_formats import refuse_other_formats

ORDER_OF_FILES = "Give the image, the b-values, the directions and the mask in that order."
# Two grids count as one if their corners are within this distance, in voxels. Headers round the
# affine to float32, so copies of one grid differ a little.
SAME_GRID = 0.02
NIFTI_SUFFIX = re.compile(r"\.nii(\.gz|\.bz2)?$", re.IGNORECASE)
# The keys are NIfTI's codes for metres, millimetres and microns.
UNITS_IN_MM = {1: 1e3, 2: 1.0, 3: 1e-3}
# These are NumPy's dtype kinds for real numbers (f, i, u), complex numbers (c) and RGB colours (V).
ANY_KIND = "fiucV"
# This value of zlib's `wbits` asks for a gzip header.
GZIP_FORMAT = 16 + zlib.MAX_WBITS
# These fields of a NIfTI header, with pixdim, place an image in space.
SPACE_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units"),
)


@contextlib.contextmanager
def _reading(path: Path, remedy: str = ORDER_OF_FILES) -> Iterator[None]:
    """Translate the errors of reading an image into messages for the user."""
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
        if isinstance(error, OSError) and error.errno:  # The system failed, and not the file.
            raise OSError(f"Cannot read {path}: {error.strerror}.") from error
        raise ValueError(f"{path} is truncated or damaged. Copy or convert it again.") from error


def open_image(path: Path, remedy: str = ORDER_OF_FILES, kinds: str = "fiu") -> Any:
    """Open an image and check its header, without reading its values.

    `remedy` ends the error for a file that is no image. `kinds` lists the NumPy dtype kinds that
    the values may have.
    """
    require_content(path)  # The file may be a placeholder, as of git-annex, whose data are absent.
    with _reading(path, remedy):
        check_before_opening(path)  # The header may be too large even to be read.
        image = nib.load(path)
        if not isinstance(image, SpatialImage):
            raise ImageFileError
        check_size(path, image)
    if (kind := image.get_data_dtype().kind) not in kinds:
        content = "complex numbers" if kind == "c" else "colours"
        raise ValueError(f"{path} holds {content}, not real numbers. Give an image of those.")
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine[:3, :3]) == 0:
        raise ValueError(f"The affine of {path} is singular or not finite. Repair its header.")
    return image


def slice_axis(header: Any) -> int | None:
    """Return the axis along which the slices were acquired, if the header names one."""
    return header.get_dim_info()[2] if isinstance(header, nib.Nifti1Header) else None


def unit_in_mm(image: Any, if_unknown: float = 1.0) -> float:
    """Return the length, in mm, of the unit of the image's affine."""
    # The lowest three bits of xyzt_units hold the unit of length.
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image.header, nib.Nifti1Header) else 0
    return UNITS_IN_MM.get(code, if_unknown)


def spatial_shape(image: Any) -> tuple[int, ...]:
    """Return an image's three spatial sizes, also if a single slice was saved as a 2-D image."""
    return (*image.shape, 1, 1)[:3]


def affine_in_mm(image: Any) -> np.ndarray:
    return np.diag([*[unit_in_mm(image)] * 3, 1]) @ image.affine


def open_series(path: Path) -> Any:
    """Open a 4-D diffusion series, whose values may be real or complex."""
    image = open_image(path, kinds="fiuc")
    if image.ndim != 4:
        raise ValueError(
            f"{path} is a {image.ndim}-D image of shape {image.shape}. Give the 4-D diffusion "
            f"series, with volumes on its last axis."
        )
    return image


class JoinedSeries:
    """A scan that is stored in several files on one grid, seen as one 4-D image."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.parts = first, *others = [open_series(path) for path in paths]
        for path, other in zip(paths[1:], others, strict=True):
            if not same_grid(other, first):
                raise ValueError(
                    f"{paths[0]} and {path} share a MultipartID, and so are one scan, but they lie "
                    f"on different grids. Preprocess them together, or remove that field."
                )
        self.affine, self.header = first.affine, first.header
        self.shape = (*first.shape[:3], sum(part.shape[3] for part in self.parts))

    def get_data_dtype(self) -> np.dtype:
        return np.result_type(*(part.get_data_dtype() for part in self.parts))


def parts_of(series: Any) -> list[Any]:
    """Return the images that hold a series, which is usually one."""
    return series.parts if isinstance(series, JoinedSeries) else [series]


def read_values(image: Any) -> np.ndarray:
    """Return an image's values, in the file's type unless scaled, and memory-mapped if possible."""
    with _reading(image.get_filename()):
        return np.asanyarray(image.dataobj)


def read_volumes(series: Any) -> Iterator[np.ndarray]:
    """Yield the volumes of a series one at a time. Complex values give their magnitude."""
    if isinstance(series, JoinedSeries):
        # This is the type of the values' magnitude, which is real even if they are complex.
        shared = abs(np.zeros((), series.get_data_dtype())).dtype
        # A file may scale its integers, so their stored type need not hold their values.
        shared = np.promote_types(shared, np.float32)
        return (volume.astype(shared) for part in series.parts for volume in read_volumes(part))
    volumes = _stored_volumes(series)
    return map(np.abs, volumes) if series.get_data_dtype().kind == "c" else volumes


def read_and_average_b0(series: Any, table: Scheme, mean: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the volumes, and meanwhile add the mean of those at the lowest b-value to `mean`.

    `mean` is complete only when the iterator is exhausted.
    """
    # Shell 0 is the lowest. The scheme may omit trace images, which `in_table` marks as false.
    lowest = table.in_table((table.shells == 0) | (table.bvals <= table.gtab.b0_threshold))
    for volume, is_lowest in zip(read_volumes(series), lowest, strict=True):
        if is_lowest:
            # A bright value that has overflowed a signed integer type is negative.
            mean += np.abs(volume.astype(float)) / lowest.sum()
        yield volume


def _stored_volumes(series: Any) -> Iterator[np.ndarray]:
    """Yield the volumes of one file, as slices of `read_values` but without holding them all."""
    wanted = range(series.shape[3])
    if type(whole := series.dataobj) is not ArrayProxy:  # The format has its own reader.
        values = read_values(series)
        yield from (values[..., i] for i in wanted)
        return
    shape = whole.shape[:3]
    size = math.prod(shape) * whole.dtype.itemsize
    # Slicing `whole` would decompress the file from its start for every volume.
    with _reading(series.get_filename()), ImageOpener(whole.file_like) as file:
        for i in wanted:
            layout = shape, whole.dtype, whole.offset + i * size, whole.slope, whole.inter
            yield np.asarray(ArrayProxy(file, layout, mmap=False))


def read_map(image: Any) -> np.ndarray:
    """Return a map's values, and round them if they are whole numbers that were rescaled.

    When a mask or an atlas is saved under the header of an integer scan, nibabel scales it to that
    type's range. The values 0 and 1 then come back off by a fraction of the scaling's step.
    """
    values, step = read_values(image), abs(getattr(image.dataobj, "slope", 1))
    if image.get_data_dtype().kind in "iu" and step < 1 / 2:
        whole = np.rint(values)
        # The header holds its slope and intercept in float32.
        rounding = np.abs(whole).max() * np.finfo(np.float32).eps
        if np.abs(values - whole).max() < step + rounding:
            return whole
    return values


def write_image(image: nib.Nifti1Image, scan_header: Any, path: Path) -> None:
    """Write an image with the orientation and the units of the scan's header."""
    if isinstance(scan_header, nib.Nifti1Header):
        for name in SPACE_FIELDS:
            image.header[name] = scan_header[name]
        image.header["pixdim"][:4] = scan_header["pixdim"][:4]
    if path.suffix.lower() != ".gz":
        image.to_filename(path)
        return
    # A map is runs of zeros between numbers that never repeat, so run-length coding is enough.
    packer = zlib.compressobj(1, wbits=GZIP_FORMAT, memLevel=9, strategy=zlib.Z_RLE)
    with path.open("wb") as file:
        file.write(packer.compress(image.to_bytes()))
        file.write(packer.flush())


def open_map(path: Path, name: str) -> Any:
    """Open an image that goes with a scan. `name` says what it is, for the errors."""
    remedy = ORDER_OF_FILES if name == "mask" else f"Give the {name} as a .nii or .nii.gz file."
    return open_image(path, remedy)


def same_grid(image: Any, series: Any) -> bool:
    """Tell whether an image has the scan's spatial shape, with each voxel in the same place."""
    if spatial_shape(image) != series.shape[:3]:
        return False
    corners = list(itertools.product(*((0, n - 1) for n in series.shape[:3])))
    offsets = apply_affine(image.affine, corners) - apply_affine(series.affine, corners)
    return bool(
        np.linalg.norm(offsets, axis=1).max() <= SAME_GRID * voxel_sizes(series.affine).min()
    )


def open_on_grid(path: Path, name: str, series: Any, n_volumes: int) -> Any:
    """Open an image that must have `n_volumes` values for each voxel of the scan."""
    image, shape = open_map(path, name), series.shape[:3]
    # Vectors may have been saved along a fifth axis.
    if image.shape[:3] != shape or [n for n in image.shape[3:] if n != 1] != [n_volumes]:
        raise ValueError(
            f"The {name} {path} has shape {image.shape}, but it needs {(*shape, n_volumes)}: "
            f"{n_volumes} volumes on the image's grid."
        )
    return image


def read_on_grid(path: Path, name: str, series: Any, n_volumes: int) -> np.ndarray:
    """Read an image that must be on the scan's grid, as an array (x, y, z, `n_volumes`).

    This is for an outlier map or gradient deviations, which describe the voxels as acquired.
    Voxels are matched to the scan's by their indices, with a caution if the affines differ.
    """
    image = open_on_grid(path, name, series, n_volumes)
    if not same_grid(image, series):
        announce(finding("input.other_affine", "caution", name=name, path=str(path)))
    return np.array(read_map(image)).reshape(*series.shape[:3], n_volumes)
