"""A rerun or a table never loses, mixes or leaks a study's results."""

import json
import os
import shutil
import tarfile
from pathlib import Path

import dataset
import nibabel as nib
import numpy as np
import pytest
from studies import (
    ONE_SHELL,
    add,
    errors,
    fit,
    group,
    qsiprep,
    read_tsv,
    records,
    small_study,
    stamps,
)
from subjects import NAMES, SHAPE, load, run, save, write_subject

from dipy_rician.support.atomic import atomic_path
from dipy_rician.viz import prior_views
from dipy_rician.workflows.files import digests

QUICKLY = ("--atlas", "lobes", "--save_metrics", "md")
SCAN = "sub-01/ses-1/dwi/sub-01_ses-1_desc-preproc_dwi"
MASK_FILE = "sub-01/ses-1/dwi/sub-01_ses-1_desc-brain_mask.nii.gz"
PATTERNS = [f"sub-*/{name}" for name in NAMES]
BESIDE = ("--out_strat", "append", "--save_metrics", "md", "--labels", "atlas.nii")


@pytest.fixture(autouse=True)
def quick_reports(monkeypatch):
    monkeypatch.setattr(prior_views, "DRAWS", 1000)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    root = small_study(tmp_path_factory.mktemp("study") / "bids", 3)
    (root / f"{SCAN}.bval").rename(root / "dwi.bval")
    assert fit(root, root.with_name("out"), *QUICKLY, "--save_fit") == 0
    return root.parent


@pytest.fixture
def study(fitted, tmp_path):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    return tmp_path / "bids", tmp_path / "out"


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i in range(3):
        write_subject(f"sub-{i}", seed=i)
    save("atlas.nii", np.ones(SHAPE, np.uint8))
    assert run(PATTERNS, "out", *BESIDE) == 0


def column(path, name, by="participant_id"):
    return {row[by]: row[name] for row in read_tsv(Path(path))}


def write_log(root):
    (log := root / "sub-01/log/1").mkdir(parents=True)
    (log / "qsiprep.toml").write_text('[workflow]\ndenoise_method = "none"\n')


