"""Limits on images, which are checked by the header alone, before any memory is set aside."""

import contextlib
import math
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from dipy_rician.support.text_files import LARGEST_TEXT, MEGABYTE

# This holds a whole head at 0.5 mm.
MOST_VOXELS = 512**3
# The longest published diffusion series have about 3,000.
MOST_VOLUMES = 10_000
# That is of a NIfTI header with its extensions, which are mostly text.
LARGEST_HEADER = LARGEST_TEXT
# The most bytes that one byte of a file can unpack to, by the file's last suffix.
BEST_PACKING = {".nii": 1, ".img": 1, ".mgh": 1, ".gz": 1032, ".mgz": 1032}


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    shape = [int(n) for n in shape]
    if math.prod(shape[:3]) > MOST_VOXELS or math.prod(shape[3:]) > MOST_VOLUMES:
        raise ValueError(
            f"{path} is too large: its header gives the shape {tuple(shape)}, and the limits are "
            f"{MOST_VOXELS:,} voxels and {MOST_VOLUMES:,} volumes. Crop or downsample it, or if "
            f"that shape is wrong, convert it again."
        )


def check_before_opening(path: Path) -> None:
    """Refuse what nibabel would read on opening: NIfTI's extensions, and all of an MGH image.

    Any other fault of the file is left for nibabel to find.
    """
    with contextlib.suppress(OSError, EOFError, zlib.error, struct.error, HeaderDataError):
        with ImageOpener(str(path)) as file:
            start = file.read(nib.Nifti2Header.sizeof_hdr)
        if path.suffix.lower() in (".mgh", ".mgz"):
            _check_shape(path, struct.unpack_from(">4i", start, 4))
        for kind in nib.Nifti1Header, nib.Nifti2Header:
            if (
                kind.may_contain_header(start)
                and kind(start[: kind.sizeof_hdr], check=False)["vox_offset"] > LARGEST_HEADER
            ):
                raise ValueError(
                    f"The header of {path} is too large: the limit is "
                    f"{LARGEST_HEADER // MEGABYTE} MB. Save it without its extensions."
                )


def stored_bytes(image: Any) -> int:
    """Return how many bytes the header says that the values take."""
    return math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize


def check_size(path: Path, image: Any) -> None:
    """Refuse an image past the limits, or one whose file cannot hold what its header claims."""
    _check_shape(path, image.shape)
    values = Path(image.get_filename())
    most = BEST_PACKING.get(values.suffix.lower(), math.inf) * values.stat().st_size
    if type(image.dataobj) is ArrayProxy and stored_bytes(image) > most:
        raise ValueError(
            f"{path} is truncated or damaged: it is too small for the shape {image.shape} that "
            f"its header gives. Copy or convert it again."
        )
