"""Unshrunk maps are free of the prior's pull, and their errors are the size that they say."""

import functools
import tracemalloc
import warnings
from pathlib import Path

import living
import numpy as np
import phantom
import pytest
import slab
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from fits import masked_fit, white_matter
from gradients import own_table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tissue import TWO_SHELLS, fit_quietly, image, kurtosis_fit

from dipy_rician import RicianBayesModel, RicianKurtosisModel, load_fit
from dipy_rician.noise.information import Information
from dipy_rician.noise.model import chi_noise
from dipy_rician.posterior import map_of
from dipy_rician.unshrunk import maps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE_SHELL = living.shells(3, (1000, 24))
SHAPE = (16, 16, 8)


@functools.cache
def brain(kind):
    """Its table, signal and white matter, and the true fit of that."""
    gtab, peer = (
        (ONE_SHELL, TensorModel)
        if kind is RicianBayesModel
        else (TWO_SHELLS, DiffusionKurtosisModel)
    )
    found = slab.slab(gtab, SHAPE, 5)
    white = found.white > 0.8
    return gtab, found.signal, white, peer(gtab).fit(found.signal[white])


def assert_calibrated(value, std, truth):
    """The bias may be a tenth of one voxel's error, beyond 4 Monte Carlo errors."""
    known = np.isfinite(value)
    assert known.mean() > 0.95
    value, std, truth = value[known], std[known], np.broadcast_to(truth, known.shape)[known]
    scores, n = (value - truth) / std, len(value)
    assert abs(np.mean(value - truth)) < (0.1 + 4 / np.sqrt(n)) * np.sqrt(np.mean(std**2))
    assert scores.std() == pytest.approx(1, abs=0.05 + 4 / np.sqrt(2 * n))


@pytest.mark.parametrize(
    ("kind", "snr", "options"),
    [
        (RicianBayesModel, 12, {}),
        (RicianBayesModel, 12, {"prior": "learned"}),
        (RicianBayesModel, 12, {"regularization": "edge", "target_ess": 30}),
        (RicianBayesModel, 12, {"sigma": "pooled", "target_ess": 30}),
        (RicianBayesModel, 20, {"n_coils": 8, "prior": "learned"}),
        (RicianKurtosisModel, 20, {}),
        (RicianKurtosisModel, 20, {"sigma": 50}),
    ],
    ids=str,
)
def test_errors_are_unbiased_and_of_their_stated_size(kind, snr, options):
    gtab, signal, white, truth = brain(kind)
    data = slab.acquired(signal, snr, 6, n_coils=options.get("n_coils", 1))
    fit = fit_quietly(kind(gtab, **options), data)[white]
    for name in ("md", "fa", "rd", *(["mk", "mkt"] if kind is RicianKurtosisModel else [])):
        assert_calibrated(*fit.unshrunk(name, data[white]), map_of(truth, name))


def test_shrunk_maps_fail_that_test():
    gtab, signal, white, truth = brain(RicianBayesModel)
    data = slab.acquired(signal, 12, 6)
    fit = fit_quietly(RicianBayesModel(gtab, prior="learned", local_prior=False), data)[white]
    with pytest.raises(AssertionError):
        assert_calibrated(fit.fa, fit.unshrunk("fa", data[white])[1], truth.fa)


def test_with_gaps_outliers_and_deviating_gradients():
    gtab, n = ONE_SHELL, 600
    nine = np.array([0.12, 0.05, 0, -0.04, 0.08, 0.02, 0, 0.03, 0.1])
    tensors = phantom.cylinders(np.random.default_rng(0).normal(size=(n, 3)), 1.4e-3, 0.5e-3)
    signal, hit = living.dropouts(phantom.signal(own_table(gtab, nine), tensors), gtab, 0.03, 1)
    data = phantom.add_noise(signal, 40, 2)
    data[::3, 7], data[1::3, 9] = np.nan, np.inf
    model = RicianBayesModel(gtab, outliers="reject", prior="learned")
    fit = fit_quietly(model, data, exclude=hit, grad_dev=np.tile(nine, (n, 1)))
    assert_calibrated(*fit.unshrunk("md", data), 0.8e-3)
    assert_calibrated(*fit.unshrunk("ad", data), 1.4e-3)


