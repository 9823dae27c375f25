"""Images in and out, with errors that name the file."""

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
# Headers round to float32, so copies of one grid differ by a little.
SAME_GRID = 0.02  # voxels
NIFTI_SUFFIX = re.compile(r"\.nii(\.gz|\.bz2)?$", re.IGNORECASE)
# By NIfTI's codes for metres, millimetres and microns.
UNITS_IN_MM = {1: 1e3, 2: 1.0, 3: 1e-3}
# NumPy's kinds of real numbers, complex numbers and colours.
ANY_KIND = "fiucV"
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


def open_image(path: Path, remedy: str = ORDER_OF_FILES, kinds: str = "fiu") -> Any:
    """Read the header alone. `kinds` are the kinds of NumPy type that its values may have."""
    require_content(path)
    with _reading(path, remedy):
        check_before_opening(path)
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
    """The axis along which the header says that the slices were acquired."""
    return header.get_dim_info()[2] if isinstance(header, nib.Nifti1Header) else None


def unit_in_mm(image: Any, if_unknown: float = 1.0) -> float:
    """Return the length of the unit that the image's affine counts in."""
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image.header, nib.Nifti1Header) else 0
    return UNITS_IN_MM.get(code, if_unknown)


def affine_in_mm(image: Any) -> np.ndarray:
    return np.diag([*[unit_in_mm(image)] * 3, 1]) @ image.affine


def open_series(path: Path) -> Any:
    image = open_image(path, kinds="fiuc")
    if image.ndim != 4:
        raise ValueError(
            f"{path} is a {image.ndim}-D image of shape {image.shape}. Give the 4-D diffusion "
            f"series, with volumes on its last axis."
        )
    return image


class JoinedSeries:
    """Several files on one grid, which stand in for one series with all their volumes."""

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
    """In the file's own type unless it is scaled, and memory-mapped where that is possible."""
    with _reading(image.get_filename()):
        return np.asanyarray(image.dataobj)


def read_volumes(series: Any) -> Iterator[np.ndarray]:
    """Yield one volume at a time, as `read_values` would give it. A complex one gives its size."""
    if isinstance(series, JoinedSeries):
        shared = abs(np.zeros((), series.get_data_dtype())).dtype
        # A file may scale its integers, so their stored type need not hold their values.
        shared = np.promote_types(shared, np.float32)
        return (volume.astype(shared) for part in series.parts for volume in read_volumes(part))
    volumes = _stored_volumes(series)
    return map(np.abs, volumes) if series.get_data_dtype().kind == "c" else volumes


def adding_unweighted(series: Any, table: Scheme, mean: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the volumes, and meanwhile add the mean of those at the lowest b-value to `mean`."""
    lowest = table.in_table((table.shells == 0) | (table.bvals <= table.gtab.b0_threshold))
    for volume, is_lowest in zip(read_volumes(series), lowest, strict=True):
        if is_lowest:  # A value that has overflowed is negative, and yet bright.
            mean += np.abs(volume.astype(float)) / lowest.sum()
        yield volume


def _stored_volumes(series: Any) -> Iterator[np.ndarray]:
    wanted = range(series.shape[3])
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


def open_map(path: Path, name: str) -> Any:
    """Open an image that goes with a scan. `name` says what it is, for the errors."""
    remedy = ORDER_OF_FILES if name == "mask" else f"Give the {name} as a .nii or .nii.gz file."
    return open_image(path, remedy)


def same_grid(image: Any, series: Any) -> bool:
    """Tell whether the voxels of the two have the same indices and the same places."""
    if (*image.shape, 1, 1)[:3] != series.shape[:3]:  # A single slice may be saved as a 2-D image.
        return False
    corners = list(itertools.product(*((0, n - 1) for n in series.shape[:3])))
    offsets = apply_affine(image.affine, corners) - apply_affine(series.affine, corners)
    return bool(
        np.linalg.norm(offsets, axis=1).max() <= SAME_GRID * voxel_sizes(series.affine).min()
    )


def open_on_grid(path: Path, name: str, series: Any, n_volumes: int) -> Any:
    """Open an image that has so many values for each voxel of `series`."""
    image, shape = open_map(path, name), series.shape[:3]
    # Vectors may have been saved along a fifth axis.
    if image.shape[:3] != shape or [n for n in image.shape[3:] if n != 1] != [n_volumes]:
        raise ValueError(
            f"The {name} {path} has shape {image.shape}, but it needs {(*shape, n_volumes)}: "
            f"{n_volumes} volumes on the image's grid."
        )
    return image


def read_on_grid(path: Path, name: str, series: Any, n_volumes: int) -> np.ndarray:
    """Read its values, which mean something on one grid alone, and warn if it lies elsewhere."""
    image = open_on_grid(path, name, series, n_volumes)
    if not same_grid(image, series):
        announce(finding("input.other_affine", "caution", name=name, path=str(path)))
    return np.array(read_map(image)).reshape(*series.shape[:3], n_volumes)
