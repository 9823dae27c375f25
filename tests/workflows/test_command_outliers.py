"""--outliers and --outlier_map, and the files that tell what was left out."""

import base64
import io
import re

import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread
from subjects import (
    AFFINE,
    NAMES,
    SHAPE,
    load,
    names_in,
    read_record,
    run,
    save,
    scan,
    write_subject,
    write_tissue,
)

from dipy_rician.model import BayesModel
from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.cohort import run as cohort
from dipy_rician.workflows.files.outlier_map import read_outlier_map
from dipy_rician.workflows.subject.report import pictures

N_VOLUMES = scan()[1].shape[-1]
OUTPUTS = {"outlier_counts.nii.gz", "outlier_table.tsv"}
HEADING = "A row for each volume. Outlier: 1, sound: 0"


def darken(files, *cells):
    """Spoil these (slice, volume), and give the table that eddy would."""
    data = load(files[0]).copy()
    table = np.zeros(data.shape[:1:-1], int)
    for z, volume in cells:
        data[:, :, z, volume] *= 0.3
        table[volume, z] = 1
    save(files[0], data)
    return table


def write_eddys(path, table):
    np.savetxt(path, table, "%g", newline=" \n", header=HEADING, comments="")
    return path


def read_shares(folder):
    return np.loadtxt(folder / "outlier_table.tsv", skiprows=1)[:, 1:]


@pytest.mark.parametrize("as_image", [False, True])
@pytest.mark.parametrize(("command", "write"), [(main, write_subject), (main_dki, write_tissue)])
def test_what_a_map_marks_counts_as_missing(tmp_path, command, write, as_image):
    files, told, blank = write(tmp_path), tmp_path / "told", tmp_path / "blank"
    table = darken(files, (0, 5), (2, 5), (2, 9))
    marks = np.broadcast_to(table.T, (*SHAPE, len(table))).astype(np.uint8)
    path = save(tmp_path / "m.nii", marks) if as_image else write_eddys(tmp_path / "m", table)
    assert run(files, told, "--prior", "weak", "--outlier_map", path, command=command) == 0
    save(files[0], np.where(marks, np.nan, load(files[0])))
    assert run(files, blank, "--prior", "weak", command=command) == 0
    np.testing.assert_array_equal(load(told / "md.nii.gz"), load(blank / "md.nii.gz"))

    assert names_in(told) - names_in(blank) == OUTPUTS
    np.testing.assert_array_equal(load(told / "outlier_counts.nii.gz"), load(files[3]) * [1, 0, 2])
    np.testing.assert_array_equal(read_shares(told), table.T)
    record = read_record(told)
    assert record["inputs"]["outlier_map"] == record["options"]["outlier_map"] == f"../{path.name}"
    assert record["outliers"] == {
        "measurements": 75 * len(table),
        "left_out": 75,
        "excluded": 75,
        "rejected": 0,
        "voxels": 50,
        "slice_axis": 2,
    }


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (main, ["--outliers", "reject"]),
        (main, ["--fit_method", "RESTORE"]),
        (main, ["--outliers", "reject", "--prior", "cohort"]),
        (main_dki, ["--outliers", "reject", "--prior", "weak"]),
        (main_dki, ["--fit_method", "RWLS", "--prior", "weak"]),
    ],
)
def test_rejection_finds_what_the_map_lacks(tmp_path, command, options):
    files = write_tissue(tmp_path)
    known, unknown = darken(files, (0, 5)), darken(files, (2, 9), (1, 12))
    path = write_eddys(tmp_path / "m", known)
    assert (
        run(files, tmp_path, "--outlier_map", path, "--bmax", "inf", *options, command=command) == 0
    )
    shares, corrupted = read_shares(tmp_path), (known + unknown).T > 0
    assert shares[corrupted].min() > 0.9 and shares[~corrupted].mean() < 0.01
    record = read_record(tmp_path)
    assert record["options"]["outliers"] == "reject" and record["outliers"]["excluded"] == 25
    assert record["outliers"]["rejected"] == load(tmp_path / "outlier_counts.nii.gz").sum() - 25
    assert "dropout" not in [finding["kind"] for finding in record["verdict"]["findings"]]


@pytest.mark.parametrize("options", [["--outliers", "reject"], ["--fit_method", "restore"]])
def test_rejection_alone_writes_the_files(tmp_path, options):
    assert run(write_subject(tmp_path), tmp_path, *options) == 0
    assert names_in(tmp_path) > OUTPUTS and not read_record(tmp_path)["warnings"]


