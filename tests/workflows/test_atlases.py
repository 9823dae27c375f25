"""Several atlases, their ways to a scan, and tables that are added without a refit."""

import re
import shutil
import sys

import dataset
import heads
import living
import nibabel as nib
import numpy as np
import pytest
import slab
from studies import ONE_SHELL, errors, fit, group, read_tsv, records, stamps
from subjects import TWO_SHELLS, load, read_record, run, save

from dipy_rician.model import BayesModel
from dipy_rician.viz import prior_views

SHAPE = (18, 20, 11)  # The slices miss the top and the bottom of the head.
AFFINE = heads.grid(SHAPE, 2.6)
GTAB = living.shells(2, (1000, 12))
ATLAS = f"atlases/tpl-{heads.SPACE}/tpl-{heads.SPACE}_atlas-Aseg_res-01_dseg.nii.gz"
TRANSFORM = f"anat/sub-0{{}}_from-{heads.SPACE}_to-ACPC_mode-image_xfm.h5"
QUICKLY = ("--save_metrics", "fa", "--noise", "rice", "--survey", "false")
FIRST = ("--participant_label", "01")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two subjects, each with the true labels as its own atlas, which is tabulated."""
    folder = tmp_path_factory.mktemp("atlases")
    dataset.describe(root := folder / "qsiprep")
    for i in 1, 2:
        warp = heads.write_transform(root / f"sub-0{i}" / TRANSFORM.format(i), i)
        labels = heads.aseg(warp(heads.points_of(SHAPE, AFFINE)))
        data = heads.scan(GTAB, labels, i)
        dataset.add_scan(
            root, f"sub-0{i}_space-ACPC", GTAB, data, labels > 0, labels, affine=AFFINE
        )
    heads.write_atlas(folder / ATLAS)
    heads.write_atlas(folder / "My-labels.nii.gz")
    heads.write_template(folder / "FA.nii.gz")
    assert fit(root, folder / "out", *QUICKLY, "--atlas", "lobes") == 0
    return folder


@pytest.fixture
def study(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "qsiprep", tmp_path / "out"


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(BayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))


def output(out, atlas, ending="regions.tsv", subject=1):
    (path,) = out.glob(f"sub-0{subject}/dwi/*_seg-{atlas}_{ending}")
    return path


def agreement(labels, root):
    truth = load(*root.glob("sub-01/dwi/*_dseg.nii.gz"))
    return np.mean((labels == truth)[truth + labels > 0])


def atlases_in(out):
    return {(row["participant_id"], row["atlas"]) for row in read_tsv(out / "regions.tsv")}


def test_an_atlas_in_the_template_goes_through_the_transform(study, no_sampling):
    root, out = study
    before = {k: time for k, time in stamps(out).items() if not re.search("_re(co|po)r", k.name)}
    assert fit(root, out, *QUICKLY, "--datasets", "own=atlases", "--atlases", "Aseg") == 0
    assert before.items() <= stamps(out).items()
    # The atlas's voxels of 1 mm blur the borders of the truth.
    assert agreement(load(output(out, "Aseg", "dseg.nii.gz")), root) > 0.88
    names = {int(row["index"]): row["name"] for row in read_tsv(output(out, "Aseg", "dseg.tsv"))}
    assert names == heads.NAMES
    covered = {row["index"]: float(row["covered"]) for row in read_tsv(output(out, "Aseg"))}
    assert covered["2"] == pytest.approx(1, abs=0.02) and 0.8 < covered["3"] < 0.95

    record = records(out)["sub-01_space-ACPC_model-tensor"]
    assert record["bids"]["atlas"] == "lobes" and "seg-lobes" in record["outputs"]["regions"]
    report = next(out.glob("sub-01/dwi/*report.html")).read_text()
    assert re.findall('alt="The regions of (.*?),', report) == ["lobes", "Aseg"]
    assert report.count(f"The atlas Aseg was brought to each scan from {heads.SPACE}") == 1

    assert group(root, out) == 0 and len(atlases_in(out)) == 4
    assert len(re.findall('alt="(lobes|Aseg) on sub', (out / "report.html").read_text())) == 4
    before = stamps(out)
    assert fit(root, out, *QUICKLY, "--atlas", ATLAS, "lobes") == 0 and stamps(out) == before
    files = (path for path in out.rglob("*") if path.is_file())
    assert not any(bytes(root.parent) in path.read_bytes() for path in files)


def test_a_template_is_registered_alike_in_all_commands_and_at_any_time(study):
    root, out = study
    flags = *QUICKLY, "--template", "FA.nii.gz"
    assert fit(root, out, *flags, *FIRST, "--atlas", "My-labels.nii.gz", ATLAS, "lobes") == 0
    (record, _) = records(out).values()
    routes = {name: entry["route"] for name, entry in record["atlases"].items()}
    assert routes == {"lobes": "header", "My-labels": "template", "Aseg": "transform"}
    labels = load(output(out, "Mylabels", "dseg.nii.gz"))
    assert agreement(labels, root) > 0.75

    stem = root / "sub-01/dwi/sub-01_space-ACPC_desc"
    files = [f"{stem}-preproc_dwi.{end}" for end in ("nii.gz", "bval", "bvec")]
    files.append(f"{stem}-brain_mask.nii.gz")
    assert run(files, "alone", *flags, "--labels", ATLAS) == 0
    np.testing.assert_array_equal(load("alone/region_map.nii.gz"), labels)
    assert "SyN" in (root.parent / "alone/report.html").read_text()
    assert read_record("alone")["inputs"]["template"] == "../FA.nii.gz"
    assert run(files, "never", "--labels", ATLAS) == 1 and not (root.parent / "never").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--atlas", "My-labels.nii.gz"], f"--template .* --atlas_space {heads.SPACE} or native"),
        (["--atlas", "My-labels.nii.gz", "--atlas_space", "MNI152NLin6Asym"], "Give --template"),
        (["--atlas", "missing.nii.gz"], "There is no file"),
        (["--atlas", "gyri", "--datasets", "atlases"], "--datasets has Aseg"),
        (["--atlas", "Aseg:res-02", "--datasets", "a=atlases"], "No file in --datasets"),
        (["--atlas", "Aseg", ATLAS, "--datasets", "a=atlases"], "have the same name"),
        (["--atlas", "lobes", "--template", "FA.nii.gz"], "serves no atlas"),
        (["--template", "FA.nii.gz"], "needs the atlas too"),
        (["--atlas", ATLAS, "--template", "qsiprep/dataset_description.json"], "not a NIfTI"),
        (["--atlas", "lobes", "--atlas_check", "perhaps"], "true or false"),
    ],
)
def test_a_mistake_is_named_before_any_fit(study, no_sampling, capsys, flags, message):
    assert fit(study[0], "new", *flags) == 1 and re.search(message, errors(capsys)[0])


def test_a_subjects_own_file_is_not_warped_with_a_templates_atlas(study, no_sampling, capsys):
    root, out = study
    shutil.copy(next(root.glob("sub-01/dwi/*_dseg.nii.gz")), "sub-01_seg-own_dseg.nii.gz")
    flags = (
        *QUICKLY,
        *FIRST,
        "--template",
        "FA.nii.gz",
        "--atlas",
        "My-labels.nii.gz",
        "sub-01_seg-own_dseg.nii.gz",
    )
    assert fit(root, out, *flags) == 1 and "which space" in errors(capsys)[0]
    assert fit(root, out, *flags, "--atlas_space", "native") == 0
    (record, _) = records(out).values()
    routes = {name: entry["route"] for name, entry in record["atlases"].items()}
    assert routes == {"lobes": "header", "My-labels": "template", "own": "header"}
    assert group(root, out, "--atlas", "My-labels") == 0
    assert atlases_in(out) == {("sub-01", "My-labels")}
    assert group(root, out, "--datasets", out / "sub-01") == 1 and "neither" in errors(capsys)[0]


def test_a_transform_that_cannot_be_read_is_named_before_any_fit(
    study, no_sampling, capsys, monkeypatch
):
    root, _ = study
    path = root / "sub-01" / TRANSFORM.format(1)
    path.write_bytes(path.read_bytes()[:5000])
    assert fit(root, "new", *FIRST, "--atlas", ATLAS) == 1 and "is damaged" in errors(capsys)[0]
    monkeypatch.setitem(sys.modules, "nitransforms.io.itk", None)
    assert fit(root, "new", *FIRST, "--atlas", ATLAS) == 1 and "[bids]" in errors(capsys)[0]
    path.unlink()
    assert fit(root, "new", "--atlas", ATLAS) == 1 and "Give --template" in errors(capsys)[0]


def test_a_refused_atlas_fails_alone_and_is_mended_without_a_refit(study, capsys, request):
    root, out = study
    flags = *QUICKLY, *FIRST, "--atlas", "My-labels.nii.gz", ATLAS, "--atlas_space"
    assert fit(root, out, *flags, "ACPC", "--force") == 1
    assert re.search("My-labels gave no table.*misses the mask.*--template", errors(capsys)[0])
    assert not list(out.rglob("*Mylabels_[rd]*")) and not list(out.rglob("*.unfinished"))
    assert output(out, "Mylabels", "overlay.png") and output(out, "Aseg") and output(out, "lobes")
    assert "gave no table" in next(out.glob("sub-01/dwi/*report.html")).read_text()
    assert group(root, out) == 0 and "fits no scan" in capsys.readouterr().err
    request.getfixturevalue("no_sampling")
    unchecked = "--atlas", "My-labels.nii.gz", "--atlas_space", "native", "--atlas-check", "false"
    assert (
        fit(root, out, *QUICKLY, "--participant_label", "02", *unchecked) == group(root, out) == 0
    )
    assert [row["stands_out"] for row in read_tsv(out / "qc.tsv")] == ["atlas", "n/a"]
    assert {row["stands_out"] for row in read_tsv(out / "regions.tsv")} == {"n/a"}

    assert fit(root, out, *flags, heads.SPACE) == 0
    means = [[row["mean"] for row in read_tsv(output(out, k))] for k in ("Mylabels", "Aseg")]
    assert means[0] == means[1]
    assert "gave no table" not in next(out.glob("sub-01/dwi/*report.html")).read_text()


def test_a_changed_atlas_outdates_only_its_table(study, no_sampling, capsys):
    root, out = study
    flags = *QUICKLY, "--atlas", "lobes", ATLAS
    assert fit(root, out, *flags) == 0
    heads.write_transform(root / "sub-01" / TRANSFORM.format(1), 2)
    before = stamps(out)
    assert fit(root, out, *flags) == 1 and stamps(out) == before
    assert f"Delete {output(out, 'Aseg')}" in errors(capsys)[0]
    assert group(root, out) == 0
    rows = read_tsv(out / "regions.tsv")
    marked = {(r["participant_id"], r["atlas"]) for r in rows if "inputs" in r["stands_out"]}
    assert marked == {("sub-01", "Aseg")}
    output(out, "Aseg").unlink()
    assert fit(root, out, *flags) == group(root, out) == 0
    assert not any("inputs" in row["stands_out"] for row in read_tsv(out / "regions.tsv"))
    assert group(root, out, "--atlas", "Aseg") == 1 and "lose the atlas lobes" in errors(capsys)[0]
    assert group(root, out, "--atlas", ATLAS, "--force") == 0
    assert atlases_in(out) == {("sub-01", "Aseg"), ("sub-02", "Aseg")}


def test_two_atlases_of_one_name_do_not_share_the_table(study, no_sampling, capsys):
    root, out = study
    assert fit(root, out, *QUICKLY, *FIRST, "--atlas", ATLAS) == 0
    heads.write_atlas(root.parent / ATLAS, load(ATLAS).clip(0, 41))
    assert fit(root, out, *QUICKLY, "--participant_label", "02", "--atlas", ATLAS) == 0
    assert group(root, out) == 0 and "from another file" in capsys.readouterr().err
    assert len(atlases_in(out)) == 3


def test_the_names_of_the_flag_go_to_the_atlas_that_has_none(study, no_sampling, capsys):
    root, out = study
    (root.parent / "names.tsv").write_text("index\tname\n2\t<b>mine</b>\n")
    assert fit(root, out, *QUICKLY, *FIRST, "--atlas", ATLAS) == 0
    assert group(root, out, "--label_names", "names.tsv") == 0
    names = {r["atlas"]: r["name"] for r in read_tsv(out / "regions.tsv") if r["index"] == "2"}
    assert names == {"lobes": "<b>mine</b>", "Aseg": heads.NAMES[2]}
    (root.parent / "names.tsv").write_text("index\tname\n0\tthalamus\n42\tcortex\n")
    assert group(root, out, "--label_names", "names.tsv") == 1 and "from 0" in errors(capsys)[0]


def test_a_compact_fit_that_is_lost_or_foreign_is_made_again(study, capsys):
    root, out = study
    first, second = sorted(out.rglob("*_compactfit.h5"))
    second.replace(first)
    flags = *QUICKLY, *FIRST, "--atlas", ATLAS
    assert fit(root, out, *flags) == 1 and "of another fit" in errors(capsys)[0]
    first.unlink()
    assert fit(root, out, *QUICKLY) == 0 and not first.exists()
    assert fit(root, out, *flags) == 0 and first.exists() and output(out, "Aseg")


@pytest.mark.parametrize(
    ("gtab", "pipeline", "flags"),
    [
        (ONE_SHELL, "spline", ["--runs", "11", "11"]),
        (TWO_SHELLS, "denoised", ["--noise", "denoised", "--sigma", "50"]),
    ],
)
def test_a_later_table_is_as_if_given_at_first(
    tmp_path, monkeypatch, request, gtab, pipeline, flags
):
    monkeypatch.setattr(prior_views, "DRAWS", 1000)
    root, out, shape = tmp_path / "bids", tmp_path / "out", (8, 8, 5)
    labels = 1 + np.indices(shape)[0] // 2 + 4 * (np.indices(shape)[1] // 2)
    data = np.abs(slab.acquired(slab.slab(gtab, shape, 1).signal, 20, 2, pipeline))
    dataset.describe(root, "a pipeline")
    dataset.add_scan(root, "sub-01", gtab, data, np.ones(shape), labels)
    assert fit(root, out, *flags, "--atlas", "lobes") == 0
    request.getfixturevalue("no_sampling")
    later = save(tmp_path / "sub-01_seg-later_dseg.nii", labels.astype(np.int16), dataset.LPS)
    assert fit(root, out, *flags, "--atlas", tmp_path / "sub-*_seg-later_dseg.nii") == 0
    np.testing.assert_array_equal(
        load(output(out, "later", "dseg.nii.gz")), nib.load(later).dataobj
    )
    for first, row in zip(*(read_tsv(output(out, k)) for k in ("lobes", "later")), strict=True):
        assert all(row[key] == first[key] for key in ("index", "map", "mean", "voxels", "covered"))
        assert float(row["std"].replace("n/a", "nan")) == pytest.approx(
            float(first["std"].replace("n/a", "nan")), rel=0.03, nan_ok=True
        )
