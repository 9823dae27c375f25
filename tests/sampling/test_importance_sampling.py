"""The control variate, the weights' tail, and modes that proposals could miss."""

import arviz
import numpy as np
import phantom
import pytest
from fits import quiet_fit, white_matter
from repeats import CASES, TARGET, assert_as_precise_as_promised, deviations
from scipy import stats
from tissue import TWO_SHELLS

from dipy_rician import ConvergenceWarning, RicianBayesModel


@pytest.mark.parametrize("case", CASES)
def test_each_voxels_means_are_as_precise_as_the_target(case):
    diagnostics = assert_as_precise_as_promised(case)
    if case in ("clinical", "bright"):
        assert np.median(diagnostics.sweeps) < TARGET / 3


@pytest.mark.parametrize("protocol", ["clinical", "high_b"])
def test_the_kept_draws_are_nearly_all_different(protocol):
    gtab, data = white_matter((50,), protocol, 12)
    draws = quiet_fit(gtab, data).posterior.draws("md")
    assert np.mean([len(np.unique(each)) for each in draws]) > 96


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
@pytest.mark.parametrize("n", [144, 4000])
def test_pareto_k_agrees_with_arviz(samplers, shape, n):
    weights = stats.genpareto.rvs(shape, size=n, random_state=0).astype(np.float32)
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ has moved its estimate")
    assert samplers.probe_pareto(weights) == pytest.approx(
        arviz.psislw(np.log(weights))[1], abs=0.02
    )


def test_pareto_k_finds_the_shape_of_a_known_tail(samplers):
    n = 160_000
    weights = stats.genpareto.rvs(0.6, size=n, random_state=0).astype(np.float32)
    assert samplers.probe_pareto(weights) == pytest.approx(0.6, abs=4 * 1.6 / np.sqrt(3 * n**0.5))
    assert np.isnan(samplers.probe_pareto(np.ones(160, np.float32)))


def test_a_voxel_with_a_heavy_tail_has_not_converged(change_settings):
    gtab, data = white_matter((40,), "short")
    change_settings(max_pareto_k=-0.5)
    with pytest.warns(ConvergenceWarning):
        found = RicianBayesModel(gtab, target_ess=50, max_sweeps=300).fit(data).diagnostics
    assert (found.pareto_k > -0.5).any() and not found.converged[found.pareto_k > -0.5].any()
    assert np.isnan(quiet_fit(gtab, data[:2], sampler="augmented").diagnostics.pareto_k).all()


def test_every_run_finds_both_modes_of_fluid():
    """Its top shell is either lost in the noise, or just above it by a large kurtosis."""
    model, gtab, _, options = CASES["kurtosis"]
    top_shell = np.linspace(0.6, 1.2, 12)[:, None] * options["sigma"]
    clean = np.where(TWO_SHELLS.bvals < 1500, 1500 * np.exp(-2.5e-3 * gtab.bvals), top_shell)
    found, diagnostics = deviations(model, gtab, phantom.add_noise(clean, 20, 0), 30, **options)
    assert diagnostics.converged.mean() > 0.98
    assert np.abs(found[diagnostics.converged]).max() < 0.5