def test_the_report_shows_the_table(tmp_path):
    files = write_subject(tmp_path)
    table = darken(files, (0, 5), (2, 9))
    assert run(files, tmp_path, "--outlier_map", write_eddys(tmp_path / "m", table)) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "50 marked by the outlier map" in page and "slice along axis 2" in page
    content = re.search(r'alt="slice along axis 2[^>]*base64,(.*?)"', page)[1]
    picture = imread(io.BytesIO(base64.b64decode(content)))
    dark = np.isclose(picture[..., :3], pictures.rgb(pictures.HEAT[0]), atol=0.01).all(axis=-1)
    centres = [
        np.linspace(min(pixels), max(pixels), 2 * n + 1)[1::2].astype(int)
        for pixels, n in zip(np.nonzero(dark), table.T.shape, strict=True)
    ]
    np.testing.assert_array_equal(picture[np.ix_(*centres)][::-1, :, 1] > 0.5, table.T)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_table_runs_along_the_corrupted_slices_whatever_the_header_says(tmp_path, axis):
    files, data = write_subject(tmp_path), scan()[1].copy()
    np.moveaxis(data, axis, 0)[2, ..., 9] *= 0.1
    image = nib.Nifti1Image(data, AFFINE)
    image.header.set_dim_info(slice=1)
    image.to_filename(files[0])
    assert run(files, tmp_path, "--outliers", "reject", "--save_metrics", "fa") == 0
    assert read_record(tmp_path)["outliers"]["slice_axis"] == axis
    assert np.argwhere(read_shares(tmp_path) > 0.9).tolist() == [[2, 9]]


def test_with_nothing_left_out_the_header_gives_the_axis(tmp_path):
    files, image = write_subject(tmp_path), nib.Nifti1Image(scan()[1], AFFINE)
    image.header.set_dim_info(slice=1)
    image.to_filename(files[0])
    path = write_eddys(tmp_path / "m", np.zeros((N_VOLUMES, 3)))
    assert run(files, tmp_path, "--outlier_map", path, "--save_metrics", "fa") == 0
    np.testing.assert_array_equal(read_shares(tmp_path), np.zeros((5, N_VOLUMES)))


def test_each_subject_of_a_cohort_has_its_own_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "eddy").mkdir()
    tables = [darken(write_subject(f"sub-{i}", seed=i), (i, 7 + i)) for i in (1, 2)]
    for i, table in enumerate(tables, 1):
        write_eddys(f"eddy/sub-{i}.eddy_outlier_map", table)
    learn, given = cohort.learn_from, []
    monkeypatch.setattr(cohort, "learn_from", lambda sets: given.extend(sets) or learn(given))
    patterns, options = [f"sub-*/{name}" for name in NAMES], ["--out_strat", "append"]
    assert run(patterns, "own", *options, "--outlier_map", "eddy/*", "--prior", "cohort") == 0
    for i, (table, taught) in enumerate(zip(tables, given, strict=True), 1):
        np.testing.assert_array_equal(read_shares(tmp_path / f"sub-{i}/own"), table.T)
        assert np.flatnonzero(np.isnan(taught.signal).any(axis=0)).tolist() == [7 + i]
    assert "share the outlier map" not in capsys.readouterr().err

    assert run(patterns, "one", *options, "--outlier_map", "eddy/sub-1.eddy_outlier_map") == 0
    assert "share the outlier map" in capsys.readouterr().err
    (tmp_path / "eddy/sub-2.eddy_outlier_map").rename("eddy/sub-3.eddy_outlier_map")
    assert run(patterns, "none", *options, "--outlier_map", "eddy/*") == 1
    assert "no outlier_map file belongs to sub-2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((N_VOLUMES - 1, 3)), f"{N_VOLUMES - 1} by 3 numbers, but .* {N_VOLUMES} by 3"),
        (np.zeros((3, N_VOLUMES)), "transposed"),
        (np.zeros((N_VOLUMES, 6)), "reoriented after eddy"),
        (np.full((N_VOLUMES, 3), -2.5), "neither, such as -2.5"),
        (np.full((N_VOLUMES, 3), np.nan), "neither, such as nan"),
        (np.zeros((0, 3)), "no table of numbers. Give --outlier_map"),
        (np.zeros(SHAPE), rf"\(6, 5, 3\), but it needs \(6, 5, 3, {N_VOLUMES}\)"),
        (np.zeros((*SHAPE, 4)), r"\(6, 5, 3, 4\), but it needs"),
        (np.full((*SHAPE, N_VOLUMES), 0.5), "neither, such as 0.5"),
    ],
)
def test_another_file_is_refused(tmp_path, monkeypatch, capsys, values, message):
    write, name = (save, "m.nii.gz") if values.ndim > 2 else (write_eddys, "m")
    monkeypatch.setattr(BayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))
    path = write(tmp_path / name, values)
    assert run(write_subject(tmp_path), tmp_path / "maps", "--outlier_map", path) == 1
    assert re.search(message, capsys.readouterr().err)


def test_a_map_of_what_to_keep_is_told(tmp_path, capsys):
    path = write_eddys(tmp_path / "m", np.ones((N_VOLUMES, 3)))
    assert run(write_subject(tmp_path), tmp_path, "--outlier_map", path) == 1
    printed = capsys.readouterr().err
    assert "leaves out 100%" in printed and "outlier map leaves too few" in printed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("heading", ["", HEADING + "\r\n"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_a_table_that_was_saved_again(tmp_path, separator, heading, encoding):
    table = np.random.default_rng(0).random((N_VOLUMES, 3)) < 0.2
    rows = "\r\n".join(separator.join(map(str, row)) for row in table.astype(int))
    (tmp_path / "m").write_bytes((heading + rows).encode(encoding))
    series = nib.Nifti1Image(scan()[1], AFFINE)
    found = read_outlier_map(tmp_path / "m", series, np.ones(SHAPE, bool))
    np.testing.assert_array_equal(found, table.T, strict=True)
