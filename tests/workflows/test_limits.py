"""An input past a limit is refused by its name, before its content is read."""

import gzip
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from studies import errors, fit, small_study
from subjects import run, write_subject

from dipy_rician.workflows.files import images


def claiming(shape, offset=352):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = offset
    return gzip.compress(header.binaryblock + bytes(1000))


def numpy_claiming(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("place", "name", "content", "message"),
    [
        (0, "a.nii.gz", claiming((1000, 1000, 1000, 22)), "is too large"),
        (0, "a.nii.gz", claiming((6, 5, 3, 20_000)), "is too large"),
        (3, "a.nii.gz", claiming((500, 500, 500)), "too small for the shape"),
        (3, "a.nii.gz", claiming((6, 5, 3), 2**30), "without its extensions"),
        ("--labels", "a.nii.gz", claiming((1000, 1000, 1000)), "is too large"),
        ("--labels", "a.mgz", gzip.compress(struct.pack(">5i", 1, *[1000] * 3, 1)), "is too large"),
        (1, "a.bval", b"0 " * (2**20 + 1), "the limit is 2 MB"),
        (1, "a.npy", numpy_claiming, "not a NumPy array"),
        ("--runs", "a.txt", b"1 " * (2**20 + 1), "the limit is 2 MB"),
        ("--runs", "a.txt", ("1 " * 11 + "2 " * 11).encode("utf-16"), "Save it as UTF-8"),
        ("--outlier_map", "a.txt", b"0 " * (2**20 + 1), "the limit is 2 MB"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_input_past_a_limit(tmp_path, monkeypatch, capsys, place, name, content, message):
    files, path = write_subject(tmp_path), tmp_path / name
    content(path) if callable(content) else path.write_bytes(content)
    usual = images.read_values

    def read_values(image):
        assert Path(image.get_filename()) != path
        return usual(image)

    monkeypatch.setattr(images, "read_values", read_values)
    if isinstance(place, int):
        files[place] = path
    assert run(files, tmp_path / "out", *(() if isinstance(place, int) else (place, path))) == 1
    (line,) = errors(capsys)
    assert str(path) in line and message in line


@pytest.mark.parametrize(
    ("pattern", "content"),
    [
        ("sub-01/*/*/*.bval", b"0 " * (2**20 + 1)),
        ("dataset_description.json", b"[" * 10**5),
        ("dataset_description.json", b"{}" + b" " * 2**24),
    ],
    ids=["table", "deep", "large"],
)
def test_a_datasets_file_past_a_limit(tmp_path, capsys, pattern, content):
    (path,) = small_study(tmp_path / "bids", 1).glob(pattern)
    path.write_bytes(content)
    assert fit(tmp_path / "bids", tmp_path / "out") == 1
    assert str(path) in (line := errors(capsys)[0]) and " too " in line