EDITS = {
    "dwi": lambda root: add(root, 1, ONE_SHELL, snr=20, rest="ses-1"),
    "mask": lambda root: (root / MASK_FILE).unlink(),
    "bvals": lambda root: np.savetxt(root / f"{SCAN}.bval", 1.05 * ONE_SHELL.bvals),
    "pipeline": lambda root: dataset.describe(root, "qsiprep"),
    "sidecars": lambda root: (root / "sub-01/dwi.json").write_text('{"NumberOfAverages": 2}'),
    "log": write_log,
    "outlier_map": lambda root: np.savetxt(root / f"{SCAN}.eddy_outlier_map", np.eye(22, 3)),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_changed_input_is_marked_and_its_fit_is_not_overwritten(study, name, capsys):
    root, out = study
    EDITS[name](root)
    before = stamps(out)
    assert fit(root, out, *QUICKLY) == 1 and stamps(out) == before
    assert name in (line := errors(capsys)[0]) and "--force --participant_label 01" in line
    assert group(root, out) == 0
    marked = [k for k, why in column(out / "regions.tsv", "stands_out").items() if "inputs" in why]
    assert marked == ["sub-01", "sub-02", "sub-03"][: 3 if name == "pipeline" else 1]


def test_what_changes_no_result_changes_no_fit(study, capsys):
    root, out = study
    (root / f"{SCAN}.json").write_text('{"InstitutionName": "here"}')
    nib.save(nib.load(root / f"{SCAN}.nii.gz"), root / f"{SCAN}.nii")
    for flags in [], ["--noise", "auto", "--verbose"]:  # It is stored twice, and then unpacked.
        assert fit(root, out, *QUICKLY, *flags) == group(root, out) == 0
        assert "Skipping 3 of 3" in capsys.readouterr().out
        assert [row["stands_out"] for row in read_tsv(out / "qc.tsv")] == 3 * ["n/a"]
        (root / f"{SCAN}.nii.gz").unlink(missing_ok=True)


def test_a_change_in_the_middle_of_a_large_image_shows_though_its_time_is_kept(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(digests, "SLOWEST_TICK", 0)
    path, known = save(tmp_path / "large.nii", np.ones((64, 64, 64, 4), np.float32)), {}
    first, sampled, times = digests.digest(path, known), digests.checksum(path), path.stat()
    assert digests.digest(path, dict.fromkeys(known, "remembered")) == "remembered"
    while path.stat().st_ctime_ns == times.st_ctime_ns:
        with path.open("r+b") as file:
            file.seek(2_000_000)
            file.write(b"1234")
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert digests.checksum(path) == sampled and digests.digest(path, known) != first


def test_a_changed_prior_file_is_seen_at_both_levels(tmp_path, capsys):
    root, out, prior = small_study(tmp_path / "bids", 1), tmp_path / "out", tmp_path / "p.json"
    assert fit(root, tmp_path / "first", *QUICKLY, "--prior", "learned") == 0
    shutil.copy(*tmp_path.glob("first/priors/*.json"), prior)
    assert fit(root, out, *QUICKLY, "--prior", prior) == group(root, out) == 0
    assert column(out / "qc.tsv", "stands_out") == {"sub-01": "n/a"}
    prior.write_text(json.dumps(json.loads(prior.read_text()) | {"diffusivity_scale": 2e-3}))
    assert fit(root, out, *QUICKLY, "--prior", prior) == 1 and "its prior" in errors(capsys)[0]
    assert group(root, out) == 0 and column(out / "qc.tsv", "stands_out") == {"sub-01": "inputs"}


def test_a_rerun_adds_outputs_and_touches_no_others(study, tmp_path, capsys):
    root, out = study
    one = "--participant_label", "01"
    before = {path: time for path, time in stamps(out).items() if "_record" not in path.name}
    assert fit(root, out, *one, "--mrtrix", "--save_metrics", "ga") == 0
    assert before.items() <= stamps(out).items()
    record = records(out)["sub-01_ses-1_model-tensor"]
    assert {"fit", "regions", "md", "ga", "mrtrix_tensor"} <= set(record["outputs"])
    assert record["options"]["save_fit"] and record["options"]["mrtrix"]
    assert fit(root, tmp_path / "fresh", *one, "--save_metrics", "ga") == 0
    added, fresh = (next(each.rglob("*param-ga_*.gz")) for each in (out, tmp_path / "fresh"))
    np.testing.assert_array_equal(load(added), load(fresh))
    assert fit(root, out, *one, "--atlas", "lobes") == 1 and "lacks fa" in errors(capsys)[0]


def test_a_users_file_under_the_name_of_a_map_stays(study, capsys):
    root, out = study
    (own := out / "sub-01/ses-1/dwi/sub-01_ses-1_model-tensor_param-ga_dwimap.json").write_text("x")
    assert fit(root, out, "--save_metrics", "ga", "--participant_label", "01") == 1
    assert own.name in errors(capsys)[0] and own.read_text() == "x"


@pytest.mark.parametrize("name", ["regions.tsv", "qc.tsv", "methods.md", "report.html"])
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_users_table_is_never_replaced(study, name, is_edited, capsys):
    root, out = study
    assert not is_edited or group(root, out) == 0
    with (out / name).open("a") as file:
        file.write("mine\n")
    text = (out / name).read_text()
    assert group(root, out) == 1 and name in errors(capsys)[0]
    assert (out / name).read_text() == text
    assert group(root, out, "--force") == 0 and (out / f"{name}.old").read_text() == text


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--participant_label", "02"], "would lose sub-01"), (["--atlas", "gyri"], "one of lobes")],
)
def test_the_table_is_not_cut_down(study, flags, message, capsys):
    root, out = study
    assert group(root, out) == 0
    before = stamps(out)
    assert group(root, out, *flags) == 1 and message in errors(capsys)[0]
    assert stamps(out) == before


def test_two_sites_feed_one_study(study, tmp_path, capsys):
    root, out = study
    add(other := small_study(out.parent / "north", 0), 7, ONE_SHELL, rest="ses-1")
    (root / "participants.tsv").write_text("participant_id\tage\nsub-01\t50\nsub-07\t1\n")
    (other / "participants.tsv").write_text("participant_id\tAge\tsex\nsub-07\t70\tF\n")
    assert fit(root, out, *QUICKLY, "--datasets", f"N={other}") == 0
    for first, flags, name in (root, ["--datasets", f"N={other}"], "N"), (other, [], "north"):
        assert group(first, out, *flags) == 0
        sites = column(out / "regions.tsv", "dataset")
        assert sites == dict.fromkeys(["sub-01", "sub-02", "sub-03"], root.name) | {"sub-07": name}
    ages = column(out / "regions.tsv", "Age")
    assert (ages["sub-01"], ages["sub-07"]) == ("50", "70")
    assert group(root, out, "--participant_label", "09") == 1 and "sub-09" in errors(capsys)[0]

    # A dataset that cannot be found any more is not dropped from the table in silence.
    moved = other.rename(other.with_name("moved"))
    assert group(root, out) == 1 and "--datasets" in errors(capsys)[0]
    assert group(root, out, "--datasets", moved) == 0


def test_two_sites_may_not_share_a_label(study, capsys):
    root, out = study
    other = small_study(out.parent / "north", 0)
    add(other, 1, ONE_SHELL, snr=20, rest="ses-1")
    before = stamps(out)
    assert fit(other, out, *QUICKLY) == 1 and "label of their own" in errors(capsys)[0]
    assert group(root, out, "--datasets", other) == 1 and "both have sub-01" in errors(capsys)[0]
    assert stamps(out) == before


@pytest.mark.parametrize("flags", [("--n_coils", "4"), ("--interval", "0.5"), ("--order", "4")])
def test_a_fit_of_another_kind_is_named_and_left_out(study, flags, capsys):
    root, out = study
    shutil.rmtree(out / "sub-02")
    assert fit(root, out, *QUICKLY, *flags, "--participant_label", "02") == group(root, out) == 0
    assert "sub-02_ses-1 stands out: it is left out" in capsys.readouterr().err
    assert column(out / "regions.tsv", "level") == {"sub-01": "0.9", "sub-03": "0.9"}
    assert set(column(out / "regions.tsv", "protocol").values()) == {"b = 0, 1000"}
    assert group(root, out, "--participant_label", "01", "02", "--force") == 1
    assert "do not compare" in errors(capsys)[0]


def test_a_model_that_was_tried_on_some_stays_out_of_the_table(tmp_path, capsys):
    root, out = qsiprep(tmp_path / "bids"), tmp_path / "out"
    assert fit(root, out, *QUICKLY) == 0
    assert fit(root, out, *QUICKLY, "--model", "tensor", "--participant_label", "01") == 0
    assert group(root, out) == 0 and "sub-01_ses-1_space-ACPC (tensor)" in capsys.readouterr().err
    assert column(out / "regions.tsv", "model") == {"sub-01": "dki", "sub-02": "dki"}
    assert group(root, out, "--model", "tensor") == 1 and "would lose sub-02" in errors(capsys)[0]


def test_a_folder_of_the_release_gives_the_same_table_with_no_refit(tmp_path, capsys):
    with tarfile.open(Path(__file__).parent / "data/study_0.3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    root, out, flags = tmp_path / "qsiprep", tmp_path / "out", (*QUICKLY, "mk")
    released, before = read_tsv(out / "regions.tsv"), stamps(out)

    def table():
        return [{key: row[key] for key in released[0]} for row in read_tsv(out / "regions.tsv")]

    assert fit(root, out, *flags) == 0 and fit(root, out, *flags, "--mrtrix") == 1
    shutil.copy(*root.glob("sub-01/**/*_dseg.nii.gz"), later := tmp_path / "later.nii.gz")
    assert fit(root, out, *flags, "--atlas", later, "--atlas_space", "native") == 1
    assert "lacks the atlas later" in (line := errors(capsys)[-2]) and "--force" in line
    assert [path.name for path, _ in stamps(out).items() ^ before.items()] == 2 * [".bidsignore"]
    assert group(root, out) == 0 and table() == released == read_tsv(out / "regions.tsv.old")
    add(root, 3)
    assert fit(root, out, *flags) == group(root, out) == 0 and table() == released
    assert "as the release is" in capsys.readouterr().err
    add(root, 1, snr=20)
    assert group(root, out) == 0 and column(out / "regions.tsv", "stands_out")["sub-01"] == "inputs"
    assert fit(root, out, *flags, "--force", "--participant_label", "01") == 0


def test_a_replaced_scan_in_a_cohort_is_marked_and_its_checkpoint_starts_anew(cohort, capsys):
    options = (*BESIDE, "--checkpoint", "progress")
    assert run(PATTERNS, "out", *options, "--force") == 0
    before = column("out/regions.tsv", "mean", "subject")
    write_subject("sub-1", seed=9)
    assert run(PATTERNS, "out", *options) == 1 and "its dwi file" in errors(capsys)[1]
    assert list(column("out/verdicts.tsv", "verdict", "subject").values()) == [
        "ok",
        "outdated",
        "ok",
    ]
    assert column("out/regions.tsv", "stands_out", "subject")["sub-1/dwi.nii.gz"] == "inputs"
    assert run(PATTERNS, "out", *options, "--force") == 0
    after = column("out/regions.tsv", "mean", "subject")
    assert [before[name] == after[name] for name in before] == [True, False, True]


def test_a_cohorts_table_follows_its_subjects_folders(cohort, capsys):
    def subjects():
        return [name[:5] for name in column("out/regions.tsv", "mean", "subject")]

    assert run([f"sub-[01]/{name}" for name in NAMES], "out", *BESIDE, "--force") == 0
    assert subjects() == ["sub-0", "sub-1", "sub-2"]
    alone = [f"sub-1/{name}" for name in NAMES]
    assert run(alone, "sub-1/out", *BESIDE[2:], "--n_coils", 4, "--force") == 0
    assert subjects() == ["sub-0", "sub-2"] and "--n_coils is 4" in capsys.readouterr().err
    shutil.copy("atlas.nii", "other.nii")
    for atlas, kept in ("other.nii", False), ("atlas.nii", True):
        assert run(alone, "sub-1/out", *BESIDE[2:4], "--labels", atlas, "--force") == 0
        assert ("sub-1" in subjects()) == kept


@pytest.mark.parametrize("name", ["out/verdicts.tsv", "out/regions.tsv"])
def test_a_cohorts_edited_table_stays(cohort, name, capsys):
    Path(name).write_text("mine")
    assert run(PATTERNS, "out", *BESIDE) == 1 and name in errors(capsys)[0]
    assert run(PATTERNS, "out", *BESIDE, "--force") == 0
    assert Path(f"{name}.old").read_text() == "mine"


def leaks(out, *words):
    files = (path for path in out.rglob("*") if path.is_file())
    return [
        path for path in files if any(str(word).encode() in path.read_bytes() for word in words)
    ]


def test_a_studys_outputs_name_no_folder_around_it(tmp_path):
    root, out = small_study(tmp_path / "private/bids", 1), tmp_path / "out"
    (root / f"{SCAN}.json").write_text("{damaged")
    sigma = save(root / "sub-01_noise.nii", np.full(SHAPE, 25.0), dataset.LPS)
    flags = "--sigma", sigma, "--checkpoint", tmp_path / "private/progress", "--save_fit"
    assert fit(root, out, *QUICKLY, *flags) == group(root, out) == 0
    (record,) = records(out).values()
    assert record["inputs"]["dwi"] == f"bids:source:{SCAN}.nii.gz"
    assert record["warnings"][0].startswith(f"{Path(SCAN).name}.json, line 1")
    assert not leaks(out, tmp_path, "private")


def test_a_cohorts_outputs_name_no_folder_around_it(tmp_path):
    for i in range(2):
        files = write_subject(tmp_path / f"private/{i}", seed=i)
        files[0].rename(files[0].with_name(f"dwi{i}.nii.gz"))
        save(files[3], load(files[3]), np.eye(4))  # The warning about it names the file.
    patterns = [tmp_path / "private/*" / name for name in ("dwi*.nii.gz", *NAMES[1:])]
    assert run(patterns, tmp_path / "out", "--mix_names", "--save_metrics", "md") == 0
    assert leaks(tmp_path / "out", "The mask mask.nii.gz")
    assert not leaks(tmp_path / "out", tmp_path, "private")


def test_one_record_of_deep_json_is_named_and_the_rest_are_tabulated(study, capsys):
    root, out = study
    (record,) = out.glob("sub-02/*/*/*_record.json")
    record.write_text("[" * 10**5)
    assert group(root, out) == 0 and str(record) in capsys.readouterr().err
    assert list(column(out / "regions.tsv", "mean")) == ["sub-01", "sub-03"]


def test_a_rerun_clears_what_a_killed_one_left_but_not_what_is_being_written(study):
    root, out = study
    folder = out / "sub-01/ses-1/dwi"
    with atomic_path(folder / "other.txt") as live:
        live.touch()
        dead = folder / live.name.replace(f".{os.getpid()}-", ".99999999-")
        for path in dead, out / ".part-0123abcd-regions.tsv":
            path.touch()
        assert fit(root, out, *QUICKLY) == 0
        assert list(out.rglob(".part-*")) == [live]
