"""ESS, R-hat, stopping, and whether the reported ESS is true."""

import arviz
import numpy as np
import phantom
import pytest
from fits import quiet_fit, white_matter
from scipy import signal, stats

from dipy_rician import ConvergenceWarning, RicianBayesModel, load_fit
from dipy_rician.diagnostics import Move
from dipy_rician.sampling.field import schedule
from dipy_rician.sampling.field.convergence import batch_mixing, is_settled, shared_correlation_time
from dipy_rician.verdict.inspection import Inspection


def autoregression(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)


@pytest.mark.parametrize("many_chains", [False, True])
@pytest.mark.parametrize(("rho", "drift"), [(0, 0), (0.6, 0), (0.95, 0), (-0.4, 0), (0.5, 1.5)])
def test_ess_and_rhat_agree_with_arviz(samplers, rho, drift, many_chains):
    draws = autoregression(rho, (640, samplers.N_LANES if many_chains else 1))
    draws = (5 + draws + np.linspace(0, drift, 640)[:, None]).astype(np.float32)
    ess, rhat = samplers.probe_mixing(draws)
    assert ess == pytest.approx(float(arviz.ess(draws.T.astype(float), method="mean")), rel=0.01)
    halves = np.concatenate(np.split(draws.T.astype(float), 2, axis=1))
    assert rhat == pytest.approx(float(arviz.rhat(halves, method="identity")), abs=1e-4)


def test_a_stuck_chain_has_no_rhat(samplers):
    assert np.isnan(samplers.probe_mixing(np.full((64, 1), 0.3, np.float32))).all()
    stuck = batch_mixing(np.full((8, 1), 3, np.float32), 10, np.array([7.2]))
    assert np.isnan(stuck).all()


@pytest.mark.parametrize("rho", [0.3, 0.8, 0.97])
def test_batch_ess_and_rhat_agree_with_arviz(rho):
    draws = autoregression(rho, (4096, 100))
    sums = draws.reshape(64, 64, 100).sum(axis=1)
    ess, rhat = batch_mixing(sums, 64, (draws**2).sum(axis=0))
    expected = np.array([float(arviz.ess(chain[None], method="mean")) for chain in draws.T])
    # Batches only as long as the autocorrelation, at 0.97, miss a little of it.
    assert np.median(ess / expected) == pytest.approx(1, abs=0.3 if rho > 0.9 else 0.12)
    assert rhat[0] == pytest.approx(
        float(arviz.rhat(draws[:, 0].reshape(2, -1), method="identity"))
    )


def test_a_faint_slow_mode_lowers_the_ess():
    draws = autoregression(0, (4096, 200)) + 0.06 * autoregression(0.997, (4096, 200), 1)
    sums, squares = draws.reshape(64, 64, 200).sum(axis=1), (draws**2).sum(axis=0)
    alone = batch_mixing(sums, 64, squares)[0]
    pooled = batch_mixing(sums, 64, squares, shared_correlation_time(sums[:, None]))[0]
    truth = 1 / np.mean(draws.mean(axis=0) ** 2)
    assert np.median(pooled) < 1.7 * truth < np.median(alone)


def test_burn_in_tells_a_ramp_from_a_level():
    level = autoregression(0.5, (200, 2))
    assert is_settled(level + 30 * np.exp(-np.arange(200) / 10)[:, None], 0)
    assert not is_settled(level + np.outer(np.arange(200) / 10, [0, 1]), 0)


@pytest.mark.parametrize(
    ("protocol", "snr", "options"),
    [
        ("short", 15, {}),
        ("high_b", 10, {}),
        ("short", 15, {"sampler": "augmented"}),
        ("multishell", 10, {"order": 4}),
        # At SNR 10 so small a field has two modes, with its fluid and without, and says so.
        ("short", 15, {"regularization": "gaussian"}),
        ("short", 10, {"regularization": "edge", "max_sweeps": 2000}),
        ("short", 10, {"sigma": "pooled"}),
    ],
    ids=str,
)
def test_two_seeds_differ_as_the_ess_implies(protocol, snr, options):
    gtab, data = white_matter((8, 6, 4), protocol, snr)
    if "regularization" in options:
        data = phantom.add_noise(phantom.signal(gtab, phantom.brain((12, 12, 2)).tensors), snr, 0)
    a, b = (quiet_fit(gtab, data, random_seed=seed, **options) for seed in (1, 2))
    if "max_sweeps" not in options:
        assert min(a.diagnostics.converged.mean(), b.diagnostics.converged.mean()) > 0.95
    smooths_s0 = options.get("regularization") == "edge"  # which the next test is for
    for name in ("md", "sigma", "S0_hat")[: 2 if smooths_s0 else 3]:
        variance = sum(fit.posterior.std(name) ** 2 / fit.diagnostics.ess for fit in (a, b))
        squares = (getattr(a, name) - getattr(b, name)) ** 2 / variance
        # The ESS is of the worst parameter, so the mean is 1 at most, with an sd of √(2/n).
        assert 0.05 < squares.mean() < 1 + 3 * np.sqrt(2 / squares.size)


