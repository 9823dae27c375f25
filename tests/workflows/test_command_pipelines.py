"""--noise, --runs, --bmin and --bmax."""

import living
import numpy as np
import pytest
import slab
from dipy.core.gradients import GradientTable, gradient_table
from subjects import TWO_SHELLS, load, read_record, run, save, write_subject, write_tissue

from dipy_rician import RicianBayesModel, load_fit
from dipy_rician.workflows import ReconstRicianFlow, main, main_dki

PARTS = living.shells(3, (2000, 20)), living.shells(3, (1000, 20))
BVALS, BVECS = (np.concatenate([getattr(p, key) for p in PARTS]) for key in ("bvals", "bvecs"))
SIGNAL = slab.slab(gradient_table(BVALS, bvecs=BVECS), (14, 14, 6), 5).signal


def write_slab(folder, data):
    files = write_subject(folder)
    save(files[0], data.astype(np.float32))
    np.savetxt(files[1], BVALS[None], "%g")
    np.savetxt(files[2], BVECS.T)
    return [*files[:3], "none"]


@pytest.mark.parametrize(("pipeline", "kind"), [("denoised", "denoised"), ("real", "gaussian")])
def test_the_choice_of_noise_is_said_once_and_recorded(tmp_path, capsys, pipeline, kind):
    files = write_slab(tmp_path, slab.acquired(SIGNAL, 12, 1, pipeline))
    assert run(files, tmp_path, "--unshrunk", command=main_dki) == 0
    assert "".join(capsys.readouterr()).lower().count(f" as {kind}") == 1
    record = read_record(tmp_path)
    assert (record["options"]["noise"], record["noise"]["kind"]) == ("auto", kind)
    assert not {each["kind"] for each in record["verdict"]["findings"]} & {"denoised", "input"}
    assert f"taken as {kind}, since" in (tmp_path / "report.html").read_text("utf-8")


def test_shells_that_were_left_out_show_the_floor_where_they_are_sound(tmp_path):
    data, high = slab.acquired(SIGNAL, 12, 1, "denoised"), BVALS > 1500
    sigma, blank = pytest.approx(1000 / 12, rel=0.15), high & (np.arange(len(BVALS)) % 2 == 0)
    for factor, expected in (1, sigma), (~blank, sigma), (1 + 2 * high, None):
        assert run(write_slab(tmp_path, data * factor), tmp_path, "--bmax", 1000, "--force") == 0
        noise = read_record(tmp_path)["noise"]
        assert noise["sigma"] == expected and noise["denoised"]


def test_the_gain_finding_names_the_runs_that_mend_it(tmp_path, capsys):
    files = write_slab(tmp_path, slab.acquired(SIGNAL * np.repeat([1, 0.9], 23), 30, 1))
    assert run(files, tmp_path / "untold", "--runs", 46, command=main_dki) == 0
    assert "--runs 23 23." in capsys.readouterr().err
    (tmp_path / "index.txt").write_text("1 " * 23 + "2 " * 23)
    maps = []
    for i, runs in enumerate([(23, 23), ("23,23",), (tmp_path / "index.txt",)]):
        assert run(files, tmp_path / str(i), "--runs", *runs, command=main_dki) == 0
        assert "gain" not in capsys.readouterr().err
        maps.append(load(tmp_path / str(i) / "mk.nii.gz"))
    np.testing.assert_array_equal(maps[1:], [maps[0]] * 2)
    assert read_record(tmp_path / "0")["options"]["runs"] == [23, 23]


def test_chosen_shells_fit_as_a_file_of_those_alone(tmp_path):
    files, kept = write_tissue(tmp_path), TWO_SHELLS.bvals < 1500
    quick = {"target_ess": 60, "n_samples": 30, "save_fit": True}
    ReconstRicianFlow().run(*files, out_dir=tmp_path, bmax=980, runs=[43], **quick)
    fit = load_fit(tmp_path / "fit.h5")
    alone = RicianBayesModel(
        GradientTable(fit.model.gtab.gradients[kept]), target_ess=60, n_samples=30
    )
    np.testing.assert_allclose(alone.fit(load(files[0])[..., kept], fit.mask).md, fit.md, rtol=1e-4)
    assert read_record(tmp_path)["volumes"] == np.flatnonzero(kept).tolist()


def test_volumes_keep_the_numbers_that_they_have_in_the_file(tmp_path, capsys):
    data = slab.acquired(SIGNAL * np.repeat([1, 0.8], 23), 30, 1)
    data[..., 30] *= 0.3
    files = write_slab(tmp_path, data)
    assert run(files, tmp_path, "--bmax", 1000, "--runs", 23, 23, "--outliers", "reject") == 0
    assert "in volume 30 (" in capsys.readouterr().out
    heads = (tmp_path / "outlier_table.tsv").read_text().split()[1:6]
    assert heads == [f"volume_{i}" for i in (0, 1, 2, 23, 24)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--runs", 20, 20), "add up to 40, but the image has 43"),
        (("--runs", 20, "x"), "--runs cannot be 20 x"),
        (("--runs", "dwi.bvec"), "holds 129 labels"),
        (("--runs", 23, 20), "no b=0 volume in run 2"),
        (("--bmin", 1500), "fewer than two of the b-values 0, 1000, 2000"),
        (("--bmax", 1000), "among the volumes that bmin and bmax keep"),
        (("--noise", "white"), "noise must be one of"),
    ],
)
def test_bad_values_are_refused_with_the_reason(tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    assert run(write_tissue(tmp_path), tmp_path / "out", *flags, command=main_dki) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", [main, main_dki])
def test_a_resampled_scan_without_sigma_gets_its_report(tmp_path, command):
    files = write_slab(tmp_path, slab.acquired(SIGNAL, 15, 1, "spline"))
    assert run(files, tmp_path, "--noise", "resampled", command=command) == 0
    assert read_record(tmp_path)["noise"]["narrowing"] > 1
    assert "the scatter is 0." in (tmp_path / "report.html").read_text("utf-8")
