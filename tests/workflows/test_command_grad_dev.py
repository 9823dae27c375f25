"""--grad_dev, against signals made with each voxel's own gradients."""

import numpy as np
import pytest
from subjects import AFFINE, NAMES, SHAPE, TWO_SHELLS, load, read_record, run, save, write_subject

from dipy_rician.model import BayesModel
from dipy_rician.models.kurtosis import DKT_NAMES
from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.cohort import run as cohort

RIGHT_HANDED = np.diag([2.0, 2, 3, 1])
FLIP = np.diag([-1.0, 1, 1])
UPPER = np.triu_indices(3)


def write_bent(folder, affine=AFFINE, kurtosis=0.0, seed=0):
    """The command's files, grad_dev, and the true tensors in the frame of the bvec file."""
    rng, files = np.random.default_rng(seed), write_subject(folder, affine)
    axes = rng.normal(size=(*SHAPE, 3, 1))
    axes /= np.linalg.norm(axes, axis=-2, keepdims=True)
    tensors = 0.4e-3 * np.eye(3) + 1.2e-3 * axes * axes.mT
    deviations = rng.uniform(-0.1, 0.1, (*SHAPE, 3, 3))
    gradients = TWO_SHELLS.bvecs @ (np.eye(3) + deviations).mT
    decay = TWO_SHELLS.bvals * np.vecdot(gradients @ tensors, gradients)
    signal = 1000 * np.exp(kurtosis * decay**2 / 6 - decay)
    noisy = np.hypot(signal + rng.normal(0, 0.1, signal.shape), rng.normal(0, 0.1, signal.shape))
    save(files[0], noisy, affine)
    np.savetxt(files[1], TWO_SHELLS.bvals[None], "%g")
    np.savetxt(files[2], TWO_SHELLS.bvecs.T)
    columns = deviations.mT.reshape(*SHAPE, 9).astype(np.float32)
    return files, save(files[0].with_name("grad_dev.nii.gz"), columns, affine), tensors


def error(path, tensors, entries=UPPER):
    """The largest, in the mask, in 10⁻³ mm²/s."""
    return 1e3 * np.abs(load(path) - tensors[..., *entries])[1:].max()


@pytest.mark.parametrize("with_identity", [False, True])
@pytest.mark.parametrize("frame", ["voxel", "fsl"])
@pytest.mark.parametrize("affine", [AFFINE, RIGHT_HANDED], ids=["left-handed", "right-handed"])
def test_each_voxel_has_its_true_tensor(tmp_path, affine, frame, with_identity):
    files, grad_dev, tensors = write_bent(tmp_path, affine)
    if with_identity:
        save(grad_dev, (load(grad_dev) + np.eye(3).ravel()) * load(files[3])[..., None], affine)
    assert run(files, tmp_path, "--grad_dev", grad_dev, "--bvec_frame", frame, "--mrtrix") == 0
    flipped = FLIP @ tensors @ FLIP
    in_image = flipped if frame == "fsl" and affine is RIGHT_HANDED else tensors
    assert error(tmp_path / "tensors.nii.gz", in_image) < 0.01
    in_scanner = in_image if affine is RIGHT_HANDED else flipped
    mrtrix_order = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
    assert error(tmp_path / "mrtrix_tensors.nii.gz", in_scanner, mrtrix_order) < 0.01
    assert not read_record(tmp_path)["warnings"]


def test_the_record_and_what_ignoring_it_costs(tmp_path):
    files, grad_dev, tensors = write_bent(tmp_path)
    assert run(files, tmp_path / "with", "--grad_dev", grad_dev) == run(files, tmp_path) == 0
    assert error(tmp_path / "tensors.nii.gz", tensors) > 0.2
    record = read_record(tmp_path / "with")
    sizes = np.linalg.norm(load(grad_dev)[1:].reshape(-1, 3, 3), 2, axis=(1, 2))
    expected = {"median": np.median(sizes), "largest": sizes.max()}
    assert record["grad_dev"] == pytest.approx(expected, abs=1e-5)
    assert record["inputs"]["grad_dev"] == record["options"]["grad_dev"] == f"../{grad_dev.name}"
    assert f"{sizes.max():.1%} in the worst" in (tmp_path / "with/report.html").read_text("utf-8")
    assert "grad_dev" not in read_record(tmp_path)