def test_the_ess_of_a_smoothed_s0_allows_for_the_drift_of_the_whole_field():
    """A uniform S0 is smoothed into one number, so it takes seeds, not voxels, to see its error."""
    gtab = phantom.protocol("short")
    data = phantom.add_noise(phantom.signal(gtab, phantom.brain((12, 12, 2)).tensors), 10, 0)
    options = {"regularization": "edge", "max_sweeps": 2000}
    fits = [quiet_fit(gtab, data, random_seed=seed, **options) for seed in range(1, 11)]
    implied = np.mean([fit.posterior.std("S0_hat") ** 2 / fit.diagnostics.ess for fit in fits], 0)
    ratio = np.mean(np.var([fit.S0_hat for fit in fits], axis=0, ddof=1) / implied)
    assert 0.05 < ratio < stats.chi2.ppf(0.998, len(fits) - 1) / (len(fits) - 1)


@pytest.mark.parametrize("sampler", ["marginal", "augmented"])
@pytest.mark.parametrize("target", [100, 2000])
def test_each_voxel_runs_to_the_target(sampler, target):
    gtab, data = white_matter((12,), "short")
    found = RicianBayesModel(gtab, sampler=sampler, target_ess=target).fit(data).diagnostics
    assert found.converged.all() and (found.ess >= target).all() and (found.rhat < 1.05).all()
    assert np.median(found.ess) < 2.5 * max(target, 400)
    assert (found.acceptance > 0.4).all() and (found.acceptance < 1).all()


@pytest.mark.parametrize(
    "options", [{}, {"sampler": "augmented"}, {"regularization": "edge"}], ids=str
)
@pytest.mark.parametrize("max_sweeps", [1, 150])
def test_too_few_sweeps_give_flags_and_one_warning(options, max_sweeps):
    gtab, data = white_matter((3, 2, 2), "short")
    with pytest.warns(ConvergenceWarning, match="12 of 12 voxels.*max_sweeps") as caught:
        fit = RicianBayesModel(gtab, target_ess=2000, max_sweeps=max_sweeps, **options).fit(data)
    assert len(caught) == 1 and not fit.diagnostics.converged.any()
    assert (
        fit.posterior.draws("md").shape == (3, 2, 2, 100) and (fit.posterior.draws("md") > 0).all()
    )


def test_a_field_that_has_not_settled_has_not_converged(monkeypatch, tmp_path):
    gtab, data = white_matter((3, 2, 2), "clinical")
    model = RicianBayesModel(gtab, sigma="pooled", target_ess=30, max_sweeps=600)
    found = model.fit(data).diagnostics
    assert found.settled and found.converged.all()

    monkeypatch.setattr(schedule, "is_settled", lambda trace, negligible: False)
    with pytest.warns(ConvergenceWarning, match="12 of 12 voxels.*had not settled") as caught:
        fit = model.fit(data)
    assert len(caught) == 1 and "effective draws" not in str(caught[0].message)
    assert (fit.diagnostics.ess >= 30).all() and (fit.diagnostics.rhat < 1.05).all()
    assert Inspection(fit, data).counts["converged"] == 0
    # The first release saved such voxels as converged.
    fit._estimates.maps["converged"][:] = True
    fit.save(tmp_path / "fit.h5")
    found = load_fit(tmp_path / "fit.h5").diagnostics
    assert not found.settled and not found.converged.any()


@pytest.mark.parametrize(
    ("options", "move"),
    [
        ({}, Move.INDEPENDENCE),
        ({"sampler": "augmented"}, Move.AUGMENTED),
        ({"sigma": "pooled"}, Move.LAPLACE),
        ({"sigma": "pooled", "sampler": "augmented"}, Move.AUGMENTED),
    ],
    ids=str,
)
def test_each_voxel_tells_its_move(options, move):
    gtab, data = white_matter((2, 2))
    mask = np.array([[False, True], [True, True]])
    found = quiet_fit(gtab, data, mask, target_ess=50, **options).diagnostics
    np.testing.assert_array_equal(found.move, np.where(mask, move, Move.NONE))
    assert not found.divergences.any()


def test_paths_diverge_in_a_funnel_and_not_in_a_gaussian(change_settings):
    change_settings(independent_proposals=False)
    clear = quiet_fit(*white_matter((8,), snr=50)).diagnostics
    assert (clear.move == Move.HAMILTONIAN).all() and not clear.divergences.any()
    # Under the flat prior, a signal that is lost in the noise leaves the tensor unbounded.
    lost = quiet_fit(*white_matter((8,), "short", 2), prior="flat", max_sweeps=1000).diagnostics
    assert lost.divergences.any()
    assert (lost.divergences <= np.round((1 - lost.acceptance) * lost.sweeps)).all()


def test_progress_bar(capsys):
    gtab, data = white_matter((4, 4), "short")
    RicianBayesModel(gtab, verbose=True).fit(data)
    assert "16/16" in capsys.readouterr().err
    quiet_fit(gtab, data, verbose=True, regularization="gaussian", max_sweeps=100)
    assert "100%" in capsys.readouterr().err
    RicianBayesModel(gtab).fit(data)
    assert capsys.readouterr().err == ""


def test_chains_too_short_to_judge_claim_no_more_than_a_draw_each():
    fit = quiet_fit(*white_matter((4,)), sampler="augmented", max_sweeps=1, n_samples=1)
    assert (fit.diagnostics.ess == fit.diagnostics.sweeps / 8).all()
