"""The group level of the BIDS App."""

import json
import re
import runpy
import shutil
import sys
from pathlib import Path
from urllib.parse import unquote

import living
import nibabel as nib
import numpy as np
import pytest
from studies import LABELS, MASK, add, errors, fit, qsiprep, read_tsv, stamps
from subjects import load

from dipy_rician.workflows import main_bids

EXAMPLE = Path(__file__).parents[2] / "examples/group_difference.py"
GROUPS = ["control", "patient"] * 4


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Five sound subjects; one of low SNR, one of other b-values, and one with half a mask."""
    root = qsiprep(tmp_path_factory.mktemp("study") / "qsiprep", 5)
    add(root, 6, snr=12)
    add(root, 7, living.shells(3, (1250, 20), (2500, 20)))
    add(root, 8, mask=MASK * (np.indices(MASK.shape)[0] % 2))
    rows = (f"sub-0{i}\t{group}\t-{i}.5\t=A1\t007\n" for i, group in enumerate(GROUPS, 1))
    (root / "participants.tsv").write_text("participant_id\tgroup\tz\tname\tsite\n" + "".join(rows))
    assert fit(root, root.with_name("out"), "--atlas", "lobes") == 0
    return root.parent


@pytest.fixture
def study(fitted, tmp_path):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    return tmp_path / "qsiprep", tmp_path / "out"


def test_the_regions_are_the_means_of_the_unshrunk_maps_with_the_participants_columns(study):
    root, out = study
    assert main_bids([root, out, "group"]) == 0
    rows = read_tsv(out / "regions.tsv")
    assert list(rows[0])[:2] == ["participant_id", "session_id"] and len(rows) == 8 * 2 * 9
    (row,) = (
        r for r in rows if (r["participant_id"], r["name"], r["map"]) == ("sub-02", "back", "mk")
    )
    joined = [row[key] for key in ("session_id", "group", "z", "participant_name", "site")]
    assert joined == ["ses-1", "patient", "-2.5", "'=A1", "007"]
    (path,) = out.glob("sub-02/*/*/*param-mk_desc-unshrunk_dwimap.nii.gz")
    assert float(row["mean"]) == pytest.approx(np.nanmean(load(path)[LABELS == 2]), rel=1e-5)

    for region, groups, difference, _ in runpy.run_path(EXAMPLE)["differences"](
        out / "regions.tsv"
    ):
        own = [r for r in rows if (r["name"], r["map"]) == (region, "mk")]
        # The seventh has other b-values, and is not pooled with the rest.
        means = [np.nan if r["participant_id"] == "sub-07" else float(r["mean"]) for r in own]
        assert groups == GROUPS[:2]
        assert difference == pytest.approx(np.mean(means[1::2]) - np.nanmean(means[::2]))


def test_the_odd_scans_stand_out_and_no_others(study):
    root, out = study
    assert main_bids([root, out, "group"]) == 0
    rows = read_tsv(out / "qc.tsv")
    assert [row["stands_out"].split(",")[0] for row in rows] == 5 * ["n/a"] + [
        "snr",
        "shells",
        "mask_ml",
    ]
    assert float(rows[0]["sigma"]) == pytest.approx(25, rel=0.1)
    assert float(rows[0]["mask_ml"]) == pytest.approx(MASK.size * 0.008)
    page = (out / "report.html").read_text()
    named = re.findall(r"<li><a [^>]*>(sub-\d+)", page)
    assert named == ["sub-06", "sub-07", "sub-08"]
    links = set(re.findall('href="([^"]*)"', page))
    assert len(links) == 8 and all((out / unquote(link)).is_file() for link in links)
    assert main_bids([root, out, "group", "--strict"]) == 3


def test_the_methods_say_what_was_done_and_to_how_many(study):
    root, out = study
    assert fit(root, out, "--participant_label", "01", "--target_ess", "80", "--force") == 0
    assert main_bids([root, out, "group"]) == 0
    text = (out / "methods.md").read_text()
    assert "QSIPrep 1.0.1" in text and "Gasbarra D." in text and "Jensen J. H." in text
    assert "20 at b = 2000 s/mm² (7 of 8 scans)" in text and "Rice distribution" in text
    assert "80 effective draws in each voxel (1 of 8 scans)" in text and "median_otsu" not in text


def test_scans_without_a_whole_fit_are_named_and_left_out(study):
    root, out = study
    shutil.rmtree(out / "sub-01")
    (second,), (third,) = (out.glob(f"sub-0{i}/*/*/*_record.json") for i in (2, 3))
    second.write_text('{"format": 1}')
    third.rename(f"{third}.unfinished")
    assert main_bids([root, out, "group"]) == 0
    verdicts = [row["verdict"] for row in read_tsv(out / "qc.tsv")]
    assert verdicts[:3] == ["missing", "damaged", "unfinished"]
    assert min(row["participant_id"] for row in read_tsv(out / "regions.tsv")) == "sub-04"


def test_a_scan_with_two_fits_counts_once(study):
    root, out = study
    assert fit(root, out, "--participant_label", "01", "--bmax", "1000", "--atlas", "lobes") == 0
    for flags, model in ([], "dki"), (["--model", "tensor", "--force"], "tensor"):
        assert main_bids([root, out, "group", *flags]) == 0
        rows = read_tsv(out / "regions.tsv")
        assert {row["model"] for row in rows if row["participant_id"] == "sub-01"} == {model}


def test_participants_as_a_spreadsheet_leaves_them(study, capsys):
    root, out = study
    text = 'participant_id\tgroup\tnote\r\nsub-01\ta \t"tall\r\n02\tb\t\r\n\t\t\r\n\t\t\r\n'
    (root / "participants.tsv").write_text(text, "utf-8-sig")
    assert main_bids([root, out, "group"]) == 0
    groups = {row["participant_id"]: row["group"] for row in read_tsv(out / "regions.tsv")}
    assert list(groups.values())[:3] == ["a", "b", "n/a"]
    assert "has no row for sub-03" in capsys.readouterr().err


def test_the_group_level_needs_fits(study, tmp_path, capsys):
    assert main_bids([study[0], tmp_path / "empty", "group"]) == 1
    assert "Run the participant level first" in errors(capsys)[0]


def test_regions_are_named_anew_without_a_fit(study, tmp_path):
    root, out = study
    (root / "seg-lobes_dseg.tsv").unlink()
    (root / "desc-lobes_dseg.tsv").write_text('index\tname\n1\t"left\nlobe"\n')
    (root / "atlas-other_dseg.tsv").write_text("index\tname\n1\twrong\n")
    (tmp_path / "colours.txt").write_text("2 Occipital 1 2 3 0\n")
    given = ["--label_names", tmp_path / "colours.txt"]
    for flags, names in ([], {"left lobe", "back"}), (given, {"front", "Occipital"}):
        assert main_bids([root, out, "group", *flags]) == 0
        assert {row["name"] for row in read_tsv(out / "regions.tsv")} == names


def test_the_table_with_the_atlass_own_key_names_its_regions(study):
    root, out = study
    (root / "atlas-lobes_dseg.tsv").write_text("index\tname\n1\tother\n")
    assert main_bids([root, out, "group"]) == 0
    assert {row["name"] for row in read_tsv(out / "regions.tsv")} == {"front", "back"}


def test_a_changed_or_misplaced_atlas_stands_out_in_both_tables(study):
    root, out = study
    (atlas,) = root.glob("sub-02/*/*/*_dseg.nii.gz")
    labels = (np.indices(LABELS.shape)[0] < 2).astype(np.int16)
    nib.Nifti1Image(labels, nib.load(atlas).affine).to_filename(atlas)
    for reason in "inputs", "labelled":
        assert main_bids([root, out, "group"]) == 0
        for table in "qc.tsv", "regions.tsv":
            rows = (row for row in read_tsv(out / table) if row["participant_id"] == "sub-02")
            assert {row["stands_out"] for row in rows} == {reason}
        assert fit(root, out, "--atlas", "lobes", "--participant_label", "02", "--force") == 0


def test_a_participant_without_a_scan_is_named(study, capsys):
    root, out = study
    shutil.rmtree(root / "sub-03")
    (root / "sub-09/anat").mkdir(parents=True)
    assert main_bids([root, out, "group"]) == 0
    assert re.search("no diffusion scan of sub-03.* sub-09", capsys.readouterr().err)


def test_a_region_that_the_field_of_view_cuts_is_marked(tmp_path):
    root, out = qsiprep(tmp_path / "qsiprep", 3), tmp_path / "out"
    (path,) = root.glob("sub-01/**/*_dseg.nii.gz")
    image = nib.load(path)
    longer = np.pad(np.asanyarray(image.dataobj), [(0, 9), (0, 0), (0, 0)], "edge")
    nib.save(nib.Nifti1Image(longer, image.affine), path)
    assert fit(root, out, "--atlas", "lobes") == main_bids([root, out, "group"]) == 0
    rows = {(r["participant_id"], r["index"]): r for r in read_tsv(out / "regions.tsv")}
    cut, whole = rows["sub-01", "2"], rows["sub-02", "2"]
    assert float(cut["covered"]) == pytest.approx(int(cut["voxels"]) / 180)
    assert float(whole["covered"]) == pytest.approx(int(whole["voxels"]) / 45)
    assert "covered" in cut["stands_out"] and "covered" not in whole["stands_out"]


def test_a_second_protocol_is_judged_among_its_own_scans(study):
    root, out = study
    for path in out.glob("sub-0[4-6]/*/*/*_record.json"):
        record = json.loads(path.read_text())
        record["shells"][-1]["b"] = 3000
        record["medians"]["md"] /= 2
        path.write_text(json.dumps(record))
    assert main_bids([root, out, "group"]) == 0
    marks = [row["stands_out"].split(",")[0] for row in read_tsv(out / "qc.tsv")]
    assert marks == [*5 * ["n/a"], "snr", "shells", "mask_ml"]
    assert "3000 (3 scans)" in (out / "report.html").read_text()


def test_a_formula_gives_effects_that_never_outlive_their_table(study, capsys):
    root, out = study
    (next(out.glob("sub-01/*/*/*_record.json"))).unlink()
    assert main_bids([root, out, "group", "--formula", "group"]) == 0
    means = {}
    for row in read_tsv(out / "regions.tsv"):
        if (row["index"], row["map"]) == ("2", "mk") and row["participant_id"] != "sub-07":
            means.setdefault(row["group"], []).append(float(row["mean"]))
    (row,) = (r for r in read_tsv(out / "effects.tsv") if (r["index"], r["map"]) == ("2", "mk"))
    difference = np.mean(means["patient"]) - np.mean(means["control"])
    assert float(row["estimate"]) == pytest.approx(difference, abs=1e-7) and row["n"] == "6"
    page, methods = ((out / name).read_text() for name in ("report.html", "methods.md"))
    for text in page, methods, capsys.readouterr().err:
        assert "the fit is missing: sub-01" in text and "as protocol: sub-07" in text
    figures = sorted(out.glob("figures/*.svg"))
    assert len(figures) == 1 + 9 == page.count("data:image/svg+xml") and "Benjamini Y." in methods
    assert {"/effects.tsv", "/figures"} <= set((out / ".bidsignore").read_text().split())

    figures[0].write_text("retouched")
    before = stamps(out)
    assert main_bids([root, out, "group"]) == 1 and figures[0].name in errors(capsys)[0]
    assert main_bids([root, out, "group", "--formula", "sex", "--force"]) == 1
    assert {path.suffix for path, _ in before.items() ^ stamps(out).items()} <= {".lock"}
    assert main_bids([root, out, "group", "--force"]) == 0
    assert not (out / "effects.tsv").exists() and not list(out.glob("figures/*.svg"))
    assert (out / "effects.tsv.old").exists()
    assert Path(f"{figures[0]}.old").read_text() == "retouched"


def test_a_formula_needs_the_group_level_and_statsmodels(study, capsys, monkeypatch):
    assert fit(*study, "--formula", "group") == 1 and "group level" in errors(capsys)[0]
    monkeypatch.setitem(sys.modules, "statsmodels", None)
    assert main_bids([*study, "group", "--formula", "group"]) == 1
    assert "dipy_rician[bids]" in errors(capsys)[0]