def test_under_no_prior_and_little_noise_it_is_least_squares():
    gtab, data = white_matter((20,), snr=500)
    value, std = fit_quietly(RicianBayesModel(gtab, sigma=2), data).unshrunk("md", data)
    fit = TensorModel(gtab, fit_method="NLLS", return_S0_hat=True).fit(data)
    slopes = fit.predict(gtab)[..., None] * fit.model.design_matrix / 2
    mean = np.array([1, 0, 1, 0, 0, 1, 0]) / 3
    np.testing.assert_allclose(std, np.sqrt(np.linalg.inv(slopes.mT @ slopes) @ mean @ mean), 0.01)
    assert np.abs((value - fit.md) / std).max() < 0.4  # 4 Monte Carlo errors of the draws' mean


@pytest.mark.parametrize("n_coils", [1, 3.5, 64])
@pytest.mark.parametrize("snr", [0.5, 3, 30])
def test_the_information_is_that_of_scipys_law(n_coils, snr):
    squares = np.linspace(*stats.ncx2.ppf([1e-9, 1 - 1e-9], 2 * n_coils, snr**2), 20_000)
    up, down = (
        stats.ncx2.logpdf(squares, 2 * n_coils, snr**2 * np.exp(2 * h)) for h in (1e-4, -1e-4)
    )
    expected = np.average(((up - down) / 2e-4) ** 2, weights=np.exp(up))
    found = snr**2 * Information(np.log([snr]), chi_noise(n_coils)).efficiency
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("name", "function"), [("fa", lambda f: f.fa), ("mk", lambda f: f.mk())])
def test_a_function_gives_what_the_name_does(name, function):
    fit, data = kurtosis_fit(), image()[0]
    (value, std), (own, own_std) = (fit.unshrunk(each, data) for each in (name, function))
    np.testing.assert_allclose(own, value, atol=0.02)  # as far as DIPY approximates MK
    np.testing.assert_allclose(own_std, std, rtol=0.1)


def test_every_scalar_map_has_one_with_zeros_outside_and_nan_where_unfitted():
    fit, data = kurtosis_fit(), image()[0]
    for name in ("md", "ga", "mode", "S0_hat", "sigma", "ak", "rk", "rtk", "kfa", "linearity"):
        value, std = fit.unshrunk(name, data)
        assert not value[0].any() and not std[0].any() and np.isnan(value[2, 2, 2])
        assert np.mean(std[fit.mask] > 0) > 0.7


@pytest.mark.parametrize("kind", [RicianBayesModel, RicianKurtosisModel])
def test_fluid_under_the_floor_is_nan(kind):
    gtab = TWO_SHELLS if kind is RicianKurtosisModel else phantom.protocol("high_b")
    tensors = np.repeat([3e-3, 0.6e-3], 40)[:, None, None] * np.eye(3)
    data = phantom.add_noise(phantom.signal(gtab, tensors), 40, 0)
    for each in fit_quietly(kind(gtab), data).unshrunk("md", data):
        assert np.isnan(each[:40]).mean() > 0.9 and np.isfinite(each[40:]).all()


def test_a_loaded_fit_a_slice_and_other_chunks_give_the_same(tmp_path, monkeypatch):
    fit, data = kurtosis_fit(), image()[0]
    expected = np.array(fit.unshrunk("mk", data))
    fit.save(tmp_path / "fit.h5")
    np.testing.assert_array_equal(load_fit(tmp_path / "fit.h5").unshrunk("mk", data), expected)
    np.testing.assert_allclose(fit[1, 2].unshrunk("mk", data[1, 2]), expected[:, 1, 2])
    monkeypatch.setattr(maps, "CHUNK_DRAWS", 300)
    np.testing.assert_allclose(fit.unshrunk("mk", data.astype(np.float32)), expected, rtol=1e-4)


