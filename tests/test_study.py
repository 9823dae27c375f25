"""One prior for several scans."""

import weakref

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from fits import assert_same_fit
from tissue import QUICK, TWO_SHELLS, fit_quietly, image, kurtosis_fit, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel, learn_prior, study

pytestmark = pytest.mark.filterwarnings("error")
GTAB = phantom.protocol("short")
MODEL = RicianBayesModel(GTAB)
SCANS = [scan(GTAB, 150, snr=12, seed=seed)[0] for seed in range(3)]


def fit_under(prior, data, **options):
    return fit_quietly(RicianBayesModel(GTAB, prior=prior, **options), data)


@pytest.fixture(scope="module")
def prior():
    return learn_prior((MODEL, data, None) for data in SCANS)


def assert_alike(a, b):
    """Monte Carlo error alone is √(2/400) = 0.07 of a posterior sd."""
    assert np.sqrt(np.mean(((a.evals - b.evals) / a.posterior.std("evals")) ** 2)) < 0.1


def test_one_scan_gives_the_prior_of_its_own_fit():
    assert learn_prior([(RicianKurtosisModel(TWO_SHELLS), *image())]) == kurtosis_fit().prior


def test_several_scans_teach_what_they_would_as_one(prior):
    as_one = learn_prior([(MODEL, np.concatenate(SCANS), None)])
    assert prior.converged and prior.n_voxels == as_one.n_voxels > 400
    assert_alike(fit_under(prior, SCANS[0]), fit_under(as_one, SCANS[0]))


def test_scans_may_differ_in_gain_and_the_prior_serves_any(prior):
    gains = [2.0**-40, 1, 2.0**9]
    assert learn_prior((MODEL, a * b, None) for a, b in zip(SCANS, gains, strict=True)) == prior
    assert_alike(fit_under(prior, SCANS[0]), fit_under(prior, 1234.5 * SCANS[0]))


def test_scans_may_differ_in_directions_coils_and_what_is_known_of_sigma():
    other = living.shells(3, (1000, 31))
    data = phantom.add_noise(living.voxels(other, 100, 0).signal, 20, 0, n_coils=4)
    model = RicianBayesModel(other, n_coils=4, sigma=np.full(100, 50.0))
    found = learn_prior([(MODEL, SCANS[0], np.arange(150) < 50), (model, data, None)])
    assert found.converged and 140 < found.n_voxels <= 150


@pytest.mark.parametrize(
    "options",
    [
        {"num_threads": 1},
        {"num_threads": 5},
        {"prior": "flat", "random_seed": 3, **QUICK},
        {"regularization": "edge", "sigma": "pooled"},
    ],
    ids=str,
)
def test_options_that_do_not_count(prior, options):
    assert learn_prior((RicianBayesModel(GTAB, **options), data, None) for data in SCANS) == prior


def test_a_given_prior_learns_nothing_from_the_subjects_tissue(prior):
    changed = np.r_[SCANS[0][:10], SCANS[1][:30] ** 0.5]
    a, b = (fit_under(prior, data, sigma=80.0) for data in (changed, SCANS[0][:10]))
    assert_same_fit(a[:10], b)


def test_it_holds_one_scan_at_a_time():
    held = []

    def load(data):
        assert not [each for each in held if each() is not None]
        model = RicianBayesModel(GTAB, sigma=np.full(len(data), 80.0))
        loaded = model, data.copy(), np.ones(len(data), bool)
        held.extend(weakref.ref(each) for each in (*loaded, model.sigma))
        return loaded

    assert learn_prior(map(load, SCANS)).n_voxels > 400


def test_a_large_study_takes_an_equal_share_of_each_scan(monkeypatch):
    monkeypatch.setattr(study, "STUDY_VOXELS", 120)
    assert learn_prior((MODEL, data, None) for data in SCANS).n_voxels == 120
    assert learn_prior((MODEL, data, None) for data in 2 * SCANS).n_voxels == 6 * 32


def test_a_scan_without_tissue_is_named():
    with pytest.warns(UserWarning, match="Scan 1 .*no tissue") as caught:
        found = learn_prior([(MODEL, SCANS[0], None), (MODEL, 0 * SCANS[1], None)])
    assert [each.filename for each in caught] == [__file__]
    assert found == learn_prior([(MODEL, SCANS[0], None)])


@pytest.mark.parametrize(
    ("scans", "error", "complaint"),
    [
        ([], ValueError, "no scan"),
        ((MODEL, SCANS[0], None), TypeError, "single scan in a list"),
        ([(MODEL, SCANS[0])], TypeError, "None for no mask"),
        ([(GTAB, SCANS[0], None)], TypeError, "a model of dipy_rician"),
        ([(MODEL, SCANS[0], None), (MODEL, SCANS[1][:, 1:], None)], ValueError, "Scan 1 .*volumes"),
        (
            [(MODEL, SCANS[0], None), (RicianBayesModel(GTAB, order=4), SCANS[1], None)],
            ValueError,
            "scan 0 has order 2 and scan 1 has order 4",
        ),
    ],
)
def test_refusals(scans, error, complaint):
    with pytest.raises(error, match=complaint):
        learn_prior(scans)


def test_a_scan_of_other_shells_is_named_and_does_not_speak_for_the_rest():
    other = RicianBayesModel(gradient_table(2 * GTAB.bvals, bvecs=GTAB.bvecs))
    with pytest.warns(UserWarning, match="shells of scan 1 "):
        prior = learn_prior(zip([MODEL, other, MODEL], SCANS, [None] * 3, strict=True))
    assert f"b up to {GTAB.bvals.max():g}" in repr(prior)
