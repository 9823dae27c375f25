"""Formats that are not read, and what NIfTI headers do to inputs and outputs."""

import gzip
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from subjects import AFFINE, SHAPE, load, read_record, run, scan, write_subject, write_tissue

from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.bvals_bvecs import read_gradients

GTAB, DATA, MASK = scan()
MATRICES = np.einsum("m,mi,mj->mij", GTAB.bvals, GTAB.bvecs, GTAB.bvecs)
ROW_FIRST, DIAGONAL_FIRST = np.triu_indices(3), ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
DOUBLED = MATRICES * (2 - np.eye(3))
MIF = b"mrtrix image\ndim: 6,5,3\nEND\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command_in(message):
    return shlex.split(re.search("`(.*)`", message)[1])


@pytest.mark.parametrize("place", [0, 1, 2, 3, "--sigma", "--labels", "--outlier_map"])
@pytest.mark.parametrize(
    ("name", "content", "format", "program"),
    [
        ("a.mif", MIF, "MRtrix", "mrconvert"),
        ("a.mif.gz", gzip.compress(MIF), "MRtrix", "mrconvert"),
        ("a.nrrd", b"NRRD0005\ntype: short\n", "NRRD", "python"),
        ("a.nhdr", b"NRRD0005\nmodality:=DWMRI\n", "NRRD", "DWIConvert"),
        ("IM0001", bytes(128) + b"DICM", "DICOM", "dcm2niix"),
    ],
    ids=["mif", "mif.gz", "nrrd", "nhdr", "dicom"],
)
def test_another_format_is_named_with_its_converter(place, name, content, format, program, capsys):
    files, options = write_subject("."), []
    Path(name).write_bytes(content)
    if isinstance(place, int):
        files[place] = name
    else:
        options = [place, name]
    assert run(files, "out", *options) == 1
    message = capsys.readouterr().err
    assert format in message and command_in(message)[0] == program


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="needs MRtrix")
def test_the_conversion_from_mrtrix_gives_the_same_tensors(capsys):
    dwi, bvals, bvecs, _ = files = write_subject(".", np.diag([2.0, 2, 3, 1]))
    subprocess.run(["mrconvert", dwi, "my scan.mif", "-fslgrad", bvecs, bvals], check=True)
    assert run(["my scan.mif", *files[1:]], "out") == 1
    subprocess.run(command_in(capsys.readouterr().err), check=True)
    converted = [f"my scan_new.{end}" for end in ("nii.gz", "bval", "bvec")]
    for folder, given_files in ("a", files), ("b", [*converted, files[3]]):
        assert run(given_files, folder, "--bvec_frame", "fsl", "--save_metrics", "tensor") == 0
    np.testing.assert_allclose(load("a/tensors.nii.gz"), load("b/tensors.nii.gz"), atol=2e-5)


@pytest.mark.parametrize(
    "table",
    [
        MATRICES[:, *ROW_FIRST],
        DOUBLED[:, *ROW_FIRST],
        MATRICES[:, *DIAGONAL_FIRST].T,
        DOUBLED[:, *DIAGONAL_FIRST],
        MATRICES.reshape(-1, 9),
        MATRICES.reshape(-1, 3),
    ],
)
def test_b_matrices_are_named_with_a_command_that_converts_them(table):
    path, n = Path("my b.txt"), len(GTAB.bvals)
    np.savetxt(path, table, "%.3f", delimiter="," if table.shape[1] == 6 else " ")
    for bvals in write_subject(".")[1], path:
        with pytest.raises(ValueError, match="is a table of b-matrices") as error:
            read_gradients(bvals, path, n, 50, 0.01)
    subprocess.run([sys.executable, *command_in(str(error.value))[1:]], check=True)
    gtab = read_gradients(Path("my b.txt.bval"), Path("my b.txt.bvec"), n, 50, 0.01)
    found = np.einsum("m,mi,mj->mij", gtab.bvals, gtab.bvecs, gtab.bvecs)
    np.testing.assert_allclose(found, MATRICES, atol=0.01)


def test_matrices_of_directions_alone_need_the_scans_own_b_values():
    np.savetxt("g.txt", MATRICES.reshape(-1, 9) / GTAB.bvals.clip(1)[:, None])
    with pytest.raises(ValueError, match="the scan's own b-values"):
        read_gradients(Path("g.txt"), Path("g.txt"), len(GTAB.bvals), 50, 0.01)


def test_planar_b_tensors_get_no_conversion():
    np.savetxt("b.txt", (GTAB.bvals[:, None, None] * np.eye(3) - MATRICES).reshape(-1, 9))
    with pytest.raises(ValueError, match="not those of one direction each"):
        read_gradients(Path("b.txt"), Path("b.txt"), len(GTAB.bvals), 50, 0.01)


def under_header(path, values, dtype=np.int16):
    header = nib.Nifti1Header()
    header.set_data_dtype(dtype)
    nib.Nifti1Image(values.astype(float), AFFINE, header).to_filename(path)
    return path


def test_maps_that_were_saved_with_the_header_of_a_scan_of_integers():
    files, marks = write_subject("."), np.zeros(DATA.shape)
    marks[:, :, 1, 9] = 1
    under_header(files[3], 3 * MASK)
    atlas = under_header("atlas.nii", np.array([0, 7, 7, 1002, 1002, 2035])[np.indices(SHAPE)[0]])
    options = "--outlier_map", under_header("marks.nii", marks), "--labels", atlas
    assert run(files, "out", *options, "--save_metrics", "md") == 0
    assert read_record("out")["voxels"]["mask"] == MASK.sum()
    assert read_record("out")["outliers"]["excluded"] == MASK[:, :, 1].sum()
    assert np.loadtxt("out/regions.tsv", skiprows=1, usecols=0).tolist() == [7, 1002, 2035]


def test_scaled_whole_numbers_come_back_and_fractions_stay(tmp_path):
    @settings(derandomize=True, database=None, deadline=None, max_examples=50)
    @given(st.lists(st.integers(0, 9999), min_size=2), st.sampled_from(["i2", "u2", "i4"]))
    def check(numbers, dtype):
        values = np.reshape(numbers, (-1, 1, 1))
        image = nib.load(under_header(tmp_path / "a.nii", values, dtype))
        np.testing.assert_array_equal(images.read_map(image), values)
        image = nib.load(under_header(tmp_path / "b.nii", values + 0.5, dtype))
        np.testing.assert_allclose(images.read_map(image), values + 0.5, atol=0.2)

    check()


@pytest.mark.parametrize(
    ("command", "options", "codes"),
    [(main, ["--nifti_tensor"], (1, 4)), (main, [], (0, 0)), (main_dki, ["--mrtrix"], (1, 0))],
)
def test_outputs_keep_the_scans_units_and_spaces(command, options, codes):
    files = write_tissue(".")
    image = nib.Nifti1Image(load(files[0]), None)
    image.header.set_qform(AFFINE + np.eye(4, k=3), codes[0])
    image.header.set_sform(AFFINE, codes[1])
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename(files[0])
    assert run([*files[:3], "none"], "out", *options, command=command) == 0
    expected, found = nib.load(files[0]).header, [nib.load(p) for p in Path("out").glob("*.nii.gz")]
    assert len(found) > 20
    for each in found:
        assert (each.header["qform_code"], each.header["sform_code"]) == codes
        assert each.header.get_xyzt_units() == ("micron", "sec")
        np.testing.assert_array_equal(each.header.get_qform(), expected.get_qform())
        np.testing.assert_array_equal(each.affine, expected.get_best_affine())
