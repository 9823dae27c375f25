"""Files as people have them: the clean result, or one line that names the cause."""

import re

import nibabel as nib
import numpy as np
import phantom
import pytest
from subjects import AFFINE, SHAPE, load, run, save, scan, write_subject

from dipy_rician import RicianBayesModel
from dipy_rician.workflows import main
from dipy_rician.workflows.subject import outputs

GTAB, DATA, MASK = scan()
MD = 2.3e-3 / 3


@pytest.fixture
def files(tmp_path):
    return write_subject(tmp_path)


def tensors(files, *options):
    out = files[0].parent / "out"
    assert run(files, out, "--save_metrics", "tensor", *options) == 0
    return load(out / "tensors.nii.gz")


def mean_md(files, *options):
    return tensors(files, *options)[MASK > 0][:, [0, 3, 5]].mean()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return tensors(write_subject(tmp_path_factory.mktemp("clean")))


def with_rows(table, rows, value):
    table = np.array(table)
    table[rows] = value
    return table


def tables(files, bvals=GTAB.bvals, bvecs=GTAB.bvecs):
    np.savetxt(files[1], bvals)
    np.savetxt(files[2], bvecs)


def scaled(files):
    image = nib.Nifti1Image((2 * DATA + 6).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.5, -3)
    image.to_filename(files[0])


def big_endian_and_mapped(files):
    files[0] = files[0].with_name("dwi [1].nii")
    nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">")).to_filename(files[0])
    files[0].chmod(0o444)


def spreadsheet(files):
    for path in files[1:3]:
        content = path.read_text().replace(".", ",").replace(" ", ";").replace("\n", "\r\n")
        path.write_bytes(f"My table\r\n\r\n{content}".encode("utf-8-sig"))


SAME = {
    "integers": lambda f: save(f[0], DATA.astype(np.uint16)),
    "scaled": scaled,
    "big-endian, read-only, mapped": big_endian_and_mapped,
    "spreadsheet": spreadsheet,
    "columns": tables,
    "float mask": lambda f: save(f[3], np.where(MASK, 0.7, np.nan)),
    "mask of 255 with a fourth axis": lambda f: save(f[3], 255 * MASK[..., None]),
    "b=0 as 5, NaN direction": lambda f: tables(
        f, with_rows(GTAB.bvals, [0, 1], 5), with_rows(GTAB.bvecs, [0, 1], np.nan)
    ),
    "b=0 as 0.001, with a direction": lambda f: tables(
        f, with_rows(GTAB.bvals, 0, 0.001), with_rows(GTAB.bvecs, 0, [1, 0, 0])
    ),
}


@pytest.mark.parametrize("kind", SAME)
def test_the_same_result(files, clean, kind, capsys):
    SAME[kind](files)
    np.testing.assert_array_equal(tensors(files), clean)
    assert capsys.readouterr().err == ""


def test_a_mask_whose_header_misses_the_scan_is_taken_voxel_by_voxel(files, clean, capsys):
    save(files[3], MASK, AFFINE + np.outer([1, 0, 0, 0], [0, 0, 0, 500]))
    np.testing.assert_array_equal(tensors(files), clean)
    assert re.search("another affine .* voxel by voxel", capsys.readouterr().err)


def test_no_mask_with_a_background_of_zeros_and_noise(files, tmp_path):
    data = with_rows(DATA, 0, 0)
    data[1] = phantom.add_noise(0 * data[1], 40, 0)
    save(files[0], data)
    assert run([*files[:3], "none"], tmp_path / "out") == 0
    assert all(np.isfinite(load(path)).all() for path in tmp_path.glob("out/*.nii.gz"))
    flags = load(tmp_path / "out/flags.nii.gz")
    assert (flags[0] == 8).all() and (flags[1] > 0).mean() > 0.5 and not flags[2:].any()


