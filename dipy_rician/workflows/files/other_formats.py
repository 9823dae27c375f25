"""Sound images in formats that are not read, and the commands that convert them."""

import contextlib
import gzip
import shlex
import zlib
from pathlib import Path

HEADER_BYTES = 2**16
DICOM_PREAMBLE = 128
TABLES = " Give the .bval and .bvec files that it writes too"
FSL_TABLES = f"{TABLES}, with --bvec_frame fsl."
WITH_ITK = "import sys, SimpleITK as s; s.WriteImage(s.ReadImage(sys.argv[1]), sys.argv[2])"


def _header(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:
        return packed.read(HEADER_BYTES)
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def refuse_other_formats(path: Path) -> None:
    """By what the file holds, whatever its name."""
    header, stem = _header(path), Path(path.name.removesuffix(".gz")).stem
    # Under new names, as some converters overwrite what is there.
    image, bval, bvec = (path.parent / f"{stem}_new.{end}" for end in ("nii.gz", "bval", "bvec"))
    if header.startswith(b"mrtrix image"):
        name, command, then = "MRtrix's format", ["mrconvert", path, image], ""
        if b"\ndw_scheme:" in header:
            command, then = [*command, "-export_grad_fsl", bvec, bval], FSL_TABLES
    elif header.startswith(b"NRRD000"):
        name, command, then = "the NRRD format", ["python", "-c", WITH_ITK, path, image], ""
        if b"DWMRI" in header:
            command = ["DWIConvert", "--conversionMode", "NrrdToFSL", "--inputVolume", path]
            command += ["--outputVolume", image, "--outputBValues", bval, "--outputBVectors", bvec]
            then = f"{TABLES}. That program comes with 3D Slicer."
    elif header.startswith(b"DICM", DICOM_PREAMBLE):
        name, command, then = "the DICOM format", ["dcm2niix", "-z", "y", path.parent], FSL_TABLES
    else:
        return
    raise ValueError(
        f"{path} is an image in {name}, which is not read. Convert it to NIfTI with "
        f"`{shlex.join(map(str, command))}`.{then}"
    )
