"""Several subjects, checkpoints and Dask."""

import json
import socket
from pathlib import Path

import numpy as np
import pytest
from subjects import AFFINE, NAMES, SHAPE, load, run, save, scan, write_subject

from dipy_rician.sampling.checkpoint import Checkpoint
from dipy_rician.workflows.cohort import run as cohort

PATTERNS = [f"sub-*/{name}" for name in NAMES]
BESIDE = ("--out_strat", "append", "--save_metrics", "fa", "sigma")


@pytest.fixture(autouse=True)
def three_subjects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i in range(3):
        write_subject(f"sub-{i}", seed=i)


def alone(i, *options):
    assert run([f"sub-{i}/{name}" for name in NAMES], "alone", "--force", *options) == 0
    return load("alone/fa.nii.gz")


def test_one_bad_subject_does_not_stop_the_others(capsys):
    Path("sub-1/dwi.bval").write_text("0 1000")
    assert run(PATTERNS, "out", *BESIDE) == 1
    cause, total = capsys.readouterr().err.splitlines()
    assert cause.startswith("ERROR: sub-1/dwi.nii.gz: sub-1/dwi.bval holds 2 b-values")
    assert total == "ERROR: 1 of 3 subjects failed: sub-1/dwi.nii.gz."
    for i in (0, 2):
        np.testing.assert_array_equal(load(f"sub-{i}/out/fa.nii.gz"), alone(i))


def test_one_table_serves_all_and_each_has_its_sigma_map():
    for i in range(3):
        save(f"sub-{i}/noise.nii", np.full(SHAPE, 20.0 + i))
    patterns = [PATTERNS[0], "sub-0/dwi.bval", "sub-0/dwi.bvec", PATTERNS[3]]
    assert run(patterns, "out", "--out_strat", "prepend", "--sigma", "sub-*/noise.nii") == 0
    found = [load(f"out/sub-{i}/sigma.nii.gz").max() for i in range(3)]
    assert found == pytest.approx([20, 21, 22])


@pytest.mark.parametrize(
    ("missing", "options", "message"),
    [
        ([], (), "would both write out/peaks.pam5. Give --out_strat append"),
        (["sub-1/mask.nii.gz"], BESIDE, "3 dwi, 3 bvals, 3 bvecs, 2 mask"),
        (
            ["sub-0/mask.nii.gz", *(f"sub-2/{name}" for name in NAMES[:3])],
            BESIDE,
            "sub-0/dwi.nii.gz would be fitted with sub-1/mask.nii.gz",
        ),
        ([], (*BESIDE, "--checkpoint", "sub-0/dwi.bval"), "takes a folder"),
    ],
)
def test_subjects_are_never_mixed_up(missing, options, message, capsys):
    for name in missing:
        Path(name).unlink()
    assert run(PATTERNS, "out", *options) == 1
    assert message in capsys.readouterr().err
    assert not list(Path().rglob("fa.nii.gz"))


def test_an_interrupted_cohort_resumes(monkeypatch, capsys):
    append, recorded = Checkpoint.append, []

    def append_until_the_second_subject(self, record):
        append(self, record)
        recorded.append(self.path)
        if recorded[0] != self.path and len(set(recorded)) == 2 and recorded.count(self.path) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "append", append_until_the_second_subject)
    options = (*BESIDE, "--checkpoint", "progress")
    assert run(PATTERNS, "out", *options) == 130
    assert "The same command resumes" in capsys.readouterr().err
    first_run = list(recorded)
    assert run(PATTERNS, "out", *options, "--force") == 0
    assert first_run[0] not in recorded[len(first_run) :]
    assert len(list(Path("progress").iterdir())) == 3
    for i in range(3):
        np.testing.assert_array_equal(load(f"sub-{i}/out/fa.nii.gz"), alone(i))


def test_a_checkpoint_of_other_options_is_refused(capsys):
    alone(0, "--checkpoint", "saved")
    files = [f"sub-0/{name}" for name in NAMES]
    assert run(files, "out", "--checkpoint", "saved", "--random_seed", 1) == 1
    assert "saved is of a run with other options" in capsys.readouterr().err


def tasks_run(cluster):
    return sum(worker.state.executed_count for worker in cluster.workers.values())


def test_subjects_are_spread_over_workers(cluster, capsys):
    Path("sub-1/dwi.nii.gz").write_bytes(Path("sub-1/dwi.nii.gz").read_bytes()[:-200])
    save("sub-2/mask.nii.gz", scan()[2], AFFINE + 500 * np.eye(4, k=3))
    before = tasks_run(cluster)
    assert run(PATTERNS, "out", *BESIDE, "--scheduler", cluster.scheduler_address) == 1
    assert tasks_run(cluster) == before + 3
    printed = capsys.readouterr().err
    assert "dwi.nii.gz is truncated" in printed
    assert "WARNING: sub-2/dwi.nii.gz: The mask" in printed
    for i, n_warnings in ((0, 0), (2, 1)):
        np.testing.assert_array_equal(load(f"sub-{i}/out/fa.nii.gz"), alone(i))
        record = json.loads(Path(f"sub-{i}/out/record.json").read_text())
        assert len(record["warnings"]) == n_warnings


@pytest.mark.parametrize("options", [(), ("--regularization", "gaussian")], ids=["voxels", "field"])
def test_one_subject_on_a_cluster(cluster, options):
    before = tasks_run(cluster)
    found = alone(0, *options, "--scheduler", cluster.scheduler_address)
    assert tasks_run(cluster) > before
    np.testing.assert_array_equal(found, alone(0, *options))


def test_a_scheduler_that_does_not_answer(monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cohort, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert run(PATTERNS, "out", *BESIDE, "--scheduler", address) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"No Dask scheduler answers at {address}" in line


@pytest.mark.parametrize("options", [(), ("--regularization", "gaussian")], ids=["voxels", "field"])
def test_a_checkpoint_on_a_full_disk_is_named_and_resumes(options, capsys):
    resource, files = pytest.importorskip("resource"), [f"sub-0/{name}" for name in NAMES]
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, usual[1]))
    try:
        code = run(files, "out", "--checkpoint", "saved", *options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert code == 1 and f"the checkpoint {Path('saved').resolve()} (" in capsys.readouterr().err
    np.testing.assert_array_equal(alone(0, "--checkpoint", "saved", *options), alone(0, *options))