@pytest.mark.parametrize(("unit", "name"), [(1e-3, "µm²/ms"), (1e6, "m²/s")])
def test_other_units(files, unit, name, capsys):
    tables(files, unit * GTAB.bvals)
    assert unit * mean_md(files) == pytest.approx(MD, rel=0.02)
    assert f"written in {name}" in capsys.readouterr().err


def test_fixed_tissue(files):
    tables(files, 5 * GTAB.bvals)
    assert mean_md(files) == pytest.approx(MD / 5, rel=0.02)


def test_shells_with_no_b0_and_repeats_padded_with_nan(files):
    gtab, data, _ = scan("multishell")
    data = data[..., 6:].copy()
    data[:, :, 0, ::3] = np.nan
    save(files[0], data)
    tables(files, gtab.bvals[6:], gtab.bvecs[6:])
    assert mean_md(files) == pytest.approx(MD, rel=0.03)


def test_the_lowest_b_just_above_the_threshold(files):
    tables(files, with_rows(GTAB.bvals, [0, 1], 55), with_rows(GTAB.bvecs, [0, 1], [0, 1, 0]))
    data = DATA.copy()
    data[..., :2] *= np.exp(-55 * (0.3e-3 + 1.4e-3 / 9))
    save(files[0], data)
    assert mean_md(files) == pytest.approx(MD, rel=0.02)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-200])


def truncate_uncompressed(files):
    files[0] = save(files[0].with_suffix(""), DATA)
    truncate(files[0])


def one_shell(files):
    save(files[0], DATA[..., 2:])
    tables(files, GTAB.bvals[2:], GTAB.bvecs[2:])


FLAT = GTAB.bvecs * [1, 1, 0] / np.linalg.norm(GTAB.bvecs[:, :2], axis=1)[:, None].clip(1e-9)
BAD_FILES = {
    r"shape \(5, 5, 3\), but .* \(6, 5, 3\)": lambda f: save(f[3], MASK[1:], np.eye(4)),
    "selects 0 of 90 voxels": lambda f: save(f[3], 0 * MASK),
    "22 b-values, but the image has 21": lambda f: save(f[0], DATA[..., 1:]),
    "one shell": one_shell,
    "needs 6 distinct .* has 5": lambda f: tables(f, bvecs=np.resize(GTAB.bvecs[2:7], (22, 3))),
    "coplanar": lambda f: tables(f, bvecs=FLAT),
    "unit length .* Normalise": lambda f: tables(f, bvecs=GTAB.bvecs / 2),
    "volume 3 .* negative": lambda f: tables(f, with_rows(GTAB.bvals, 3, -1000)),
    "holds complex": lambda f: save(f[3], MASK.astype(np.complex64)),
    "3-D image": lambda f: save(f[0], DATA[..., 0]),
    "dwi.nii.gz is truncated": lambda f: truncate(f[0]),
    "dwi.nii is truncated": truncate_uncompressed,
    "mask.nii.gz is not a NIfTI": lambda f: f[3].write_text("mask"),
    "No bvecs file matches": lambda f: f[2].unlink(),
    "give the b-values first": lambda f: f.insert(1, f.pop(2)),
    "dwi.bval is not a NIfTI": lambda f: f.insert(0, f.pop(1)),
    "Cannot write in the folder": lambda f: f[0].with_name("out").write_text("a file"),
}
BAD_OPTIONS = {
    "order must be one of 2, 4, 6, 8": ["--order", 3],
    "Order 6 needs 28 distinct": ["--order", 6],
    "sigma must be .* above 0": ["--sigma", -1],
    "No sigma file matches poled": ["--sigma", "poled"],
    "positive must be": ["--positive", "maybe"],
    "--eta needs --regularization": ["--eta", 1e6],
    "out of range": ["--regularization", "gaussian", "--eta", 3, "--lam=-2"],
    "three numbers": ["--regularization", "edge", "--voxel_size", 2, 2],
    "--interval is a probability": ["--interval", 90],
    "no 'fx'. It takes tensor, .* fa": ["--save_metrics", "fx"],
    "needs --regularization edge": ["--save_metrics", "boundaries"],
    "--out_fa must end in .nii": ["--out_fa", "fa.mif"],
    "must end in .pam5": ["--out_pam", "peaks.h5"],
    "both named": ["--out_fa", "md.nii.gz"],
    "also an input": ["--force", "--out_flags", "../mask.nii.gz"],
    "--out_strat must be": ["--out_strat", "beside"],
}


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    """The one line that a run prints on failing before it samples."""

    def message(files, *options):
        monkeypatch.setattr(RicianBayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))
        assert run(files, tmp_path / "out", *options) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return message


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file(files, refusal, message):
    BAD_FILES[message](files)
    assert re.match(f"ERROR: .*{message}", refusal(files))


