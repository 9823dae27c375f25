"""Maps that the prior decides."""

import living
import pytest
from faults import by_kind, rough_fit, uniform
from tissue import TWO_SHELLS, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel

DRAWS = pytest.mark.parametrize("n_samples", [50, 0])


def fit(gtab, data, model=RicianKurtosisModel, n_samples=50, **options):
    return rough_fit(gtab, data, model=model, n_samples=n_samples, target_ess=50, **options)


@pytest.fixture(scope="module")
def adult():
    return fit(TWO_SHELLS, scan(TWO_SHELLS, 600)[0]).prior


@DRAWS
@pytest.mark.parametrize(
    "shells", [((60, 6), (1000, 30)), ((900, 30), (1100, 30)), ((1000, 30), (1150, 30))], ids=str
)
def test_the_prior_decides_where_the_table_says_little(shells, n_samples):
    gtab = living.shells(4, *shells)
    data = uniform(gtab, 0.8e-3, 0.3, 30)
    found = by_kind(fit(gtab, data, n_samples=n_samples), data)
    assert "The prior decides MK" in found["prior"].message


@DRAWS
@pytest.mark.parametrize("snr", [12, 40])
def test_a_prior_that_suits_the_scan_is_not_named(adult, snr, n_samples):
    data = scan(TWO_SHELLS, 400, snr, seed=5)[0]
    for prior in adult, "learned":
        assert "prior" not in by_kind(fit(TWO_SHELLS, data, prior=prior, n_samples=n_samples), data)


@DRAWS
def test_an_adults_prior_on_a_newborn_is_named_and_its_own_mends_it(adult, n_samples):
    data = uniform(TWO_SHELLS, 1.3e-3, 0.25, 20)
    wrong = fit(TWO_SHELLS, data, prior=adult, n_samples=n_samples)
    message = by_kind(wrong, data)["prior"].message
    assert wrong.mk().mean() > 0.38
    assert "given prior does not suit" in message and 'prior="learned"' in message
    right = fit(TWO_SHELLS, data, n_samples=n_samples)
    assert "prior" not in by_kind(right, data) and right.mk().mean() == pytest.approx(
        0.25, abs=0.04
    )


def test_a_prior_of_living_tensors_on_slow_tissue_is_named():
    gtab = living.shells(2, (1000, 24))
    prior = fit(gtab, scan(gtab, 600, snr=12)[0], RicianBayesModel, prior="learned").prior
    data = uniform(gtab, 0.15e-3, 0, 8)
    message = by_kind(fit(gtab, data, RicianBayesModel, prior=prior), data)["prior"].message
    assert "does not suit this scan: MD is" in message


@pytest.mark.parametrize(("low", "high", "snr"), [(900, 1100, 30), (700, 1000, 25)])
def test_close_shells_are_named_where_kurtosis_is_high_too(low, high, snr):
    gtab = living.shells(4, (low, 30), (high, 30))
    data = uniform(gtab, 0.9e-3, 1.4, snr)
    data[0] = uniform(gtab, 0.9e-3, 0.5, snr)[0]
    found = fit(gtab, data)
    assert found.mk()[0].mean() > 0.7
    assert "The prior decides MK" in by_kind(found, data)["prior"].message


@pytest.mark.parametrize("prior", ["learned", "weak"])
@pytest.mark.parametrize("md", [0.07e-3, 0.1e-3])
def test_the_prior_decides_the_kurtosis_of_a_slow_liquid(md, prior):
    gtab = living.shells(4, (1000, 30), (2000, 30))
    data = uniform(gtab, md, 0, 40)
    found = by_kind(fit(gtab, data, prior=prior), data)
    assert found["prior"].level == "unreliable" and "unshrunk" not in found["prior"].message
