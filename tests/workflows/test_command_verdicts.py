"""The verdict as the commands tell it, and the frame of the directions."""

import csv
import time
from pathlib import Path

import numpy as np
import pytest
from faults import ring, table
from fits import angle_between
from subjects import AXIS, NAMES, load, read_record, run, save, scan, write_subject, write_tissue

from dipy_rician.sampling.checkpoint import Checkpoint
from dipy_rician.workflows import ReconstRicianFlow, main, main_dki
from dipy_rician.workflows.cohort import run as cohort

PATTERNS = [f"sub-*/{name}" for name in NAMES]
FA = ("--save_metrics", "fa")
AS_IT_IS = ("--outliers", "none", "--bmax", "inf")
BESIDE = ("--out_strat", "append", *FA)
RIGHT_HANDED, LEFT_HANDED = np.diag([2.0, 2, 2, 1]), np.diag([-2.0, 2, 2, 1])


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def corrupt(files):
    data = load(files[0]).copy()
    data[:, :, 1, 9] *= 0.1
    save(files[0], data)
    return files


def read_table(path):
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("command", [main, main_dki])
def test_each_finding_is_printed_once_and_recorded(command, capsys):
    files = corrupt(write_tissue("."))
    save(files[3], scan()[2], np.eye(4))  # a warning, which is a finding too
    assert run(files, "out", *FA, *AS_IT_IS, "--strict", command=command) == 3
    printed, findings = capsys.readouterr().err, read_record("out")["verdict"]["findings"]
    assert {"dropout", "input"} <= {finding["kind"] for finding in findings}
    assert [printed.count(finding["message"]) for finding in findings] == [1] * len(findings)
    assert "slice 1 in volume 9" in printed and Path("out/fa.nii.gz").exists()
    assert (
        printed.count("curvature of the log") == (command is main)
        and "KurtosisModel" not in printed
    )


def test_only_strict_minds_the_verdict():
    files = write_subject(".")
    assert run(files, "sound", *FA, "--strict") == run(corrupt(files), "lenient", *FA) == 0
    with pytest.raises(RuntimeError, match="every verdict must be ok"):
        ReconstRicianFlow().run(
            *files, save_metrics=["fa"], target_ess=20, strict=True, outliers=None
        )
    assert not list(Path().rglob("verdicts.tsv"))


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_cohort_gets_one_table(on_workers, request, capsys):
    write_subject("sub-0"), corrupt(write_subject("sub-1", seed=1))
    options = [*BESIDE, *AS_IT_IS, "--strict"]
    if on_workers:
        options += ["--scheduler", request.getfixturevalue("cluster").scheduler_address]
    assert run(PATTERNS, "out", *options) == 3
    printed = capsys.readouterr()
    assert printed.err.count("sub-1/dwi.nii.gz: dropout (caution): Slices along axis 2") == 1
    assert "sub-1/dwi.nii.gz  caution     dropout\n" in printed.out
    first = read_table("out/verdicts.tsv")
    assert [tuple(row.values()) for row in first] == [
        ("sub-0/dwi.nii.gz", "ok", "", "sub-0/out/report.html", "n/a"),
        ("sub-1/dwi.nii.gz", "caution", "dropout", "sub-1/out/report.html", "n/a"),
    ]

    write_subject("sub-2", seed=2), write_subject("sub-3")[1].write_text("0 1000")
    assert run(PATTERNS, "out", *options) == 1
    later = read_table("out/verdicts.tsv")
    assert later[:2] == first and [row["verdict"] for row in later[2:]] == ["ok", "failed"]


def test_the_table_never_replaces_a_subjects_file(capsys):
    write_subject("sub-0"), write_subject("sub-1")
    assert run(PATTERNS, "out", *BESIDE, "--out_verdicts", "../sub-1/dwi.bval") == 1
    assert "Give another --out_verdicts" in capsys.readouterr().err


def test_ctrl_c_stops_the_subjects_on_workers(cluster, monkeypatch):
    write_subject("sub-0"), write_subject("sub-1")
    started, chunks_done = set(), []

    def slow_chunk(checkpoint, record):
        started.add(checkpoint.path), chunks_done.append(record)
        for _ in range(100):
            time.sleep(0.02)

    def interrupt(*arguments, **keywords):
        wait_until(lambda: len(started) == 2)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "append", slow_chunk)
    monkeypatch.setattr(cohort.import_distributed(), "as_completed", interrupt)
    options = ("--checkpoint", "progress", "--scheduler", cluster.scheduler_address)
    assert run(PATTERNS, "out", *BESIDE, *options) == 130
    wait_until(lambda: not any(worker.state.executing for worker in cluster.workers.values()))
    assert len(chunks_done) < 8 and not list(Path().glob("sub-*/out/*"))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("frame", ["auto", "voxel", "fsl"])