@pytest.mark.parametrize("message", BAD_OPTIONS)
def test_a_bad_option(files, refusal, message):
    assert re.match(f"ERROR: .*{message}", refusal(files, *BAD_OPTIONS[message]))


def test_a_bad_sigma_map(files, refusal, tmp_path):
    path = tmp_path / "noise.nii"
    assert "sigma must be positive" in refusal(files, "--sigma", save(path, np.zeros(SHAPE)))
    assert "shape (2, 2, 2)" in refusal(files, "--sigma", save(path, np.ones((2, 2, 2)), np.eye(4)))


def test_a_mask_that_misses_the_signal(files, tmp_path, capsys):
    save(files[0], 0 * DATA)
    assert run(files, tmp_path / "out") == 1
    assert "No voxel of the mask has signal" in capsys.readouterr().err


def test_existing_outputs_are_kept_unless_forced(files, tmp_path, capsys):
    (tmp_path / "fa.nii.gz").write_text("mine")
    assert run(files, tmp_path) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "fa.nii.gz").read_text() == "mine"
    assert run(files, tmp_path, "--force") == 0
    assert load(tmp_path / "fa.nii.gz").shape == SHAPE


def test_a_pattern_that_the_shell_expanded(files, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([str(path) for path in (files[0], *files)])
    (line,) = capsys.readouterr().err.splitlines()
    assert "Put patterns in quotes" in line


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (OSError(28, "No space left on device"), 1, "report.html: No space left"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_late_failure_keeps_the_maps(files, tmp_path, monkeypatch, capsys, error, code, message):
    def fail(result, path):
        path.write_text("half")
        raise error

    monkeypatch.setitem(outputs.OUTPUTS, "report", outputs.OUTPUTS["report"]._replace(write=fail))
    assert run(files, tmp_path / "out") == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert load(tmp_path / "out/md.nii.gz")[MASK > 0].mean() == pytest.approx(MD, rel=0.02)
    assert not list(tmp_path.glob("out/*report*"))


def test_directions_whose_length_encodes_b(tmp_path):
    files = write_subject(tmp_path)
    assert run(files, tmp_path / "plain") == 0
    lengths = np.resize([0.8, 1], len(GTAB.bvals))
    tables(files, GTAB.bvals / lengths**2, GTAB.bvecs * lengths[:, None])
    assert run(files, tmp_path / "scaled", "--bvecs_tol", 0.21) == 0
    plain, scaled = (load(tmp_path / name / "md.nii.gz").mean() for name in ("plain", "scaled"))
    assert scaled == pytest.approx(plain, rel=0.005)  # Monte Carlo error is under 0.001


@pytest.mark.parametrize("which", range(4))
def test_a_file_that_was_never_fetched_is_not_called_damaged(which, tmp_path, refusal):
    files = write_subject(tmp_path)
    files[which].write_text("/annex/objects/MD5E-s100--0123")
    assert f"{files[which]} is only a pointer" in refusal(files)
    files[which].unlink()
    files[which].symlink_to("elsewhere")
    assert f"{files[which]} is a link to elsewhere, which is missing" in refusal(files)