@pytest.mark.parametrize("saved_by_this_version", [True, False])
def test_copied_volumes_count_once(saved_by_this_version):
    gtab, data = white_matter((40,))
    data[:, 9] = data[:, 8]
    with pytest.warns(UserWarning, match="copied"):
        fit = RicianBayesModel(gtab).fit(data)
    if not saved_by_this_version:  # Such a file lists all volumes, and does not name the copies.
        fit._estimates.facts["copies_unknown"] = True
        fit.plan.decisions["volumes"] = fit.plan["volumes"]._replace(value=list(range(65)))
        fit = fit[:]
    gap = np.where(np.arange(65) == 9, np.nan, data)
    np.testing.assert_allclose(
        fit.unshrunk("fa", data), RicianBayesModel(gtab).fit(gap).unshrunk("fa", gap), rtol=1e-5
    )


def test_memory_does_not_grow_with_the_draws_of_all_voxels(monkeypatch):
    gtab, data = white_matter((3000,), "short")
    fit = fit_quietly(RicianBayesModel(gtab, target_ess=50), data)
    fit[0].unshrunk("fa", data[0])  # the tables
    monkeypatch.setattr(maps, "CHUNK_DRAWS", 2000)
    tracemalloc.start()
    fit.unshrunk("fa", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < fit._estimates.draws.nbytes / 2


def one_voxel_changed(data):
    data[3, 1, 1, 5] *= 0.5
    return data


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data * 1.05,
        lambda data: data[::-1],
        lambda data: data[..., ::-1],
        lambda data: phantom.add_noise(data, 50, 0),
        one_voxel_changed,
    ],
)
def test_other_data_are_an_error(change):
    with pytest.raises(ValueError, match="not the data that were fitted"):
        masked_fit().unshrunk("fa", change(white_matter()[1]))


def test_other_data_are_an_error_for_a_file_of_the_first_format():
    fit = load_fit(Path(__file__).parents[1] / "results" / "data" / "format_1_order_4.h5")
    with pytest.raises(ValueError, match="not the data that were fitted"):
        fit.unshrunk("fa", fit.predict(fit.model.gtab))


def test_what_cannot_be_done_is_named():
    data = white_matter()[1]
    with pytest.raises(ValueError, match="n_samples above 0"):
        masked_fit(n_samples=0).unshrunk("fa", data)
    with pytest.raises(ValueError, match="no draws of 'mk'"):
        masked_fit().unshrunk("mk", data)
    with pytest.raises(ValueError, match="must return a map"):
        masked_fit().unshrunk(lambda fit: fit.fa.mean(), data)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([RicianBayesModel, RicianKurtosisModel]),
    st.sampled_from([0.3, 3, 30, 3e3, 1e9]),
    st.sampled_from([1e-12, 1, 1e9]),
    st.sampled_from(
        [{}, {"prior": "flat"}, {"n_coils": 32}, {"positive": False}, {"n_samples": 1}]
    ),
    st.sampled_from([None, 1e-9, 1, 1e6]),
)
def test_own_data_are_never_refused_and_give_numbers_or_nan(kind, snr, gain, options, sigma):
    data = gain * living.noisy(living.voxels(TWO_SHELLS, 12, 0).signal, snr, 1)
    data[0, 5], data[1, 6], data[2, :9] = np.nan, -gain, 0
    sigma = sigma and sigma * gain * phantom.S0 / snr
    model = kind(TWO_SHELLS, sigma=sigma, target_ess=20, max_sweeps=300, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = model.fit(data)
    value, std = fit.unshrunk("fa", data)
    assert np.array_equal(np.isfinite(value), std >= 0) and not np.isinf(std).any()