@pytest.mark.parametrize("affine", [RIGHT_HANDED, LEFT_HANDED], ids=["right-handed", "left-handed"])
def test_a_given_frame_rules_the_peaks_and_the_export(affine, frame):
    options = ["--save_metrics", "evec", "--mrtrix", "--bvec_frame", frame]
    assert run(write_subject(".", affine), "out", *options, "--strict") == 0
    inside, differ = scan()[2] > 0, affine is RIGHT_HANDED
    axis = AXIS * [-1 if differ and frame == "fsl" else 1, 1, 1]
    assert np.median(angle_between(load("out/evecs.nii.gz")[inside][..., 0], axis)) < 3
    assert read_record("out")["options"]["bvec_frame"] == frame.replace("auto", "voxel")
    tensor = load("out/mrtrix_tensors.nii.gz")[inside].mean(axis=0)
    x, y, z = AXIS * [1 if differ and frame != "fsl" else -1, 1, 1]
    np.testing.assert_allclose(tensor[3:], 1.4e-3 * np.r_[x * y, x * z, y * z], atol=2e-5)


@pytest.mark.parametrize("command", [main, main_dki])
@pytest.mark.parametrize(
    ("sign", "frame"), [(1, "voxel"), (-1, "fsl")], ids=["qsiprep", "dcm2niix"]
)
def test_without_a_frame_the_export_follows_the_fibres(command, sign, frame):
    gtab = table(2, (1000, 15), (2000, 15)) if command is main_dki else table(2, (1000, 15))
    save(NAMES[0], ring(gtab), np.diag([-2.0, -2, 2, 1]))
    np.savetxt(NAMES[1], gtab.bvals), np.savetxt(NAMES[2], gtab.bvecs * [sign, 1, 1])
    assert run([*NAMES[:3], "none"], "out", *FA, "--mrtrix", command=command) == 0
    fibres = load("out/fa.nii.gz") > 0.6
    tensors = load("out/mrtrix_tensors.nii.gz")[fibres][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    tangents = np.cross([0.5, 0.7, 1], np.argwhere(fibres) - [5.5, 5.5, 4.5]) * [-1, -1, 1]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    assert np.median(angle_between(np.linalg.eigh(tensors)[1][..., -1], tangents)) < 3
    assert read_record("out")["mrtrix_bvec_frame"] == frame


@pytest.mark.parametrize(
    ("signs", "rows", "frame"),
    [([-1, -1, 1], 43, "voxel"), ([1, -1, 1], 43, "fsl"), ([1, -1, 1], 40, "voxel")],
    ids=["qsiprep", "mrinfo", "of another scan"],
)
def test_a_table_beside_the_bvec_file_tells_what_the_fibres_cannot(signs, rows, frame):
    files = write_tissue(".")
    save(files[0], load(files[0]), np.diag([-2.0, -2, 2, 1]))
    np.savetxt("dwi.b", np.c_[np.loadtxt(files[2]).T * signs, np.loadtxt(files[1])][:rows])
    assert run([*files[:3], "none"], "out", *FA, "--mrtrix", "--bmax", 1000) == 0
    assert read_record("out")["mrtrix_bvec_frame"] == frame


def test_a_four_column_table_has_its_own_frame():
    dwi, _, _, mask = write_subject(".", RIGHT_HANDED)
    np.savetxt("grad.b", np.c_[scan()[0].bvecs, scan()[0].bvals])
    assert run([dwi, "grad.b", "grad.b", mask], ".", "--bvec_frame", "fsl") == 0
    assert np.median(angle_between(load("evecs.nii.gz")[scan()[2] > 0][..., 0], AXIS)) < 3


@pytest.mark.parametrize(
    ("sign", "frame", "remedy"),
    [
        (-1, "voxel", "Give --bvec_frame fsl"),
        (-1, "fsl", ""),
        (1, "fsl", "give --bvec_frame voxel"),
    ],
)
def test_the_finding_names_the_flag_that_puts_it_right(sign, frame, remedy):
    gtab = table(1, (1000, 12))
    save(NAMES[0], ring(gtab), RIGHT_HANDED)
    np.savetxt(NAMES[1], gtab.bvals), np.savetxt(NAMES[2], gtab.bvecs * [sign, 1, 1])
    assert run([*NAMES[:3], "none"], "out", *FA, "--bvec_frame", frame) == 0
    findings = read_record("out")["verdict"]["findings"]
    found = [remedy in each["message"] for each in findings if each["kind"] == "gradient_axes"]
    assert found == ([True] if remedy else [])
