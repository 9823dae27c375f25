"""The commands take files as they come, and tell what the survey did."""

import json

import living
import nibabel as nib
import numpy as np
import phantom
import pytest
import studies
from faults import ring, table
from subjects import AFFINE, load, read_record, run, save, scan, write_subject

from dipy_rician import load_fit
from dipy_rician.workflows import main, main_dki

RIGHT_HANDED = np.diag([2.0, 2, 2, 1])
RING = table(1, (1000, 12))


def notes(folder):
    return {
        f"{e['kind']}.{e['cause']}": e["details"] for e in read_record(folder)["verdict"]["notes"]
    }


def write_scan(folder, gtab, data, affine=AFFINE, bvecs=None):
    files = write_subject(folder, affine)
    save(files[0], data.astype(np.complex64 if np.iscomplexobj(data) else np.float32), affine)
    np.savetxt(files[1], gtab.bvals[None], "%g")
    np.savetxt(files[2], (gtab.bvecs if bvecs is None else bvecs).T)
    save(files[3], np.ones(data.shape[:3], np.uint8), affine)
    return files


def describe(path, text):
    image = nib.load(path)
    image.header["descrip"] = text
    nib.Nifti1Image(image.get_fdata(dtype=np.float32), None, image.header).to_filename(path)


@pytest.mark.parametrize("header", ["", "TE=64;Time=134502.837"])
@pytest.mark.parametrize("frame", ["voxel", "fsl"])
def test_the_fibres_choose_the_frame_whatever_the_header_says(tmp_path, frame, header):
    flip = [-1, 1, 1] if frame == "fsl" else 1
    files = write_scan(tmp_path, RING, ring(RING), RIGHT_HANDED, RING.bvecs * flip)
    describe(files[0], header)
    assert run(files, tmp_path / "auto", "--strict") == 0
    assert run(files, tmp_path / "given", "--bvec_frame", frame) == 0
    record = read_record(tmp_path / "auto")
    assert record["plan"]["bvec_frame"]["value"] == record["options"]["bvec_frame"] == frame
    assert ("gradient_axes.frame" in notes(tmp_path / "auto")) == (frame == "fsl")
    auto, given = (load(tmp_path / name / "tensors.nii.gz") for name in ("auto", "given"))
    np.testing.assert_array_equal(auto, given)


@pytest.mark.parametrize(
    ("clues", "frame"),
    [
        ((), "voxel"),
        (("header",), "fsl"),
        (("sidecar",), "fsl"),
        (("sidecar", "qsiprep"), "voxel"),
        (("header", "no survey"), "voxel"),
    ],
    ids=str,
)
def test_without_fibres_the_files_choose_it(tmp_path, clues, frame):
    files = write_subject(tmp_path, RIGHT_HANDED)
    if "header" in clues:
        describe(files[0], "MRtrix version: 3.0.4")
    if "sidecar" in clues:
        (tmp_path / "dwi.json").write_text('{"ConversionSoftware": "dcm2niix"}')
    if "qsiprep" in clues:
        made = {"GeneratedBy": [{"Name": "other"}, {"Name": "qsiprep"}]}
        (tmp_path / "dataset_description.json").write_text(json.dumps(made))
    assert run(files, tmp_path / "out", "--survey", "no survey" not in clues) == 0
    assert read_record(tmp_path / "out")["plan"]["bvec_frame"]["value"] == frame


@pytest.mark.parametrize(
    ("pipeline", "better", "is_found"),
    [("qsiprep", [1, 2], False), ("qsiprep", [1], True), ("other", [2, 3], True)],
)
def test_only_clear_fibres_contradict_qsipreps_frame(
    tmp_path, monkeypatch, pipeline, better, is_found
):
    monkeypatch.setattr("dipy_rician.survey.gradient_axes.better_permutations", lambda _: better)
    made = {"GeneratedBy": [{"Name": pipeline}]}
    (tmp_path / "dataset_description.json").write_text(json.dumps(made))
    assert run(write_subject(tmp_path, RIGHT_HANDED), tmp_path / "out") == 0
    findings = read_record(tmp_path / "out")["verdict"]["findings"]
    assert ("gradient_axes" in [each["kind"] for each in findings]) == is_found


@pytest.mark.parametrize("change", ["flipped", "permuted", "finer", "in microns"])
def test_a_mask_is_placed_by_its_header(tmp_path, change):
    files, mask = write_subject(tmp_path), scan()[2]
    image = nib.Nifti1Image(mask, AFFINE)
    if change == "flipped":
        image = image.slicer[::-1]
    elif change == "permuted":
        image = image.as_reoriented([[2, 1], [0, -1], [1, 1]])
    elif change == "finer":
        halved = nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
        image = nib.Nifti1Image(np.kron(mask, np.ones((2, 2, 2), np.uint8)), AFFINE @ halved)
    else:
        image = nib.Nifti1Image(mask, np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE)
        image.header.set_xyzt_units("micron")
    image.to_filename(files[3])
    assert run(files, tmp_path, "--strict") == 0
    np.testing.assert_array_equal(load(tmp_path / "md.nii.gz") > 0, mask)


def test_the_masks_volume_is_in_cubic_millimetres_whatever_the_headers_unit(tmp_path):
    files = write_subject(tmp_path, affine := np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE)
    image = nib.Nifti1Image(scan()[1], affine)
    image.header.set_xyzt_units("micron")
    image.to_filename(files[0])
    assert run(files, tmp_path) == 0
    assert read_record(tmp_path)["mask_mm3"] == pytest.approx(75 * 12)


