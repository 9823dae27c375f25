"""Limits on the size of images, so that a damaged or huge file cannot exhaust the memory.

The checks read only the header, and come before any array is allocated.
"""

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

# This many voxels hold a whole head at 0.5 mm.
MOST_IMAGE_VOXELS = 512**3
# The longest published diffusion series have about 3,000 volumes.
MOST_VOLUMES = 10_000
# A NIfTI header may have this many bytes, with its extensions, which are mostly text.
LARGEST_HEADER = LARGEST_TEXT
# One byte of a file decompresses to at most this many, by its last suffix. 1032 is DEFLATE's limit.
HIGHEST_COMPRESSION = {".nii": 1, ".img": 1, ".mgh": 1, ".gz": 1032, ".mgz": 1032}


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    shape = [int(n) for n in shape]
    if math.prod(shape[:3]) > MOST_IMAGE_VOXELS or math.prod(shape[3:]) > MOST_VOLUMES:
        raise ValueError(
            f"{path} is too large: its header gives the shape {tuple(shape)}, and the limits are "
            f"{MOST_IMAGE_VOXELS:,} voxels and {MOST_VOLUMES:,} volumes. Crop or downsample it, "
            f"or if that shape is wrong, convert it again."
        )


def check_before_opening(path: Path) -> None:
    """Refuse a file that is too large for ``nibabel.load`` itself.

    That function reads all of a NIfTI header's extensions, and the whole of an MGH image. Any other
    fault of the file is left for nibabel to find.
    """
    with contextlib.suppress(OSError, EOFError, zlib.error, struct.error, HeaderDataError):
        with ImageOpener(str(path)) as file:
            start = file.read(nib.Nifti2Header.sizeof_hdr)
        if path.suffix.lower() in (".mgh", ".mgz"):
            # An MGH header has its version, and then the four sizes, as big-endian int32.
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
    file = Path(image.get_filename())
    most_bytes = HIGHEST_COMPRESSION.get(file.suffix.lower(), math.inf) * file.stat().st_size
    if type(image.dataobj) is ArrayProxy and stored_bytes(image) > most_bytes:
        raise ValueError(
            f"{path} is truncated or damaged: it is too small for the shape {image.shape} that "
            f"its header gives. Copy or convert it again."
        )
