"""The participant level of the BIDS App."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import dataset
import living
import numpy as np
import phantom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import (
    LABELS,
    MASK,
    ONE_SHELL,
    QUICK,
    add,
    errors,
    fit,
    qsiprep,
    records,
    stamps,
    tissue,
)
from subjects import AXIS, SHAPE, TWO_SHELLS, load, save

from dipy_rician import RicianKurtosisModel, load_prior
from dipy_rician.workflows import main_bids
from dipy_rician.workflows.bids.names import most_specific
from dipy_rician.workflows.subject import outputs

bids = pytest.importorskip("bids")
FIRST = "sub-01/ses-1/dwi/sub-01_ses-1_space-ACPC"


@pytest.fixture
def study(tmp_path):
    return qsiprep(tmp_path / "qsiprep"), tmp_path / "out"


def priors(out):
    return [each["prior"]["fingerprint"] for each in records(out).values()]


def test_the_outputs_are_a_derivative_with_the_librarys_maps(study):
    root, out = study
    assert fit(root, out, "--atlas", "lobes") == 0
    layout = bids.BIDSLayout(out, validate=False, is_derivative=True)
    assert layout.get_subjects() == ["01", "02"]
    maps = layout.get(subject="01", suffix="dwimap", extension=".nii.gz", model="dki")
    assert all(each.get_metadata()["Units"] for each in maps)
    for name, unit in ("md", "mm^2/s"), ("mk", "dimensionless"):
        found = layout.get(subject="01", param=name, extension=".nii.gz")
        assert [each.get_metadata()["Units"] for each in found] == 4 * [unit]
    (prior,) = (out / "priors").glob("*.json")
    data = load(root / f"{FIRST}_desc-preproc_dwi.nii.gz")
    model = RicianKurtosisModel(TWO_SHELLS, prior=load_prior(prior), target_ess=60, n_samples=30)
    own = model.fit(data)
    expected = {"": own.mk(), "_desc-std": own.posterior.std("mk")}
    expected["_desc-unshrunk"], expected["_desc-unshrunkstd"] = own.unshrunk("mk", data)
    for desc, values in expected.items():
        written = load(out / f"{FIRST}_model-dki_param-mk{desc}_dwimap.nii.gz")
        assert np.nanmedian(np.abs(written - values)) < 0.01
    sidecar = json.loads((out / f"{FIRST}_model-dki_param-md_desc-std_dwimap.json").read_text())
    assert sidecar["Units"] == "mm^2/s" and "standard deviation" in sidecar["Description"]


@pytest.mark.parametrize("pipeline", ["qsiprep", None])
def test_the_source_tells_the_frame(tmp_path, pipeline):
    root, out = tmp_path / "in", tmp_path / "out"
    dataset.describe(root, pipeline)
    clean = phantom.signal(ONE_SHELL, phantom.cylinders(np.broadcast_to(AXIS, (*SHAPE, 3))))
    dataset.add_scan(root, "sub-01", ONE_SHELL, phantom.add_noise(clean, 50, 0), MASK)
    assert fit(root, out, "--save_metrics", "evec") == 0
    main = load(out / "sub-01/dwi/sub-01_model-tensor_param-evec_dwimap.nii.gz")[..., 0]
    assert np.abs(main @ (AXIS * [1 if pipeline else -1, 1, 1])).min() > 0.99


def test_qsipreps_scans_are_not_silently_taken_for_raw(study):
    root, out = study
    for flags, cautioned in ([], True), (["--noise", "rice", "--force"], False):
        assert fit(root, out, "--bmax", "1000", *flags) == 0
        assert all(("--noise denoised" in str(r)) == cautioned for r in records(out).values())


def test_old_names_in_a_subfolder_with_an_atlas_in_anat(tmp_path):
    root = tmp_path / "old" / "qsiprep"
    folder = dataset.add_scan(root, "sub-01_space-T1w", ONE_SHELL, tissue(0, ONE_SHELL), MASK)
    (root / "dataset_description.json").write_text('{"PipelineDescription": {"Name": "qsiprep"}}')
    (anat := folder.with_name("anat")).mkdir()
    save(anat / "sub-01_desc-brain_mask.nii.gz", np.ones((3, 3, 3), np.uint8))
    for name, labels in ("", LABELS), ("_space-MNI152", 7 * LABELS):
        save(anat / f"sub-01{name}_desc-aseg_dseg.nii.gz", labels.astype(np.uint8), dataset.LPS)
    assert fit(root.parent, tmp_path / "out", "--atlas", "aseg") == 0
    record = records(tmp_path / "out")["sub-01_space-T1w_model-tensor"]
    names = {key: Path(path).name for key, path in record["inputs"].items()}
    assert names["mask"] == "sub-01_space-T1w_desc-brain_mask.nii.gz"
    assert names["labels"] == "sub-01_desc-aseg_dseg.nii.gz"
    assert record["options"]["bvec_frame"] == "voxel"


def test_raw_data_with_inherited_tables_visits_runs_and_acquisitions(tmp_path, capsys):
    root, out = tmp_path / "raw", tmp_path / "raw/derivatives/rician"
    dataset.describe(root, None)
    dataset.write_table(root / "dwi", ONE_SHELL)
    dataset.write_table(root / "acq-dki_dwi", TWO_SHELLS)
    scans = ["ses-a_run-01", "ses-a_run-02", "ses-b_acq-dki", "ses-b_part-phase"]
    dataset.add_scan(root, "sub-01_ses-a_dir-PA", living.shells(2), tissue(0)[..., :2], desc="")
    for i, name in enumerate(scans):
        data = tissue(i, TWO_SHELLS if "dki" in name else ONE_SHELL)
        dataset.add_scan(root, f"sub-01_{name}", None, data, desc="")
    assert fit(root, out) == 0
    assert capsys.readouterr().err.count("nothing has corrected motion") == 1
    found = records(out)
    assert list(found) == [
        "sub-01_ses-a_run-01_model-tensor",
        "sub-01_ses-a_run-02_model-tensor",
        "sub-01_ses-b_acq-dki_model-dki",
    ]
    assert all(each["auto_mask"] and each["verdict"]["level"] != "ok" for each in found.values())
    assert fit(root, out) == 0 and "Skipping 3 of 3" in capsys.readouterr().out


NAMES = st.dictionaries(st.sampled_from(["ses", "acq", "run"]), st.sampled_from("12"))


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(own=NAMES, tables=st.lists(NAMES, max_size=5))
def test_an_inherited_file_never_contradicts_its_scan(own, tables):
    def path(names):
        return Path("/top", "".join(f"{k}-{v}_" for k, v in names.items()) + "dwi.bval")

    fitting = [each for each in tables if each.items() <= own.items()]
    best = [path(each) for each in fitting if len(each) == max(map(len, fitting))]
    assert most_specific(map(path, tables), path(own).with_suffix(".nii")) in (best or [None])


def test_one_prior_for_participants_one_by_one_and_for_later_ones(study, tmp_path):
    root, out = study
    assert fit(root, out, "--participant-label", "sub-02") == 0
    assert fit(root, out, "--participant_label", "01") == 0
    assert fit(root, tmp_path / "together") == 0
    assert priors(out) == priors(tmp_path / "together")
    add(root, 3)
    assert fit(root, out, "--force") == 0
    assert priors(out) == 3 * priors(tmp_path / "together")[:1]


def test_two_participants_at_once_learn_the_prior_once(study):
    root, out = study
    code = "import sys; from dipy_rician.workflows import main_bids; sys.exit(main_bids())"
    command = [sys.executable, "-c", code, root, out, "participant", *QUICK, "--participant_label"]
    runs = [
        subprocess.Popen([*command, label], stdout=subprocess.PIPE, text=True, cwd=root)
        for label in ("01", "02")
    ]
    logs = "".join(each.communicate()[0] for each in runs)
    assert [each.returncode for each in runs] == [0, 0] and logs.count("Learning") == 1
    assert len(priors(out)) == 2 and len(set(priors(out))) == 1


def test_another_protocol_is_named_and_gets_its_own_prior(study, capsys):
    root, out = study
    add(root, 3, living.shells(3, (1250, 20), (2500, 20)))
    assert fit(root, out) == 0
    assert "2 protocols" in (log := capsys.readouterr().err) and "2500 (dki) in sub-03" in log
    first, second, third = priors(out)
    assert first == second != third
    named = ["unlike half" in json.dumps(each["verdict"]) for each in records(out).values()]
    assert named == [False, False, True]


def test_a_prior_that_was_lost_is_not_learned_anew_unawares(study, capsys):
    root, out = study
    assert fit(root, out) == 0
    shutil.rmtree(out / "priors")
    add(root, 3)
    assert fit(root, out) == 1
    first, _, third, _ = errors(capsys)
    assert "its prior has changed" in first and "lacks the prior" in third
    assert fit(root, out, "--force") == 0 and len(set(priors(out))) == 1


def test_a_rerun_skips_what_is_finished_and_resumes_what_was_stopped(study, monkeypatch):
    root, out = study

    def stop(result, path):
        raise KeyboardInterrupt

    assert fit(root, out, "--participant_label", "01") == 0
    before = stamps(out)
    with monkeypatch.context() as patch:
        patch.setitem(outputs.OUTPUTS, "report", outputs.OUTPUTS["report"]._replace(write=stop))
        assert fit(root, out) == 130
    assert len(records(out)) == 1
    assert fit(root, out) == 0
    assert len(records(out)) == 2 and before.items() <= stamps(out).items()
    assert not list(out.rglob("*.unfinished"))


def test_an_atlas_can_be_added_but_other_flags_need_force(study, capsys):
    root, out = study
    assert fit(root, out) == 0 and fit(root, out, "--atlas", "lobes") == 0
    assert len(list(out.rglob("*_seg-lobes_regions.tsv"))) == 2
    before = stamps(out)
    assert fit(root, out, "--outliers", "reject") == 1 and stamps(out) == before
    assert "another --outliers" in errors(capsys)[0]
    assert fit(root, out, "--outliers", "reject", "--force") == 0
    assert all("outliers" in each for each in records(out).values())
    assert len(list(out.rglob("*_seg-lobes_regions.tsv"))) == 2


def test_a_prior_that_was_learned_under_other_flags_is_a_caution(study):
    root, out = study
    assert fit(root, out, "--n_coils", "8") == 0 and fit(root, out, "--force") == 0
    assert all("another --n_coils" in json.dumps(r["verdict"]) for r in records(out).values())


def test_a_linked_dataset_is_only_read(study, tmp_path):
    root, out = study
    (link := tmp_path / "link").symlink_to(root)
    before = stamps(root)
    assert fit(link, out) == 0
    assert stamps(root) == before and len(records(out)) == 2


def test_a_damaged_scan_fails_alone(study, capsys):
    root, out = study
    image = root / f"{FIRST}_desc-preproc_dwi.nii.gz"
    image.write_bytes(image.read_bytes()[:2000])
    assert fit(root, out) == 1
    assert "sub-01" in errors(capsys)[0]
    assert list(records(out)) == ["sub-02_ses-1_space-ACPC_model-dki"]


def test_the_flags_of_the_commands(study, tmp_path):
    root, out = study
    for i in 1, 2:
        sigma = np.full(SHAPE, 24.0 + i)
        save(tmp_path / f"sub-0{i}_desc-mppca_noise.nii.gz", sigma, dataset.LPS)
    pattern = str(tmp_path / "*_noise.nii.gz")
    flags = "--bmax=1000", "--sigma", pattern, "--n-coils", "2", "--skip-bids-validation"
    assert fit(root, out, *flags, "--checkpoint", str(tmp_path / "progress")) == 0
    found = [
        (r["signal_model"], r["options"]["n_coils"], r["sigma"]) for r in records(out).values()
    ]
    assert found == [("tensor", 2, 25), ("tensor", 2, 26)]
    assert len(list((tmp_path / "progress").iterdir())) == 2


def test_workers_write_the_same_maps(study, cluster, tmp_path):
    root, out = study
    assert fit(root, out, "--scheduler", cluster.scheduler_address) == 0
    assert fit(root, tmp_path / "here") == 0
    name = f"{FIRST}_model-dki_param-mk_dwimap.nii.gz"
    np.testing.assert_array_equal(load(out / name), load(tmp_path / "here" / name))


@pytest.mark.parametrize(
    ("missing", "flags", "message"),
    [
        ("dataset_description.json", [], "Give the folder that holds"),
        ("sub-*/*/dwi/*_dwi.nii.gz", [], "holds no sub-*"),
        ("", ["--participant_label", "01", "09"], "qsiprep. Choose among 01, 02."),
        ("", ["--session-id", "2"], "no scan of ses-2"),
        ("sub-02/*/dwi/*.bvec", [], "has no .bvec file"),
        ("sub-02/*/dwi/*dseg.nii.gz", ["--atlas", "lobes"], "has no atlas lobes in its space"),
        ("sub-02/*/dwi/*dseg.nii.gz", ["--atlas", "lobes"], "*_seg-lobes_dseg"),
        ("", ["--atlas", "gyri"], "for this scan: lobes"),
        ("", ["--order", "4"], "give --model tensor"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit(study, capsys, missing, flags, message):
    root, out = study
    for path in root.glob(missing) if missing else ():
        path.unlink()
    assert fit(root, out, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not out.exists()


def test_the_input_is_no_place_to_write(study, capsys):
    root, _ = study
    before = stamps(root)
    assert fit(root, root) == 1 and "folder of its own" in errors(capsys)[0]
    assert stamps(root) == before


def test_without_the_extra(study, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pathspec", None)
    (study[0] / ".bidsignore").touch()
    assert main_bids([*study, "participant"]) == 1
    assert 'pip install "dipy_rician[bids]"' in errors(capsys)[0]
