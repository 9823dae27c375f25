"""Near the noise floor the posterior has long arms, which a run can miss without knowing."""

import numpy as np
import phantom
import pytest
import reference
from dipy.core.gradients import gradient_table
from mixture_reference import assert_same_quantiles
from scipy import stats

from dipy_rician import RicianBayesModel, coefficient_names, learn_prior

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")


def isotropic(gtab, diffusivity, n, snr=15):
    clean = phantom.signal(gtab, np.tile(diffusivity * np.eye(3), (n, 1, 1)))
    return phantom.add_noise(clean, snr, 3)


def test_the_proposal_at_the_floor_against_the_reference():
    gtab = reference.small_table((3000,), 24, 4)
    data = isotropic(gtab, 0.85e-3, 3)
    data[1, 7] = np.nan
    expected = reference.Posterior(gtab, data, coefficient_names(2)).sample(steps=3000)
    fit = RicianBayesModel(gtab, target_ess=3000, n_samples=6000).fit(data)
    assert_same_quantiles(reference.draws_of(fit), expected)


@pytest.mark.parametrize("prior", ["weak", "learned"])
def test_seeds_differ_as_much_as_the_ess_implies(prior):
    gtab, n, seeds = phantom.protocol("high_b"), 150, 4
    data = isotropic(gtab, 0.8e-3, n)
    options = {"prior": prior, "n_samples": 500}  # a rare far draw counts much in the sd
    fits = [RicianBayesModel(gtab, random_seed=s, **options).fit(data) for s in range(seeds)]
    assert np.mean([fit.diagnostics.converged for fit in fits]) > 0.95
    # Without its own proposal a voxel takes over 20,000.
    assert np.mean([fit._estimates.maps["passes"] for fit in fits]) < 10_000
    implied = np.mean([fit.posterior.std("md") ** 2 / fit.diagnostics.ess for fit in fits], axis=0)
    ratios, freedom = np.var([fit.md for fit in fits], axis=0, ddof=1) / implied, n * (seeds - 1)
    assert ratios.mean() < stats.chi2.ppf(0.9999, freedom) / freedom


@pytest.mark.parametrize(("kept", "excluded"), [(1000, 6000), (3000, 300)])
def test_an_excluded_shell_costs_no_proposals(kept, excluded):
    gtab = reference.small_table((kept, excluded), 30, 3)
    data, dropped = isotropic(gtab, 3 / kept, 200), gtab.bvals == excluded
    fewer = gradient_table(gtab.bvals[~dropped], bvecs=gtab.bvecs[~dropped])
    a = RicianBayesModel(gtab).fit(data, exclude=dropped)._estimates.maps["passes"]
    b = RicianBayesModel(fewer).fit(data[:, ~dropped])._estimates.maps["passes"]
    assert abs(np.log(a / b).mean()) <= 4 * stats.sem(np.log(a / b))


def test_a_b0_that_is_stored_as_15_finds_the_same_plateau():
    exact = reference.small_table((3000,), 30, 3)
    bvecs = np.where(exact.b0s_mask[:, None], [1, 0, 0], exact.bvecs)
    nominal = gradient_table(np.maximum(exact.bvals, 15), bvecs=bvecs)
    data = isotropic(exact, 1.2e-3, 48, 20)
    prior = learn_prior([(RicianBayesModel(exact), data[0], None)])
    a, b = (RicianBayesModel(gtab, prior=prior).fit(data) for gtab in (exact, nominal))
    shifts = (b.md - a.md) / a.posterior.std("md")
    assert abs(shifts.mean()) < 4 * np.sqrt(2 / 400 / len(data))
    assert b.diagnostics.noise_limited.all()
