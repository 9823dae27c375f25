"""The command's outputs: against dipy_fit_dti, the library, and the tools that read them."""

import dataclasses
import inspect
import json
import sys

import nibabel as nib
import numpy as np
import phantom
import pytest
from dipy.core.geometry import cart2sphere
from dipy.data import default_sphere
from dipy.io.peaks import load_pam
from dipy.reconst.shm import real_sh_tournier
from dipy.workflows.base import IntrospectiveArgumentParser
from dipy.workflows.reconst import ReconstDtiFlow
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from scipy.spatial.transform import Rotation
from subjects import (
    AFFINE,
    AXIS,
    SHAPE,
    SNR,
    dipy_command,
    load,
    names_in,
    run,
    save,
    scan,
    write_subject,
)

from dipy_rician import RicianBayesModel, SpatialPrior, load_fit
from dipy_rician.workflows import ReconstRicianFlow, main
from dipy_rician.workflows.files import mrtrix

INSIDE = scan()[2] > 0
SIGMA = phantom.S0 / SNR


@pytest.fixture
def files(tmp_path):
    return write_subject(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        ["--extract_pam_values"],
        ["--nifti_tensor", "--extract_pam_values", "--npeaks", "3", "--fit_method", "OLS"],
        ["--mix_names", "--out_fa", "my_fa.nii", "--out_md", "md", "--save_metrics", "fa", "md"],
    ],
    ids=["fsl", "nifti", "renamed"],
)
def test_every_output_of_dipy_fit_dti_has_its_like(files, tmp_path, options):
    theirs, ours = tmp_path / "theirs", tmp_path / "ours"
    flow = ReconstDtiFlow(mix_names="--mix_names" in options)
    dipy_command(flow, *files, "--out_dir", theirs, *(o for o in options if o != "--mix_names"))
    assert run(files, ours, *options) == 0
    assert names_in(theirs) <= names_in(ours)
    for path in theirs.glob("*.nii*"):
        expected, found = nib.load(path), nib.load(ours / path.name)
        assert found.shape == expected.shape
        assert found.get_data_dtype() == expected.get_data_dtype()
        assert found.header.get_intent() == expected.header.get_intent()
        np.testing.assert_array_equal(found.affine, expected.affine)
        if not path.name.startswith(("peaks", "evecs", "mode")):
            a, b = (image.get_fdata()[INSIDE].mean(axis=0) for image in (expected, found))
            np.testing.assert_allclose(b, a, rtol=0.05, err_msg=path.name)
    expected, found = (load_pam(next(folder.glob("*.pam5"))) for folder in (theirs, ours))
    assert found.peak_dirs.shape == expected.peak_dirs.shape
    assert np.abs(found.peak_dirs[INSIDE, 0] @ AXIS).min() > 0.99


def test_every_option_has_a_flag_of_its_name(capsys):
    ours = inspect.signature(ReconstRicianFlow.run).parameters
    theirs = inspect.signature(ReconstDtiFlow.run).parameters
    model = dict(inspect.signature(RicianBayesModel).parameters)
    for name in "gtab", "args", "kwargs", "return_S0_hat", "min_signal", "step":
        assert model.pop(name) and name not in ours
    for name, parameter in {**theirs, **model}.items():
        assert name in ("npeaks", "verbose") or ours[name].default == parameter.default
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    help_text = capsys.readouterr().out
    spatial = [field.name for field in dataclasses.fields(SpatialPrior)[1:]]
    assert all(f"--{name} " in help_text for name in [*list(theirs)[5:], *model, *spatial])
    # DIPY's parser pairs the docstring with the signature by position.
    parser = IntrospectiveArgumentParser()
    parser.add_workflow(ReconstRicianFlow())
    assert [entry[0] for entry in parser.doc] == list(ours)[1:]


def test_the_files_hold_the_librarys_fit(files, tmp_path):
    out = tmp_path / "out"
    options = ["--interval", 0.8, "--random_seed", 7, "--positive", "false", "--save_fit"]
    assert run(files, out, *options) == 0
    gtab, data, mask = scan()
    model = RicianBayesModel(gtab, target_ess=60, n_samples=30, random_seed=7, positive=False)
    fit = model.fit(data, mask)
    upper = np.triu_indices(3)
    expected = {
        "tensors": fit.quadratic_form[..., *upper],
        "tensors_std": fit.posterior.std("quadratic_form")[..., *upper],
        "evecs": fit.evecs,
        "mode": fit.mode,
        "sigma": fit.sigma,
        "dic": fit.dic,
        "ess": fit.diagnostics.ess,
        "cone": fit.posterior.cone(prob=0.9),
    }
    for name in ("fa", "md", "ad", "rd"):
        expected[name], expected[f"{name}_std"] = getattr(fit, name), fit.posterior.std(name)
        expected[f"{name}_low"], expected[f"{name}_high"] = fit.posterior.interval(name, 0.8)
    for name, values in expected.items():
        np.testing.assert_allclose(load(out / f"{name}.nii.gz"), values, rtol=1e-6, err_msg=name)
    np.testing.assert_array_equal(load_fit(out / "fit.h5").fa, fit.fa)

    record = json.loads((out / "record.json").read_text())
    assert record["options"]["random_seed"] == 7
    assert record["options"]["positive"] is False
    assert record["versions"]["numpy"] == np.__version__
    assert record["voxels"]["converged"] == fit.diagnostics.converged.sum()
    assert {*record["outputs"].values(), "record.json"} == names_in(out)


