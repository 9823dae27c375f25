"""--unshrunk and --labels."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from subjects import AFFINE, SHAPE, load, names_in, run, save, write_subject, write_tissue

from dipy_rician import load_fit
from dipy_rician.model import BayesModel
from dipy_rician.regions import region_table
from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.files.region_names import find_names, read_names
from dipy_rician.workflows.files.tsv import write_tsv

LABELS = np.array([0, 7, 7, 1002, 1002, 0], np.int16)[np.indices(SHAPE)[0]]
COLOURS = "# No. Name R G B A\n\n0 Unknown 0 0 0 0\n7  Left-Cerebellum 220 248 164 0\n"


def read_table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize(
    ("command", "metrics", "names"),
    [
        (main, [], ["fa", "md", "ad", "rd"]),
        (main_dki, [], ["fa", "md", "ad", "rd", "mk", "ak", "rk"]),
        (main_dki, ["--save_metrics", "mkt", "rtk", "kfa"], ["mkt", "rtk", "kfa"]),
    ],
)
def test_the_files_hold_what_the_library_gives(tmp_path, command, metrics, names):
    files, out = (write_subject if command is main else write_tissue)(tmp_path), tmp_path / "out"
    options = "--unshrunk", "--labels", save(tmp_path / "atlas.nii", LABELS), "--save_fit"
    assert run(files, out, *options, *metrics, command=command) == 0
    fit, data = load_fit(out / "fit.h5"), load(files[0])
    assert {name for name in names_in(out) if name.endswith("unshrunk.nii.gz")} == {
        f"{name}_unshrunk.nii.gz" for name in names
    }
    for name in names:
        written = [load(out / f"{name}_unshrunk{end}.nii.gz") for end in ("", "_std")]
        # An unshrunk value is a sum, which can cancel to far less than float32 resolves.
        rounding = np.finfo(np.float32).eps * np.nanmax(np.abs(written[0]))
        np.testing.assert_allclose(written, fit.unshrunk(name, data), rtol=1e-5, atol=rounding)
        np.testing.assert_allclose(load(out / f"{name}_std.nii.gz"), fit.posterior.std(name), 1e-5)
    rows = region_table(names, LABELS, fit=fit, data=data)
    for written, row in zip(read_table(out / "regions.tsv"), rows, strict=True):
        cells = {key: type(row[key])(cell.replace("n/a", "nan")) for key, cell in written.items()}
        assert cells == pytest.approx(row, nan_ok=True)


def test_an_atlas_on_another_grid_gives_the_same_table(tmp_path):
    files = write_subject(tmp_path)
    finer = LABELS.repeat(2, axis=1)[::-1].transpose(2, 1, 0)
    to_scan = [[0, 0, -1, SHAPE[0] - 1], [0, 0.5, 0, -0.25], [1, 0, 0, 0], [0, 0, 0, 1]]
    nib.MGHImage(finer, AFFINE @ to_scan).to_filename(tmp_path / "finer.mgz")
    for name in save(tmp_path / "same.nii", LABELS), tmp_path / "finer.mgz":
        assert run(files, tmp_path / name.stem, "--labels", name, "--save_metrics", "fa") == 0
    assert read_table(tmp_path / "finer/regions.tsv") == read_table(tmp_path / "same/regions.tsv")


@pytest.mark.parametrize(
    ("place", "found"),
    [
        ("sub-1/sub-1_seg-a_dseg.tsv", True),
        ("sub-1/sub-1_seg-a_dseg.ctab", True),
        ("sub-1/FreeSurferColorLUT.txt", True),
        ("sub-1/dseg.tsv", True),
        ("seg-a_dseg.tsv", True),
        ("seg-b_dseg.tsv", False),
        ("../seg-a_dseg.tsv", False),
    ],
)
def test_where_names_are_looked_for(tmp_path, place, found):
    (tmp_path / "study/sub-1").mkdir(parents=True)
    for name in place, "dataset_description.json":
        (tmp_path / "study" / name).touch()
    expected = tmp_path / "study" / place if found else None
    assert find_names(tmp_path / "study/sub-1/sub-1_seg-a_dseg.nii.gz") == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_tables_of_names(tmp_path, encoding):
    path = tmp_path / "names"
    path.write_text("name\tcolor\tindex\r\n#1 gyrus é\t#ff0000\t7\r\n\r\n", encoding)
    assert read_names(path) == {7: "#1 gyrus é"}
    path.write_text(COLOURS, encoding)
    assert read_names(path) == {0: "Unknown", 7: "Left-Cerebellum"}


def test_a_cohort_gets_one_long_table_which_keeps_earlier_subjects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patterns = [f"sub-*/{name}" for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")]
    Path("colours.txt").write_text(COLOURS)
    options = "--labels", "sub-*/atlas.nii", "--label_names", "colours.txt", "--out_strat", "append"
    for seed in 1, 2:
        write_subject(f"sub-{seed}", seed=seed)
        save(f"sub-{seed}/atlas.nii", LABELS)
        assert run(patterns, "out", *options, "--save_metrics", "md") == (seed == 2)
    rows = read_table("out/regions.tsv")
    assert [(row.pop("subject"), row["name"]) for row in rows] == [
        (f"sub-{i}/dwi.nii.gz", name) for i in (1, 2) for name in ("Left-Cerebellum", "1002")
    ]
    about = {tuple(map(row.pop, ("model", "level", "stands_out"))) for row in rows}
    assert about == {("tensor", "0.9", "n/a")} and len({row.pop("protocol") for row in rows}) == 1
    assert rows == read_table("sub-1/out/regions.tsv") + read_table("sub-2/out/regions.tsv")
    assert run(patterns, "out", "--out_strat", "append", "--save_metrics", "md", "--force") == 0
    assert not read_table("out/regions.tsv")  # The fits that it was made from are gone.


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (np.stack([LABELS] * 2, -1), [], "Give a 3-D image"),
        (LABELS, ["--label_names", "dwi.bvec"], "line 1"),
        (LABELS, ["--template", "dwi.nii.gz"], "Give a 3-D image of FA"),
        (LABELS, ["--n_samples", 0], "need draws"),
        (LABELS, ["--unshrunk", "--save_metrics", "evec"], "is for scalar maps"),
    ],
)
def test_errors_come_before_the_fit(tmp_path, monkeypatch, capsys, labels, options, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(BayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))
    save("atlas.nii", labels.astype(np.float32))
    assert run(write_subject("."), "out", "--labels", "atlas.nii", *options) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("labels", "shift", "message"),
    [
        (LABELS, 500, "must be in the scan's space"),
        (LABELS * 0 + (np.indices(SHAPE)[0] == 0), 0, "lies in the mask"),
        (LABELS / 2, 0, "nearest neighbours"),
        (LABELS / 2000, 0, "probability map"),
    ],
)
def test_an_atlas_that_does_not_fit_leaves_the_maps(tmp_path, capsys, labels, shift, message):
    atlas = save(tmp_path / "atlas.nii", labels.astype(np.float32), AFFINE + shift * np.eye(4, k=3))
    out = tmp_path / "out"
    assert run(write_subject(tmp_path), out, "--labels", atlas, "--save_metrics", "md") == 1
    assert message in capsys.readouterr().err and message in (out / "record.json").read_text()
    assert "md.nii.gz" in names_in(out) and "regions.tsv" not in names_in(out)


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    text = ["=1+1", " -x", "@a", "+b", "a\r\nb\tc", "\n=1"]
    write_tsv(tmp_path / "t.tsv", [text, [-1.5e-5, -3, np.nan, np.float32(-0.5), np.int16(-2)]])
    assert (tmp_path / "t.tsv").read_text().splitlines() == [
        "'=1+1\t' -x\t'@a\t'+b\ta b c\t' =1",
        "-1.5e-05\t-3\tn/a\t-0.5\t-2",
    ]


def test_names_stay_text_in_every_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patterns = [f"*/{path.name}" for path in write_subject("=a")]
    write_subject("@b\nc")
    save("atlas.nii", -LABELS)
    Path("atlas.tsv").write_text("index\tname\n-7\t=1+1\n-1002\t-x\n")
    options = "--labels", "atlas.nii", "--out_strat", "append", "--save_metrics", "md"
    assert run(patterns, "out", *options) == 0
    subjects = ["'=a/dwi.nii.gz", "'@b c/dwi.nii.gz"]
    assert [row["subject"] for row in read_table("out/verdicts.tsv")] == subjects
    assert [tuple(row.values())[:3] for row in read_table("out/regions.tsv")] == [
        (subject, *region) for subject in subjects for region in [("-1002", "'-x"), ("-7", "'=1+1")]
    ]


@pytest.mark.parametrize(("name", "is_named"), [("aparc+aseg.mgz", True), ("JHU.nii.gz", False)])
def test_freesurfers_table_names_no_other_atlas_beside_it(tmp_path, name, is_named):
    (tmp_path / "FreeSurferColorLUT.txt").write_text("3 Left-Cerebral-Cortex 205 62 78 0\n")
    assert bool(find_names(tmp_path / name)) == is_named
