"""Draws, and the summaries that are made of them."""

import operator

import numpy as np
import pytest
from dipy.data import default_sphere
from fits import SHAPE, angle_between, masked_fit, quiet_fit, random_axes, white_matter
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import posterior as posterior_module
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.moments import moments_of
from dipy_rician.results.summaries import central_interval, quantiles
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.signals.tensor_draws import QUICK_NAMES

pytestmark = pytest.mark.filterwarnings("error")


def value(fit, name):
    return fit.lower_triangular() if name == "lower_triangular" else getattr(fit, name)


@pytest.mark.parametrize("order", [2, 4])
def test_draws_are_the_maps_of_the_samples(order):
    fit = masked_fit(order=order)
    for name in TENSORS.draw_names:
        draws = fit.posterior.draws(name)
        assert draws.shape == (*SHAPE, 100, *value(fit, name).shape[3:])
        for i in (0, 37, -1):
            expected = value(fit.posterior.sample(i), name)
            np.testing.assert_allclose(draws[:, :, :, i], expected, atol=1e-10 * expected.max())


@pytest.mark.parametrize("name", ["S0_hat", "sigma", "coefficients"])
def test_the_draws_scatter_about_the_fit(name):
    fit = masked_fit()[3:]
    error = fit.posterior.std(name) / np.sqrt(fit.posterior.n_samples)
    z = (fit.posterior.mean(name) - getattr(fit, name)) / error
    assert np.sqrt(np.mean(z**2)) < 1 + 4 / np.sqrt(2 * z.size)


@pytest.mark.parametrize("name", ["fa", "quadratic_form", lambda fit: fit.odf(default_sphere)])
def test_summaries_are_those_of_the_draws(name):
    posterior = masked_fit()[:2].posterior
    draws = np.moveaxis(posterior.draws(name), 3, 0)
    np.testing.assert_allclose(posterior.mean(name), draws.mean(axis=0))
    np.testing.assert_allclose(posterior.std(name), draws.std(axis=0, ddof=1))
    low, high = posterior.interval(name, prob=0.5)
    assert ((draws < low).sum(axis=0)[1] <= 25).all() and ((draws <= low).sum(axis=0) >= 25).all()
    assert ((draws > high).sum(axis=0)[1] <= 25).all() and ((draws >= high).sum(axis=0) >= 25).all()


def test_summaries_do_not_depend_on_the_chunks(monkeypatch):
    posterior = masked_fit().posterior
    expected = posterior.std("evals"), posterior.cone()
    monkeypatch.setattr(posterior_module, "CHUNK_DRAWS", 1)
    np.testing.assert_allclose(posterior.std("evals"), expected[0])
    np.testing.assert_allclose(posterior.cone(), expected[1])


def test_a_function_that_returns_no_map():
    posterior = masked_fit().posterior
    expected = posterior.draws("md").sum(axis=(0, 1, 2))
    np.testing.assert_allclose(posterior.draws(lambda fit: fit.md.sum()), expected)
    assert posterior.std(lambda fit: fit.md.sum()) == pytest.approx(expected.std(ddof=1))


def test_a_function_can_give_a_probability():
    posterior, middle = masked_fit().posterior, 0.8
    expected = (posterior.draws("fa") > middle).mean(axis=-1)
    np.testing.assert_allclose(posterior.mean(lambda fit: fit.fa > middle), expected, atol=1e-12)
    # The quartiles of a yes or no are 1 once it holds in over 3/4 and 1/4 of the draws, else 0.
    low, high = posterior.interval(lambda fit: fit.fa > middle, prob=0.5)
    for bound, share in ((low, 0.75), (high, 0.25)):
        clear = np.abs(expected - share) > 0.015  # nearer, the bound lies between two draws
        np.testing.assert_array_equal(bound[clear], expected[clear] > share)
    assert (low < high).any() and (low == 1).any()


def test_an_interval_of_few_draws_holds_its_probability():
    draws = np.random.default_rng(0).random((20_000, 30))
    low, high = central_interval(draws, 0.9, 1)
    assert np.mean(high - low) == pytest.approx(0.9, abs=4 * np.std(high - low) / np.sqrt(20_000))


@pytest.mark.parametrize("n", [1, 2, 9, 100])
def test_quantiles_are_numpys(n):
    values, probs = np.random.default_rng(n).random((4, n, 3)), [0.001, 0.05, 0.5, 0.9, 0.999]
    values[1, 0, 1] = np.nan
    expected = np.quantile(np.exp(values), probs, 1, method="weibull")
    np.testing.assert_allclose(quantiles(values, probs, 1, np.exp), expected, rtol=1e-14)