def test_a_complex_image_gives_its_magnitude(tmp_path):
    gtab, data, _ = scan()
    assert run(write_scan(tmp_path, gtab, data), tmp_path / "real") == 0
    assert run(write_scan(tmp_path, gtab, data * 1j ** np.arange(22)), tmp_path, "--strict") == 0
    assert "input.complex" in notes(tmp_path)
    np.testing.assert_array_equal(load(tmp_path / "md.nii.gz"), load(tmp_path / "real/md.nii.gz"))


def test_a_trace_image_is_left_out_with_a_warning(tmp_path, capsys):
    gtab, data, _ = scan()
    files = write_scan(tmp_path, gtab, np.concatenate([data, data[..., -1:] + 1], axis=-1))
    np.savetxt(files[1], np.r_[gtab.bvals, 1000][None], "%g")
    np.savetxt(files[2], np.r_[gtab.bvecs, [[0, 0, 0]]].T)
    assert run(files, tmp_path, "--strict", "--save_fit") == 0
    assert (
        notes(tmp_path) == {"input.trace": {"volumes": [22]}} and "trace" in capsys.readouterr().err
    )
    assert load_fit(tmp_path / "fit.h5").plan["volumes"].value == list(range(22))


@pytest.mark.parametrize(
    ("flags", "rows", "used"),
    [
        ((), 22, True),
        (("--outliers", "none"), 22, False),
        (("--survey", "false"), 22, False),
        ((), 21, False),
    ],
    ids=str,
)
def test_eddys_map_is_used_if_it_lies_beside_the_scan_and_matches(tmp_path, flags, rows, used):
    files, marks = write_subject(tmp_path), np.zeros((rows, 3), int)
    marks[5, 1] = 1
    np.savetxt(
        tmp_path / "dwi.eddy_outlier_map", marks, "%d", header="One row per scan", comments=""
    )
    assert run(files, tmp_path, *flags) == 0
    assert read_record(tmp_path)["outliers"]["excluded"] == (25 if used else 0)
    assert ("dropout.eddy" in notes(tmp_path)) == used


def test_a_refusal_names_the_flag_that_leads_past_it(tmp_path, capsys):
    gtab, data, _ = scan()
    files = write_scan(tmp_path, gtab, np.random.default_rng(0).uniform(0, 4096, data.shape))
    assert run(files, tmp_path / "out") == 1
    assert "give --survey false" in capsys.readouterr().err and not list(
        (tmp_path / "out").iterdir()
    )
    assert run(files, tmp_path / "out", "--survey", "false", "--max_sweeps", 50) == 0
    assert read_record(tmp_path / "out")["verdict"]["level"] == "unreliable"


def test_the_record_the_report_and_the_methods_hold_the_plan(tmp_path):
    gtab = living.shells(3, (1000, 20), (2500, 20))
    data = phantom.add_noise(living.voxels(gtab, 200, 0).signal.reshape(10, 5, 4, -1), 30, 0)
    data[:, :, 2, 7] *= 0.2
    assert run(write_scan(tmp_path, gtab, data), tmp_path, "--strict") == 0
    record, report = read_record(tmp_path), (tmp_path / "report.html").read_text()
    assert record["plan"]["bmax"].items() >= {"value": 1000, "source": "measured"}.items()
    assert record["volumes"] == list(range(23)) and notes(tmp_path)["dropout.slices"]["slices"] == [
        2
    ]
    for text in (
        record["plan"]["bmax"]["evidence"],
        "highest shells were left out",
        "The mask, over",
    ):
        assert text in report


GEL = living.shells(3, (1000, 20), (2000, 20))


def medium(mk, seed):
    attenuation = GEL.bvals * 1e-3
    clean = phantom.S0 * np.exp(-attenuation + attenuation**2 * mk / 6)
    return phantom.add_noise(np.tile(clean, (6, 5, 3, 1)), 40, seed)


@pytest.mark.parametrize(
    ("command", "name", "value"), [(main, "bmax", 1000), (main_dki, "positive", True)]
)
def test_a_cohort_decides_once_and_a_later_subject_follows(tmp_path, command, name, value):
    def decisions():
        patterns = [
            tmp_path / "s*" / each for each in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")
        ]
        run(patterns, "out", "--out_strat", "append", "--save_metrics", "md", command=command)
        return [
            read_record(each)["plan"][name]["value"] for each in sorted(tmp_path.glob("s*/out"))
        ]

    for i, mk in enumerate([0.8, 0.8, 0]):
        write_scan(tmp_path / f"s{i}", GEL, medium(mk, i))
    assert decisions() == [value] * 3
    for i in 3, 4, 5, 6:
        write_scan(tmp_path / f"s{i}", GEL, medium(0, i))
    assert decisions() == [value] * 7
    assert run(write_scan(tmp_path, GEL, medium(0, 2)), tmp_path / "alone", command=command) == 0
    assert read_record(tmp_path / "alone")["plan"][name]["value"] != value


def test_a_study_decides_once_when_its_participants_run_one_by_one(tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    studies.dataset.describe(root)
    for i, mk in enumerate([0, 0.8, 0.8], 1):
        studies.dataset.add_scan(root, f"sub-{i:02}", GEL, medium(mk, i), studies.MASK)
    for label in "01", "02":
        assert studies.fit(root, out, "--model", "tensor", "--participant_label", label) == 0
    for i in 4, 5, 6:
        studies.dataset.add_scan(root, f"sub-{i:02}", GEL, medium(0, i), studies.MASK)
    assert studies.fit(root, out, "--model", "tensor", "--participant_label", "04") == 0
    assert [each["plan"]["bmax"]["value"] for each in studies.records(out).values()] == [1000] * 3
