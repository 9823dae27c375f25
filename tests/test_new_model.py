"""A model that is defined in one file gets all that the package's own models have."""

import importlib
import json
from pathlib import Path

import numpy as np
import phantom
import pytest
import studies
from subjects import SHAPE, load, read_record, run, save, write_tissue
from tissue import TWO_SHELLS

from dipy_rician import load_fit, load_prior
from dipy_rician.regions import region_mean
from dipy_rician.signals.registry import MODELS
from dipy_rician.viz import plot_maps
from dipy_rician.workflows.commands.cli import run_command

KURTOSIS = 0.7


@pytest.fixture(scope="module")
def toy():
    module = importlib.import_module("toy_model")
    yield module.ToyModel
    del MODELS["toy"]


def scan(shape, seed=0):
    tensors = phantom.cylinders(np.random.default_rng(seed).normal(size=(*shape, 3)))
    md = np.trace(tensors, axis1=-2, axis2=-1)[..., None] / 3
    clean = phantom.signal(TWO_SHELLS, tensors) * np.exp(
        (TWO_SHELLS.bvals * md) ** 2 * KURTOSIS / 6
    )
    return clean, phantom.add_noise(clean, 40, seed)


@pytest.mark.parametrize("prior", ["weak", "learned"])
def test_it_is_fitted_checked_drawn_and_saved(toy, prior, tmp_path):
    clean, data = scan((10, 10, 4))
    fit = toy(TWO_SHELLS, prior=prior).fit(data)
    low, high = fit.posterior.interval("ik")
    assert np.mean((low < KURTOSIS) & (high > KURTOSIS)) > 0.9 - 4 * np.sqrt(0.09 / low.size)
    mean = region_mean("ik", fit.mask, fit=fit, data=data)
    assert abs(mean.mean - KURTOSIS) < 4 * mean.std < 0.03
    assert np.abs(fit.predict(TWO_SHELLS) - clean).mean() < phantom.S0 / 40 / 2
    assert fit.check(data).level == "ok"
    assert [panel.get_title() for panel in plot_maps(fit).axes] == ["FA", "MD", "Colour FA", "IK"]

    fit.save(tmp_path / "fit.h5")
    saved = load_fit(tmp_path / "fit.h5")
    assert type(saved) is type(fit) and type(saved.model) is toy
    np.testing.assert_array_equal(saved.posterior.draws("ik"), fit.posterior.draws("ik"))


def test_its_command_writes_its_maps_and_a_report(toy, tmp_path):
    files, out = write_tissue(tmp_path), tmp_path / "out"
    save(files[0], scan(SHAPE)[1])
    flags = "--out_ik", "k.nii.gz", "--interval", 0.9, "--prior", "learned", "--save_fit"
    assert run(files, out, *flags, command=lambda argv: run_command(toy, argv)) == 0
    np.testing.assert_allclose(load(out / "k.nii.gz"), load_fit(out / "fit.h5").ik, rtol=1e-6)
    for ending in "std", "low", "high", "unshrunk", "unshrunk_std":
        assert load(out / f"k_{ending}.nii.gz").any()
    assert read_record(out)["medians"]["ik"] == pytest.approx(KURTOSIS, abs=0.05)
    assert "for toy" in repr(load_prior(out / "prior.json"))
    page = (out / "report.html").read_text("utf-8")
    for text in (
        "Isotropic kurtosis (IK)",
        "deviation of IK",
        "an isotropic kurtosis were estimated",
    ):
        assert text in page


def test_the_bids_app_gives_it_sidecars_and_tables(toy, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    assert studies.fit(studies.qsiprep(bids), out, "--model", "toy", "--atlas", "lobes") == 0
    assert studies.group(bids, out) == 0
    (path,) = out.glob("sub-01/**/*_model-toy_param-ik_desc-std_dwimap.json")
    sidecar = json.loads(path.read_text("utf-8"))
    assert sidecar["Description"] == "Isotropic kurtosis. Posterior standard deviation."
    assert sidecar["Units"] == "dimensionless"
    assert "\tik\t" in (out / "regions.tsv").read_text("utf-8")
    assert [0.3 < float(row["median_ik"]) < 1.5 for row in studies.read_tsv(out / "qc.tsv")] == [
        1,
        1,
    ]


def test_a_table_that_cannot_identify_it_is_refused(toy):
    with pytest.raises(ValueError, match=r"Toy needs 3 distinct b-values.* has 2.*Fit tensors"):
        toy(phantom.protocol("short"))


def test_the_guide_shows_its_file():
    here = Path(__file__).parent
    guide = (here.parent / "doc" / "development.md").read_text("utf-8")
    assert (here / "helpers" / "toy_model.py").read_text("utf-8") in guide
