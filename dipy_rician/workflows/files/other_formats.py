"""Recognise MRtrix, NRRD and DICOM images, and refuse them with a command that converts them."""

import contextlib
import gzip
import shlex
import zlib
from pathlib import Path

# This many bytes are searched for a format's signature and for a gradient table in its header.
HEADER_BYTES = 2**16
# In a DICOM file, this many bytes precede the signature.
DICOM_PREAMBLE = 128
GIVE_TABLES = " Give the .bval and .bvec files that it writes too"
GIVE_FSL_TABLES = f"{GIVE_TABLES}, with --bvec_frame fsl."
WITH_ITK = "import sys, SimpleITK as s; s.WriteImage(s.ReadImage(sys.argv[1]), sys.argv[2])"


def _header(path: Path) -> bytes:
    """Return the first bytes of a file, decompressed if it is gzipped."""
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:
        return packed.read(HEADER_BYTES)
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def refuse_other_formats(path: Path) -> None:
    """Raise a ValueError if the file's content is in one of these formats, whatever its name."""
    header, stem = _header(path), Path(path.name.removesuffix(".gz")).stem
    # The suggested outputs have new names, since some converters overwrite existing files.
    image, bval, bvec = (path.parent / f"{stem}_new.{end}" for end in ("nii.gz", "bval", "bvec"))
    if header.startswith(b"mrtrix image"):
        name, command, advice = "MRtrix's format", ["mrconvert", path, image], ""
        if b"\ndw_scheme:" in header:
            command, advice = [*command, "-export_grad_fsl", bvec, bval], GIVE_FSL_TABLES
    elif header.startswith(b"NRRD000"):
        name, command, advice = "the NRRD format", ["python", "-c", WITH_ITK, path, image], ""
        if b"DWMRI" in header:
            command = ["DWIConvert", "--conversionMode", "NrrdToFSL", "--inputVolume", path]
            command += ["--outputVolume", image, "--outputBValues", bval, "--outputBVectors", bvec]
            advice = f"{GIVE_TABLES}. That program comes with 3D Slicer."
    elif header.startswith(b"DICM", DICOM_PREAMBLE):
        name, advice = "the DICOM format", GIVE_FSL_TABLES
        command = ["dcm2niix", "-z", "y", path.parent]
    else:
        return
    raise ValueError(
        f"{path} is an image in {name}, which is not read. Convert it to NIfTI with "
        f"`{shlex.join(map(str, command))}`.{advice}"
    )
