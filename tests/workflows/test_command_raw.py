"""--raw, sidecars and QSIPrep's log."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor

import dataset
import living
import numpy as np
import pytest
import slab
from studies import fit, read_tsv, records
from subjects import load, read_record, run, save

from dipy_rician.support import threads
from dipy_rician.workflows import main_bids

GTAB, SHAPE, SIGMA = living.shells(3, (1000, 24)), (14, 14, 6), 1000 / 12
BRAIN = slab.slab(GTAB, SHAPE, 5)


@functools.cache
def scan(pipeline):
    return slab.acquired(BRAIN.signal, 12, 1, pipeline)


def write(stem, data, volumes=slice(None)):
    stem.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(f"{stem}.bval", GTAB.bvals[None, volumes], "%g")
    np.savetxt(f"{stem}.bvec", GTAB.bvecs[volumes].T)
    image = save(f"{stem}.nii.gz", data[..., volumes].astype("f4"), dataset.LPS)
    return [image, f"{stem}.bval", f"{stem}.bvec", "none"]


def causes(record, group="findings"):
    return [f"{each['kind']}.{each['cause']}" for each in record["verdict"][group]]


def test_without_the_raw_scan_maps_are_kept_and_uncertainty_is_withheld(tmp_path, capsys):
    files = write(tmp_path / "dwi", scan("denoised"))
    atlas = save(tmp_path / "atlas.nii.gz", (BRAIN.white > 0.9).astype("u1"), dataset.LPS)
    assert run(files, tmp_path, "--labels", atlas, "--unshrunk", "--interval", 0.9) == 0
    assert capsys.readouterr().err.count("--raw") == 1
    for name in "md_std", "fa_low", "tensors_std", "cone", "md_unshrunk_std":
        assert np.isnan(load(tmp_path / f"{name}.nii.gz")).all()
    assert (load(tmp_path / "md.nii.gz") > 0).all()
    row = read_tsv(tmp_path / "regions.tsv")[0]
    assert float(row["mean"]) > 0 and row["std"] == row["low"] == "n/a"


def test_raw_runs_give_sigma_in_the_processed_unit(tmp_path):
    files = write(tmp_path / "dwi", scan("denoised"))
    halves = np.r_[0, 3:27:2], np.r_[1, 4:27:2], np.r_[2, 3]
    for i, (volumes, gain) in enumerate(zip(halves, (0.4, 7, 1), strict=True)):
        write(tmp_path / f"raw/run{i}", gain * scan("raw"), volumes)
    assert run(files, tmp_path, "--raw", tmp_path / "raw/*.nii.gz", "--strict") == 0
    record = read_record(tmp_path)
    assert record["sigma"] == pytest.approx(SIGMA, rel=0.07)
    assert (record["plan"]["noise"]["value"], record["plan"]["noise"]["source"]) == (
        "denoised",
        "measured",
    )
    assert record["options"]["sigma"] is None and len(record["options"]["raw"]) == 3


def test_the_raw_scan_is_surveyed_on_no_more_threads_than_were_given(tmp_path, monkeypatch):
    sizes = set()

    def pool(n_threads, *others):
        sizes.add(n_threads)
        return ThreadPoolExecutor(n_threads, *others)

    monkeypatch.setattr(threads, "ThreadPoolExecutor", pool)
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    files, raw = write(tmp_path / "dwi", scan("denoised")), write(tmp_path / "raw", scan("raw"))
    assert run(files, tmp_path, "--raw", raw[0], "--num_threads", 3) == 0
    assert max(sizes) == 3


def test_a_given_option_wins_over_the_raw_scan(tmp_path):
    files, raw = write(tmp_path / "dwi", scan("denoised")), write(tmp_path / "raw", scan("raw"))
    assert run(files, tmp_path, "--raw", raw[0], "--sigma", 90) == 0
    assert read_record(tmp_path)["sigma"] == 90


def test_a_raw_image_without_its_table_is_refused(tmp_path, capsys):
    files, raw = write(tmp_path / "dwi", scan("denoised")), write(tmp_path / "raw", scan("raw"))
    (tmp_path / "raw.bvec").unlink()
    assert run(files, tmp_path, "--raw", raw[0]) == 1
    assert "raw.bvec" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"CoilCombinationMethod": "Sum of Squares"}', ["noise.unmeasured"]),
        ('\ufeff{"NumberOfAverages": "2"}\r\n', ["noise.unmeasured"]),
        ('{"CoilCombinationMethod": "Adaptive Combine", "NumberOfAverages": 1}', []),
        ('{"NonlinearGradientCorrection": false, "Interpolation2D": null}', []),
        ('{"DeepLearning": true}', ["denoised.no_sigma"]),
        ('{"NumberOfAverages": 2,}', ["input.unreadable_metadata"]),
    ],
)
def test_a_sidecar_that_says_more_than_the_scan_shows(tmp_path, text, expected):
    files = write(tmp_path / "dwi", scan("raw"))
    (tmp_path / "dwi.json").write_text(text, "utf-8")
    assert run(files, tmp_path) == 0
    assert causes(read_record(tmp_path)) == expected


def test_a_floor_that_shows_settles_what_the_sidecar_says(tmp_path):
    clean = np.pad(BRAIN.signal, [(4, 4), (0, 0), (0, 0), (0, 0)])
    files = write(tmp_path / "dwi", slab.acquired(clean, 30, 1, n_coils=4))
    (tmp_path / "dwi.json").write_text('{"CoilCombinationMethod": "Sum of Squares"}')
    assert run([*files[:3], "auto"], tmp_path, "--strict") == 0
    assert read_record(tmp_path)["plan"]["n_coils"]["value"] == pytest.approx(4, rel=0.15)


def qsiprep_study(root, method="dwidenoise", pipeline="denoised_spline", bids_dir=None):
    dataset.describe(root / "qsiprep")
    labels = (BRAIN.white > 0.9).astype("u1")
    name = "sub-01_space-ACPC"
    dataset.add_scan(root / "qsiprep", name, GTAB, scan(pipeline), np.ones(SHAPE), labels)
    write(root / "raw/sub-01/dwi/sub-01_dir-AP_dwi", 0.4 * scan("raw"))
    write(root / "raw/sub-01/dwi/sub-01_dir-PA_dwi", scan("raw"), slice(3))
    (root / "raw/participants.tsv").write_text("participant_id\tgroup\nsub-01\tpatient\n")
    (log := root / "qsiprep/sub-01/log/20260301-101500_0c1d").mkdir(parents=True)
    (log / "qsiprep.toml").write_text(
        f"[execution]\nbids_dir = {json.dumps(str(bids_dir or root / 'raw'))}\n"
        f'[workflow]\ndenoise_method = "{method}"\n'
    )
    return root / "qsiprep", root / "out"


def test_the_log_leads_to_the_raw_scans_and_to_the_groups(tmp_path, capsys):
    root, out = qsiprep_study(tmp_path)
    with (tmp_path / "raw/participants.tsv").open("a") as file:
        file.write("sub-02\tcontrol\n")
    assert fit(root, out, "--atlas", "lobes", "--strict") == 0
    (record,) = records(out).values()
    assert record["noise"]["source"] == "raw scan"
    assert record["sigma"] == pytest.approx(SIGMA, rel=0.07)
    assert main_bids([root, out, "group"]) == 0
    assert {row["group"] for row in read_tsv(out / "regions.tsv")} == {"patient"}
    assert "no diffusion scan of sub-02" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "pipeline", "findings", "notes"),
    [
        ("dwidenoise", "spline", ["denoised.no_sigma"], []),
        ("patch2self", "spline", ["denoised.no_sigma", "denoised.regressed"], []),
        ("none", "spline", [], ["noise.interpolated"]),
    ],
)
def test_without_the_raw_data_the_log_still_counts(tmp_path, method, pipeline, findings, notes):
    root, out = qsiprep_study(tmp_path, method, pipeline, bids_dir=tmp_path / "in a container")
    assert fit(root, out) == 0
    (record,) = records(out).values()
    assert causes(record) == findings and set(notes) <= set(causes(record, "notes"))


def test_the_raw_dataset_can_be_named_and_the_group_level_remembers_it(tmp_path):
    root, out = qsiprep_study(tmp_path, bids_dir=tmp_path / "in a container")
    assert fit(root, out, "--raw", tmp_path / "raw", "--atlas", "lobes", "--strict") == 0
    assert main_bids([root, out, "group"]) == 0
    assert read_tsv(out / "regions.tsv")[0]["group"] == "patient"


def test_raw_data_that_were_found_unasked_may_fail(tmp_path):
    root, out = qsiprep_study(tmp_path)
    write(tmp_path / "raw/sub-01/dwi/sub-01_dir-AP_dwi", scan("denoised"))
    assert fit(root, out) == 0
    assert "seems denoised itself" in str(records(out))
    assert fit(root, tmp_path / "other", "--raw", tmp_path / "raw") == 1
