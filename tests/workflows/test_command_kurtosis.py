"""dipy_fit_rician_dki: against dipy_fit_dki, the library, and MRtrix's conventions."""

import functools
import inspect
import itertools
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import living
import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from dipy.reconst.dki import Wcons
from dipy.workflows.reconst import ReconstDkiFlow
from scipy.spatial.transform import Rotation
from subjects import (
    TWO_SHELLS,
    dipy_command,
    load,
    names_in,
    read_record,
    run,
    save,
    scan,
    write_subject,
    write_tissue,
)

from dipy_rician import RicianKurtosisModel
from dipy_rician.workflows import ReconstRicianDkiFlow, ReconstRicianFlow, main_dki

INSIDE = scan()[2] > 0
run_dki = functools.partial(run, command=main_dki)


def defaults(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize(
    "options",
    [
        ["--extract_pam_values"],
        ["--npeaks", "2", "--out_mk", "k.nii", "--save_metrics", "mk", "dk_tensor", "tensor"],
    ],
    ids=["all", "some"],
)
def test_every_output_of_dipy_fit_dki_has_its_like(tmp_path, options):
    # With so little noise the two estimates agree voxel by voxel.
    files, theirs, ours = write_tissue(tmp_path, snr=5000), tmp_path / "theirs", tmp_path / "ours"
    dipy_command(ReconstDkiFlow(), *files, "--out_dir", theirs, *options)
    dipy_command(ReconstRicianDkiFlow(), *files, "--out_dir", ours, "--target_ess", 60, *options)
    assert len(names_in(theirs)) >= 3 and names_in(theirs) <= names_in(ours)
    for path in theirs.glob("*.nii*"):
        expected, found = nib.load(path), nib.load(ours / path.name)
        assert (found.shape, found.get_data_dtype()) == (expected.shape, expected.get_data_dtype())
        np.testing.assert_array_equal(found.affine, expected.affine)
        if not path.name.startswith(("peaks", "evecs", "mode")):
            a, b = (image.get_fdata().reshape(INSIDE.size, -1) for image in (expected, found))
            errors = np.linalg.norm(b - a, axis=0) / np.linalg.norm(a, axis=0)
            assert errors.max() < 0.15, path.name
    expected, found = (load_pam(folder / "peaks.pam5") for folder in (theirs, ours))
    assert found.peak_dirs.shape == expected.peak_dirs.shape


def test_the_arguments_are_dipys_and_then_the_tensor_commands():
    ours, theirs = defaults(ReconstRicianDkiFlow.run), defaults(ReconstDkiFlow.run)
    assert list(ours.items())[: len(theirs)] == list(theirs.items())
    tensor, model = defaults(ReconstRicianFlow.run), defaults(RicianKurtosisModel)
    assert {name for name in ours if tensor.get(name, ours[name]) != ours[name]} == {
        "npeaks",
        "prior",
    }
    assert (ours["prior"], model["prior"]) == ("auto", "learned")
    useless = {"regularization", "block_radius", "return_S0_hat", "min_signal", "step"}
    assert set(model) - set(ours) == {"gtab", "args", "kwargs", *useless}


@pytest.mark.parametrize("name", ["dipy_fit_rician", "dipy_fit_rician_dki"])
def test_the_console_scripts(name, capsys):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    with pytest.raises(SystemExit, match="0"):
        EntryPoint(name, project["project"]["scripts"][name], "console_scripts").load()(["--help"])
    assert capsys.readouterr().out.startswith(f"usage: {name} input_files")


def test_the_files_hold_the_librarys_fit(tmp_path):
    files, out = write_tissue(tmp_path), tmp_path / "out"
    data = load(files[0])
    b = TWO_SHELLS.bvals
    # Ringing has darkened this voxel's b=0 volumes.
    data[3, 2, 1] = living.noisy(np.where(b, 1000 * np.exp(-0.8e-3 * b), 650), 80, 0)
    cubic = np.diag([-2.0, 2, 2, 1])  # The library takes its voxels for cubes.
    save(files[0], data, cubic)
    save(files[3], INSIDE.astype(np.uint8), cubic)
    assert run_dki(files, out, "--interval", 0.8) == 0
    fit = RicianKurtosisModel(TWO_SHELLS, target_ess=60, n_samples=30).fit(data, INSIDE)
    expected = {
        "dki_tensors": fit.kt,
        "dki_tensors_std": fit.posterior.std("kt"),
        "dti_tensors_std": fit.posterior.std("quadratic_form")[..., *np.triu_indices(3)],
        **{name: getattr(fit, name)() for name in ("mk", "ak", "rk")},
    }
    for name in ("fa", "md", "mk", "ak", "rk"):
        expected[f"{name}_std"] = fit.posterior.std(name)
        expected[f"{name}_low"], expected[f"{name}_high"] = fit.posterior.interval(name, 0.8)
    for name, values in expected.items():
        np.testing.assert_allclose(load(out / f"{name}.nii.gz"), values, rtol=1e-6, err_msg=name)

    assert run_dki(files, tmp_path / "fixed", "--local_prior", "false") == 0
    assert not np.allclose(load(tmp_path / "fixed" / "mk.nii.gz"), fit.mk(), atol=0.01)

    flagged = load(out / "flags.nii.gz") & 16 > 0
    assert flagged[3, 2, 1]
    np.testing.assert_array_equal(flagged, fit.diagnostics.constrained)
    record = read_record(out)
    assert (record["signal_model"], record["voxels"]["constrained"]) == ("kurtosis", flagged.sum())
    assert {*record["outputs"].values(), "record.json"} == names_in(out)
    report = (out / "report.html").read_text("utf-8")
    for text in ("Rician kurtosis fit", "Radial kurtosis", "deviation of MK", "MK against MD"):
        assert text in report


def test_without_draws_the_deviations_are_still_written(tmp_path):
    files, options = write_tissue(tmp_path), ("--save_metrics", "mk", "dk_tensor")
    assert run_dki(files, tmp_path / "a", *options, "--n_samples", 0) == 0
    assert run_dki(files, tmp_path / "b", *options, "--n_samples", 100) == 0
    for name in ("mk_std", "dki_tensors_std"):
        a, b = (load(tmp_path / folder / f"{name}.nii.gz") for folder in "ab")
        np.testing.assert_allclose(a, b, rtol=1e-3)


def test_the_kurtosis_tensor_for_mrtrix_on_oblique_axes(tmp_path):
    """W, not MD² W, in scanner space, in the order that the help of dwi2tensor lists."""
    files, affine = write_tissue(tmp_path), np.eye(4)
    turn = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
    affine[:3, :3] = turn * [2, 2, 5]
    for path in (files[0], files[3]):
        save(path, load(path), affine)
    assert run_dki(files, tmp_path, "--mrtrix", "--save_metrics", "dk_tensor") == 0
    volumes = "1111 2222 3333 1112 1113 1222 1333 2223 2333 1122 1133 2233 1123 1223 1233"
    cells = np.array([[int(axis) - 1 for axis in cell] for cell in volumes.split()])
    found, kt = (load(tmp_path / f"{name}.nii.gz") for name in ("mrtrix_dkt", "dki_tensors"))
    for voxel in itertools.product((1, 4), (0, 3), (2,)):
        turned = np.einsum("ai,bj,ck,dl,ijkl->abcd", *[turn] * 4, Wcons(kt[voxel]))
        np.testing.assert_allclose(found[voxel], turned[*cells.T], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "it lacks a second shell"),
        (["--sigma", "pooled"], "Leave out sigma"),
        (["--save_metrics", "boundaries"], "It takes dt_tensor, dk_tensor, fa"),
    ],
)
def test_refusals(tmp_path, capsys, options, message):
    assert run_dki(write_subject(tmp_path), tmp_path, *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
