"""Near the noise floor the posterior has long arms, which a run can miss without knowing."""

import numpy as np
import phantom
import pytest
import reference
from mixture_reference import assert_same_quantiles
from scipy import stats

from dipy_rician import RicianBayesModel, coefficient_names

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")


def isotropic(gtab, diffusivity, n, snr=15):
    clean = phantom.signal(gtab, np.tile(diffusivity * np.eye(3), (n, 1, 1)))
    return phantom.add_noise(clean, snr, 3)


def test_the_ladder_against_the_reference():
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
    # Without the ladder a voxel takes over 20,000.
    assert np.mean([fit._estimates.maps["passes"] for fit in fits]) < 10_000
    implied = np.mean([fit.posterior.std("md") ** 2 / fit.diagnostics.ess for fit in fits], axis=0)
    ratios, freedom = np.var([fit.md for fit in fits], axis=0, ddof=1) / implied, n * (seeds - 1)
    assert ratios.mean() < stats.chi2.ppf(0.9999, freedom) / freedom
