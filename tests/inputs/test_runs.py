"""Scans that were joined from runs."""

import functools
import warnings

import living
import numpy as np
import pytest
import slab
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from faults import told
from fits import assert_same_fit

from dipy_rician import RicianBayesModel, RicianKurtosisModel, load_fit

PARTS = living.shells(3, (1000, 24)), living.shells(3, (2000, 24))
BVALS, BVECS = (np.concatenate([getattr(p, key) for p in PARTS]) for key in ("bvals", "bvecs"))
GTAB, RUNS = gradient_table(BVALS, bvecs=BVECS), np.repeat(["b", "a"], 27)
BRAIN = slab.slab(GTAB, (16, 16, 8), 0)
TISSUE = BRAIN.fluid < 0.2
GAINS = {
    "alike": np.array(1.0),
    "darker": np.array(0.96),
    "brighter": np.array(1.3),
    "echo time": np.exp(-18 / np.where(BRAIN.white > 0.5, 60, 100)),
    "bias field": np.linspace(0.85, 1.15, 16)[:, None],
}


def scan(case):
    return slab.acquired(BRAIN.signal * GAINS[case][..., None] ** (RUNS == "a"), 30, 1)


def fitted(data, known=None, **options):
    with warnings.catch_warnings(action="ignore"):
        model = RicianKurtosisModel(GTAB, target_ess=50, n_samples=50, max_sweeps=1000, **options)
        return model.fit(data, **(known or {}))


@functools.cache
def unspoilt():
    return fitted(scan("alike"))


def blamed(fit, data):
    return [each for each in fit.check(data).findings if each.kind in ("gain", "constrained")]


@pytest.mark.parametrize("case", GAINS)
def test_told_runs_give_the_maps_of_an_unspoilt_scan(case):
    fit = fitted(data := scan(case), runs=RUNS, outliers="reject")
    assert abs(np.mean((fit.mkt() - unspoilt().mkt())[TISSUE])) < 0.03
    assert np.median(fit.S0_hat / BRAIN.signal[..., 0]) == pytest.approx(1, abs=0.01)
    assert fit.outliers.mean() < 0.005 and not blamed(fit, data)


@pytest.mark.parametrize("outliers", [None, "reject"])
@pytest.mark.parametrize("case", GAINS)
def test_untold_runs_are_found_and_mended(case, outliers):
    fit = fitted(data := scan(case), outliers=outliers)
    assert abs(np.mean((fit.mkt() - unspoilt().mkt())[TISSUE])) < 0.03 and not blamed(fit, data)
    steps = [note.details for note in fit.plan.findings if note.kind == "gain"]
    own_s0 = case not in ("alike", "darker")
    assert [(s["runs"], s["own_s0"]) for s in steps] == (
        [] if case == "alike" else [([27, 27], own_s0)]
    )


def test_a_step_that_moves_no_map_is_no_finding():
    gtab = living.shells(4, (1000, 40))
    order = np.random.default_rng(0).permutation(44)
    gtab = gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])
    clean = slab.slab(gtab, (16, 16, 8), 0).signal * np.repeat([1, 0.97], 22)
    data = slab.acquired(clean, 30, 1)
    assert not blamed(RicianBayesModel(gtab, target_ess=50).fit(data), data)


def test_the_gains_uncertainty_reaches_unshrunk_maps(tmp_path):
    data, white = scan("bias field"), BRAIN.white > 0.8
    truth = DiffusionKurtosisModel(GTAB).fit(BRAIN.signal[white]).mkt()
    known = {"grad_dev": np.zeros((16, 16, 8, 9))}
    fitted(data, known, runs=RUNS).save(tmp_path / "fit.h5")
    assert_same_fit(fit := load_fit(tmp_path / "fit.h5"), fitted(data, known, runs=list(RUNS)))
    value, std = fit[white].unshrunk("mkt", data[white])
    assert np.nanstd((value - truth) / std) == pytest.approx(1, abs=4 / np.sqrt(2 * white.sum()))
    assert np.nanmedian(std / unspoilt()[white].unshrunk("mkt", scan("alike")[white])[1]) > 1.1


@pytest.mark.parametrize("n_samples", [0, 100])
def test_a_run_that_is_wholly_missing_costs_no_voxel(n_samples):
    data = scan("brighter")[:3, :3, 0]
    data[0, 0, 27:] = np.nan
    with warnings.catch_warnings(action="ignore"):
        fit = RicianBayesModel(GTAB, runs=RUNS, n_samples=n_samples).fit(data)
    alone = RicianBayesModel(PARTS[0]).fit(data[0, 0, :27])
    assert abs(fit.md[0, 0] - alone.md) < 0.3 * alone.posterior.std("md")
    if n_samples:
        assert fit.unshrunk("md", data)[1][0, 0] == pytest.approx(
            alone.unshrunk("md", data[0, 0, :27])[1], rel=0.1
        )


def test_a_fit_keeps_its_runs():
    fit = fitted(data := scan("darker")[:2], runs=RUNS)
    before = fit.unshrunk("md", data)
    fit.model.runs = None
    np.testing.assert_array_equal(fit[:].unshrunk("md", data), before)


@pytest.mark.parametrize("jitter", [0, 15])
def test_a_run_without_b0_is_refused_unless_the_model_bridges_it(jitter):
    bvals = BVALS + jitter * np.sin(np.arange(54)) * (BVALS > 0)
    gtab, runs = gradient_table(bvals, bvecs=BVECS), np.where(BVALS > 1500, "high", "low")
    with pytest.raises(ValueError, match="no b=0 volume in run high"):
        RicianKurtosisModel(gtab, runs=runs)
    data, b0_of_later = scan("alike")[0, 0], np.isin(range(54), [27, 28, 29])
    with pytest.warns(UserWarning):
        fit = RicianKurtosisModel(gtab, runs=RUNS).fit(data, exclude=b0_of_later)
    assert fit.diagnostics.unfitted.all()
    assert "runs=<54 labels>" in repr(RicianBayesModel(gtab, runs=runs))


@pytest.mark.parametrize("runs", [[27, 27], 2, np.full(54, np.nan), np.zeros((54, 2))])
def test_bad_labels_get_an_example(runs):
    with pytest.raises(ValueError, match=r"each .*volume.*np\.repeat"):
        RicianBayesModel(GTAB, runs=runs)


@pytest.mark.parametrize(
    ("n_b0", "b0_last", "factor", "outliers"),
    [
        ((3, 3), True, 0.95, None),
        ((1, 1), False, 0.96, None),
        ((1, 1), True, 1.1, None),
        ((5, 1), False, 0.96, None),
        ((5, 1), False, 1.25, "reject"),
    ],
)
def test_runs_are_named_wherever_and_however_few_their_b0(n_b0, b0_last, factor, outliers):
    parts = [living.shells(n, (b, 24)) for n, b in zip(n_b0, (1000, 2000), strict=True)]
    gtab = GradientTable(np.vstack([each.gradients[:: -1 if b0_last else 1] for each in parts]))
    lengths = [24 + n for n in n_b0]
    clean = slab.slab(gtab, (16, 16, 8), 0).signal * np.repeat([1, factor], lengths)
    data = slab.acquired(clean, 30, 1)
    details = told(gtab, data, model=RicianKurtosisModel, outliers=outliers)["gain.step"].details
    assert details["runs"] == lengths and details["factor"] == pytest.approx(factor, rel=0.01)