def test_summaries_of_eigenvectors_are_blind_to_their_sign():
    fit = masked_fit()[3:]
    # The main direction is known to about 1°, or 0.02.
    np.testing.assert_allclose(fit.posterior.mean("directions"), fit.directions, atol=0.02)
    assert fit.posterior.std("evecs")[..., 0].max() < 0.05


@pytest.mark.parametrize("prob", [0.5, 0.9])
def test_the_cone_holds_the_true_direction(prob):
    fit = quiet_fit(*white_matter((600,), snr=12), target_ess=100)
    held = angle_between(fit.evecs[..., 0], random_axes((600,))) < fit.posterior.cone(prob)
    assert held.mean() == pytest.approx(prob, abs=4 * np.sqrt(prob * (1 - prob) / 600))


def test_the_cone_is_a_quantile_of_the_angles():
    fit = masked_fit()[3:]
    angles = angle_between(fit.posterior.draws("directions")[..., 0, :], fit.directions)
    cone = fit.posterior.cone(0.8)[..., None]
    assert ((angles < cone - 1e-6).sum(axis=-1) <= 80).all()
    assert ((angles < cone + 1e-6).sum(axis=-1) >= 80).all()


@pytest.mark.parametrize("order", [2, 4])
def test_without_draws_the_moments_are_kept(order):
    kept, bare = masked_fit(order=order), masked_fit(order=order, n_samples=0)
    assert bare._estimates.draws.size == 0
    np.testing.assert_array_equal(bare.coefficients, kept.coefficients)
    for name in TENSORS.moment_names:
        for summary in ("mean", "std"):
            a, b = (getattr(fit[2].posterior, summary)(name) for fit in (bare, kept))
            np.testing.assert_allclose(a, b, rtol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(1, 40), st.sampled_from([1e-9, 1e-3, 1e3]), st.integers(0))
def test_the_kernels_moments_are_those_of_the_draws(n_voxels, n_draws, scale, seed):
    """About half of these tensors have a negative eigenvalue."""
    draws = np.random.default_rng(seed).normal(1, 1, (n_voxels, n_draws, 8)).astype(np.float32)
    draws[..., 1] += 4
    draws[..., 1:-1] *= scale
    found = moments_of(TENSORS, Estimates(np.ones((n_voxels, 8)), draws, {}, {}))
    maps = TENSORS.maps(draws.astype(float))
    for name, moments in found.items():
        values = getattr(maps, name)
        expected = np.stack([values.mean(axis=1), values.std(axis=1, ddof=n_draws > 1)], axis=1)
        np.testing.assert_allclose(moments, expected, atol=1e-7 * abs(values).max(), err_msg=name)


def test_the_quick_maps_of_the_draws_are_those_of_their_fits():
    posterior = masked_fit()[2].posterior
    for name in QUICK_NAMES:
        expected = posterior.draws(operator.attrgetter(name))
        np.testing.assert_allclose(posterior.draws(name), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda posterior: posterior.draws("fa"),
        lambda posterior: posterior.interval("fa"),
        lambda posterior: posterior.sample(0),
        lambda posterior: posterior.cone(),
        lambda posterior: posterior.std("shm_coeff"),
        lambda posterior: posterior.mean(lambda fit: fit.fa),
    ],
)
def test_without_draws_the_rest_names_the_remedy(ask):
    for fit in (masked_fit(n_samples=0), masked_fit().posterior.sample(0)):
        with pytest.raises(ValueError, match="n_samples above 0"):
            ask(fit.posterior)


def test_a_single_kept_draw():
    posterior = masked_fit(n_samples=1).posterior
    assert not posterior.std("fa").any() and not posterior.std(lambda fit: fit.fa).any()
    np.testing.assert_allclose(posterior.interval("fa")[0], posterior.sample(0).fa)


def test_bad_requests():
    posterior = masked_fit().posterior
    with pytest.raises(ValueError, match=r"no draws of 'odf'.*lambda"):
        posterior.draws("odf")
    with pytest.raises(IndexError, match="keeps 100"):
        posterior.sample(100)
    for prob in (0, 1, 90, np.nan):
        with pytest.raises(ValueError, match="between 0 and 1"):
            posterior.interval("fa", prob)
        with pytest.raises(ValueError, match="between 0 and 1"):
            posterior.cone(prob)