@pytest.mark.parametrize("frame", ["voxel", "fsl"])
def test_each_voxel_has_its_true_kurtosis(tmp_path, frame):
    files, grad_dev, tensors = write_bent(tmp_path, RIGHT_HANDED, kurtosis=0.6)
    options = ["--grad_dev", grad_dev, "--bvec_frame", frame, "--mrtrix", "--prior", "weak"]
    assert run(files, tmp_path, *options, command=main_dki) == 0
    in_image = FLIP @ tensors @ FLIP if frame == "fsl" else tensors
    assert error(tmp_path / "dti_tensors.nii.gz", in_image) < 0.01
    np.testing.assert_allclose(load(tmp_path / "mk.nii.gz")[1:], 0.6, atol=0.02)
    # K is 0.6 in every direction, so W is 0.6 D⊗D / MD², made symmetric.
    d = in_image / 0.8e-3
    i, j, k, m = np.array([["xyz".index(axis) for axis in name[1:]] for name in DKT_NAMES]).T
    pairs = d[..., i, j] * d[..., k, m] + d[..., i, k] * d[..., j, m] + d[..., i, m] * d[..., j, k]
    np.testing.assert_allclose(load(tmp_path / "mrtrix_dkt.nii.gz")[1:], 0.2 * pairs[1:], atol=0.02)


def test_each_subject_of_a_cohort_has_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = [write_bent(f"sub-{i}", RIGHT_HANDED, seed=i) for i in (1, 2)]
    learn, given = cohort.learn_from, []
    monkeypatch.setattr(cohort, "learn_from", lambda scans: given.extend(scans) or learn(given))
    options = ["--grad_dev", "sub-*/grad_dev.nii.gz", "--prior", "cohort", "--bvec_frame", "fsl"]
    assert run([f"sub-*/{name}" for name in NAMES], "maps", *options, "--out_strat", "append") == 0
    for (_, grad_dev, tensors), scan in zip(made, given, strict=True):
        assert error(grad_dev.parent / "maps/tensors.nii.gz", FLIP @ tensors @ FLIP) < 0.01
        written = FLIP @ load(grad_dev).reshape(-1, 3, 3).mT @ FLIP
        assert (
            np.abs(scan.deviations[:, None] - written).max(axis=(2, 3)).min(axis=1) < 1e-6
        ).all()


def six_volumes(files, grad_dev):
    save(grad_dev, load(grad_dev)[..., :6])


def another_grid(files, grad_dev):
    save(grad_dev, load(grad_dev)[1:])


def text(files, grad_dev):
    grad_dev.write_text("0 0 0")


def four_columns(files, grad_dev):
    np.savetxt(files[2], np.c_[TWO_SHELLS.bvecs, TWO_SHELLS.bvals])


@pytest.mark.parametrize(
    ("corrupt", "options", "message"),
    [
        (six_volumes, [], "has shape (6, 5, 3, 6), but it needs (6, 5, 3, 9)"),
        (another_grid, [], "has shape (5, 5, 3, 9), but it needs (6, 5, 3, 9)"),
        (text, [], "Give the map of gradient deviations as a .nii or .nii.gz file"),
        (four_columns, [], "four-column table in the scanner's frame"),
        (None, ["--order", 4], "cannot be used with order 4"),
        (None, ["--grad_dev", "absent.nii"], "No grad_dev file matches absent.nii"),
        (None, ["--grad_dev", ""], "--grad_dev takes the path of a file"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, monkeypatch, capsys, corrupt, options, message):
    files, grad_dev, _ = write_bent(tmp_path)
    if corrupt:
        corrupt(files, grad_dev)
    monkeypatch.setattr(BayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))
    assert run(files, tmp_path / "maps", "--grad_dev", grad_dev, *options, command=main) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "maps").exists()