def test_the_workflow_runs_from_python_and_from_dipys_parser(files, tmp_path):
    flow = ReconstRicianFlow()
    flow.run(*files, out_dir=tmp_path / "a", target_ess=60, save_metrics=["tensor"])
    assert nib.load(flow.last_generated_outputs["out_tensor_std"]).shape == (*SHAPE, 1, 6)
    with pytest.raises(FileExistsError, match="--force"):
        flow.run(*files, out_dir=tmp_path / "a")
    dipy_command(flow, *files, "--out_dir", tmp_path / "b", "--save_metrics", "fa")
    wanted = {"fa.nii.gz", "fa_std.nii.gz", "peaks.pam5", "report.html", "record.json"}
    assert names_in(tmp_path / "b") == wanted


def test_without_draws_the_deviations_are_still_written(files, tmp_path, capsys):
    assert run(files, tmp_path / "a", "--n_samples", 0, "--interval", 0.9) == 0
    assert "not written: ad_high, ad_low, cone," in capsys.readouterr().err
    assert not {"cone.nii.gz", "fa_low.nii.gz"} & names_in(tmp_path / "a")
    assert run(files, tmp_path / "b", "--n_samples", 100) == 0
    for name in ("fa_std", "rd_std", "tensors_std"):
        a, b = (load(tmp_path / folder / f"{name}.nii.gz") for folder in "ab")
        np.testing.assert_allclose(a, b, rtol=1e-3)


def test_flags(files, tmp_path, capsys):
    data = scan()[1].copy()
    data[1, 0, 0] = 0
    data[2, 0, 0] = phantom.add_noise(np.r_[1000, 1000, np.zeros(20)], SNR, 0)
    save(files[0], data)
    assert run(files, tmp_path / "a", "--sigma", SIGMA) == 0
    flags = load(tmp_path / "a/flags.nii.gz")
    assert (flags[1, 0, 0], flags[2, 0, 0] & ~np.uint8(1), flags[3:].max()) == (8, 2, 0)
    assert "see flags.nii.gz" in capsys.readouterr().err
    assert run(files, tmp_path / "b", "--target_ess", 5000, "--max_sweeps", 100) == 0
    assert (load(tmp_path / "b/flags.nii.gz")[3:] == 1).all()


def test_sigma_as_a_number_or_a_map(files, tmp_path):
    values = np.linspace(20, 30, np.prod(SHAPE), dtype=np.float32).reshape(SHAPE)
    for i, (given, expected) in enumerate([(25, 25), (save(tmp_path / "s.nii", values), values)]):
        assert run(files, tmp_path / str(i), "--sigma", given) == 0
        found = load(tmp_path / str(i) / "sigma.nii.gz")
        np.testing.assert_allclose(found, expected * INSIDE, rtol=1e-5)


def test_several_coils(tmp_path):
    files = write_subject(tmp_path, protocol="multishell", n_coils=8)
    assert run(files, tmp_path, "--n_coils", 8) == 0
    assert load(tmp_path / "md.nii.gz")[INSIDE].mean() == pytest.approx(2.3e-3 / 3, rel=0.02)


def test_pooled_sigma_varies_less(files, tmp_path):
    assert run(files, tmp_path / "a") == run(files, tmp_path / "b", "--sigma", "pooled") == 0
    own, pooled = (load(tmp_path / folder / "sigma.nii.gz")[INSIDE] for folder in "ab")
    assert pooled.mean() == pytest.approx(SIGMA, rel=0.08)
    assert pooled.std() < 0.6 * own.std()


def test_regularization_takes_the_headers_voxel_size(files, tmp_path):
    out = tmp_path / "edge"
    options = ["--regularization", "edge", "--smooth_s0", "false", "--spectrum", "none", "1e-8"]
    assert run(files, out, *options, "--save_fit") == 0
    fit = load_fit(out / "fit.h5")
    prior = SpatialPrior("edge", smooth_s0=False, spectrum=(None, 1e-8), voxel_size=(2, 2, 3))
    assert fit.model.regularization == prior
    np.testing.assert_allclose(load(out / "boundaries.nii.gz"), fit.boundaries, rtol=1e-6)
    assert "log posterior" in (out / "report.html").read_text("utf-8")
    assert run(files, tmp_path, "--regularization", "gaussian", "--voxel_size", 1, 1, 9) == 0
    assert json.loads((tmp_path / "record.json").read_text())["options"]["voxel_size"] == [1, 1, 9]


