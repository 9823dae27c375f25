"""Sound images in formats that are not read, and the commands that convert them."""

import contextlib
import gzip
import shlex
import zlib
from pathlib import Path

HEADER_BYTES = 2**16
DICOM_PREAMBLE = 128
FSL_TABLES = "Give the .bval and .bvec files that it writes too, with --bvec_frame fsl."


def _header(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:
        return packed.read(HEADER_BYTES)
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def refuse_other_formats(path: Path) -> None:
    """By what the file holds, whatever its name."""
    header, stem = _header(path), Path(path.name.removesuffix(".gz")).stem
    dcm2niix = ["dcm2niix", "-z", "y", "-f", stem]
    if header.startswith(b"mrtrix image"):
        name, command = "MRtrix's format", ["mrconvert", path, path.with_name(f"{stem}.nii.gz")]
        if has_table := b"\ndw_scheme:" in header:
            tables = (path.with_name(f"{stem}.{kind}") for kind in ("bvec", "bval"))
            command += ["-export_grad_fsl", *tables]
    elif header.startswith(b"NRRD000"):
        name, command, has_table = "the NRRD format", [*dcm2niix, path], b"DWMRI" in header
    elif header.startswith(b"DICM", DICOM_PREAMBLE):
        name, command, has_table = "the DICOM format", [*dcm2niix, path.parent], True
    else:
        return
    raise ValueError(
        f"{path} is an image in {name}, which is not read. Convert it to NIfTI with "
        f"`{shlex.join(map(str, command))}`.{f' {FSL_TABLES}' * has_table}"
    )