@pytest.mark.parametrize("order", [2, 4])
def test_dipy_track_follows_the_bundle(tmp_path, order):
    files = write_subject(tmp_path, np.diag([2.0, 2, 2, 1]), protocol="clinical")
    assert run(files, tmp_path, "--order", order) == 0
    if order > 2:
        counts = {"shm": 45, "diffusivity_sh": 15, "coefficients": 15}
        assert {name: load(tmp_path / f"{name}.nii.gz").shape[3] for name in counts} == counts
    for method in ("eudx", "det", "prob"):
        inputs = (tmp_path / "peaks.pam5", tmp_path / "fa.nii.gz", files[3])
        options = ("--tracking_method", method, "--out_tractogram", tmp_path / f"{method}.trk")
        dipy_command(LocalFiberTrackingPAMFlow(), *inputs, *options)
        lines = nib.streamlines.load(tmp_path / f"{method}.trk").streamlines
        chords = np.array([line[-1] - line[0] for line in lines])
        assert len(chords) > 20
        assert np.median(np.abs(chords @ AXIS) / np.linalg.norm(chords, axis=1)) > 0.9


SAGITTAL = np.array([[0, 0, -3.0, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("affine", "in_scanner"),
    [
        (AFFINE, [-2, 1, 2]),
        (np.diag([2.0, 2, 3, 1]), [-2, 1, 2]),
        (SAGITTAL, [-2, 2, 1]),
        (SAGITTAL @ np.diag([1, 1, -1, 1]), [2, -2, 1]),
    ],
    ids=["left-handed", "right-handed", "right-handed sagittal", "left-handed sagittal"],
)
def test_mrtrix_export(tmp_path, affine, in_scanner):
    """The fibre is (2, 1, 2) in the bvec file, whose x is reversed for right-handed axes."""
    assert run(write_subject(tmp_path, affine), tmp_path, "--mrtrix", "--bvec_frame", "fsl") == 0
    x, y, z = axis = np.array(in_scanner) / 3
    expected = 1.4e-3 * np.array([x * x, y * y, z * z, x * y, x * z, y * z])
    expected[:3] += 0.3e-3
    found = load(tmp_path / "mrtrix_tensors.nii.gz")[INSIDE].mean(axis=0)
    np.testing.assert_allclose(found, expected, atol=2e-5)
    harmonics = real_sh_tournier(8, default_sphere.theta, default_sphere.phi, legacy=False)[0]
    odf = harmonics @ load(tmp_path / "mrtrix_shm.nii.gz")[INSIDE].mean(axis=0)
    assert abs(default_sphere.vertices[odf.argmax()] @ axis) > 0.99


def test_mrtrix_harmonics_are_the_same_function_on_oblique_axes():
    gtab, data, _ = scan("clinical")
    fit = RicianBayesModel(gtab, order=4, target_ess=20).fit(data[0, 0, 0])
    turn, affine = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix(), np.eye(4)
    affine[:3, :3] = turn * [2, 2, 5]
    _, theta, phi = cart2sphere(*(turn @ (default_sphere.vertices * [-1, 1, 1]).T))
    harmonics = real_sh_tournier(8, theta, phi, legacy=False)[0]
    found = harmonics @ mrtrix.mrtrix_harmonics(fit.shm_coeff, affine)
    np.testing.assert_allclose(found, fit.odf(default_sphere), atol=1e-10)


def test_the_log(files, tmp_path, capsys):
    log = tmp_path / "log.txt"
    data = scan()[1].copy()
    data[..., -1] = -1
    save(files[0], data)
    assert run(files, tmp_path, "--log_file", log, "--outliers", "none") == 0
    printed = capsys.readouterr()
    assert "75 of 75 voxels converged" in printed.out
    assert printed.err.count("were counted as 0") == 1
    assert all(line in log.read_text() for line in (printed.out + printed.err).splitlines())
    assert run(files, tmp_path, "--force", "--log_level", "error") == 0
    assert capsys.readouterr() == ("", "")


def test_a_plain_install_writes_everything(files, tmp_path, monkeypatch, capsys):
    for loaded in {
        "distributed",
        *(each for each in sys.modules if each.startswith("distributed.")),
    }:
        monkeypatch.setitem(sys.modules, loaded, None)
    assert run(files, tmp_path) == 0
    assert "data:image/png" in (tmp_path / "report.html").read_text("utf-8")
    assert run(files, tmp_path, "--force", "--engine", "dask") == 1
    assert "dask[distributed]" in capsys.readouterr().err
