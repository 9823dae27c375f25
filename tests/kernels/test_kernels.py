"""Test single kernels against plain NumPy and SciPy references, on every instruction set."""

import numpy as np
import phantom
import pytest
import reference
from dipy.core.sphere import fibonacci_sphere
from fits import quiet_fit, random_axes
from scipy import integrate, optimize, special, stats

from dipy_rician import RicianBayesModel, kernels
from dipy_rician.noise.model import chi_noise
from dipy_rician.sampling.problem import pose_problem
from dipy_rician.signals import basis

# The p-value below which a statistical check fails: the chance that it fails a correct kernel.
LEVEL = 1e-5


def problem_of(gtab, **options):
    model = RicianBayesModel(gtab, **options)
    return pose_problem(model._options, model._scheme, 1e-3)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv(kernels.VARIABLE, "neon")
    with pytest.raises(ValueError, match=kernels.available()[0]):
        RicianBayesModel(phantom.protocol("short")).fit(np.ones(22))


def test_exp_and_log(samplers):
    x = np.linspace(-30, 30, 20001, dtype=np.float32)
    np.testing.assert_allclose(
        samplers.probe_function("exp", x), np.exp(x.astype(float)), rtol=3e-7
    )
    x = np.geomspace(1e-30, 1e30, 20001, dtype=np.float32)
    expected = np.log(x.astype(float))
    np.testing.assert_allclose(samplers.probe_function("log", x), expected, rtol=3e-7, atol=1e-7)


ARGUMENTS = np.r_[np.linspace(0, 30, 30001), np.geomspace(1e-8, 1e9, 5001)].astype(np.float32)


def test_log_i0(samplers):
    x = ARGUMENTS.astype(float)
    got = samplers.probe_function("bessel", ARGUMENTS, chi_noise(1.0))
    expected = np.log(special.i0e(x))
    # The kernels compute G(x) = log I₀(x) − x. Check the error relative to both log I₀ and G.
    assert np.max(np.abs(got - expected) / np.maximum(1, expected + x)) < 1e-6
    assert np.max(np.abs(got - expected) / np.maximum(1, -expected)) < 1e-6


@pytest.mark.parametrize("coils", [1.1, 1.5, 2.0, 8.0, 32.0, 128.0])
def test_log_bessel_for_coils(samplers, coils):
    x = ARGUMENTS[coils / 100 < ARGUMENTS]
    expected = np.log(special.ive(coils - 1, x.astype(float))) + special.gammaln(coils)
    expected -= (coils - 1) * np.log(x.astype(float) / 2)
    got = samplers.probe_function("bessel", x, chi_noise(coils))
    # Two terms of the size of the coil count cancel at small x.
    np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-6 * coils)


def test_uniform_and_normal(samplers):
    assert stats.kstest(samplers.probe_random("uniform", 200_000, 1), "uniform").pvalue > LEVEL
    draws = samplers.probe_random("normal", 2**18, 2)
    assert stats.kstest(draws, "norm").pvalue > LEVEL
    pairs = draws.reshape(-1, 2, samplers.N_LANES)
    assert stats.kstest((pairs**2).sum(axis=1).ravel(), "chi2", (2,)).pvalue > LEVEL
    between_lanes = np.corrcoef(draws.reshape(-1, samplers.N_LANES).T)
    assert np.abs(np.triu(between_lanes, 1)).max() < 5 * np.sqrt(samplers.N_LANES / len(draws))


@pytest.mark.parametrize("shape", [1, 1.3, 7, 500, 1e7])
def test_gamma(samplers, shape):
    draws = samplers.probe_random("gamma", 100_000, 3, shape)
    assert stats.kstest(draws, "gamma", (np.float32(shape),)).pvalue > LEVEL


def reinforced_pmf(tau, coils):
    """Return the counts that hold nearly all of the mass, and their probabilities."""
    centre = (np.hypot(coils - 1, 2 * tau) - (coils - 1)) / 2
    half_width = 12 * np.sqrt(centre) + 20
    n = np.arange(max(0, int(centre - half_width)), int(centre + half_width))
    # Sum the log ratios of successive terms, since at τ = 10⁸ log Γ has too few digits.
    logs = np.r_[0, np.cumsum(np.log(tau**2 / (n[1:] * (n[1:] + coils - 1.0))))]
    return n, special.softmax(logs)


@pytest.mark.parametrize("coils", [1, 2.5, 32])
@pytest.mark.parametrize("tau", [0.05, 0.7, 3, 7.99, 8, 9.5, 18.3, 40, 1e3, 1e5, 1e8])
def test_reinforced_poisson_has_its_pmf(samplers, tau, coils):
    n, pmf = reinforced_pmf(float(np.float32(tau)), coils)
    draws = samplers.probe_random("counts", 200_000, 4, tau, coils)
    assert (draws == np.round(draws)).all() and n[0] <= draws.min() and draws.max() <= n[-1]
    levels = np.r_[2e-4, 2e-3, np.linspace(0.02, 0.98, 49), 0.998, 0.9998]
    cuts = np.unique(
        np.searchsorted(np.cumsum(pmf), levels).clip(1, np.flatnonzero(pmf > 5e-5)[-1])
    )
    cell = np.searchsorted(n[cuts], n, side="right")
    observed = np.bincount(cell[(draws - n[0]).astype(int)], minlength=cell.max() + 1)
    assert stats.chisquare(observed, len(draws) * np.bincount(cell, pmf)).pvalue > LEVEL
    if tau > 100:  # every integer can be drawn
        assert stats.chisquare(np.bincount((draws % 8).astype(int))).pvalue > LEVEL


def test_reinforced_poisson_at_zero(samplers):
    assert not samplers.probe_random("counts", 1000, 5, 0).any()


@pytest.mark.parametrize("excess", [0, 0.3, 1, 7, 127])
def test_rejection_envelope_lies_above_the_distribution(excess):
    """reinforced_poisson.pxd uses a logistic of scale 0.7 sd, raised by 0.6/sd."""
    for centre in np.r_[np.linspace(8, 12, 81), np.geomspace(12, 1e5, 60)]:
        other = centre + excess
        sd = np.sqrt(centre * other / (centre + other))
        n = np.arange(int(centre + 40 * sd))
        log_density = (
            np.log(2 * np.pi)
            - centre
            - other
            - special.gammaln(n + 1)
            - special.gammaln(n + 1 + excess)
        )
        log_density += (n + 0.5) * np.log(centre) + (n + 0.5 + excess) * np.log(other)
        far_edge = (np.abs(n + 0.5 - centre) + 0.5) / (0.7 * sd)
        assert (log_density <= 0.6 / sd + np.log(4) + stats.logistic.logpdf(far_edge)).all()


@pytest.mark.parametrize(
    ("order", "coils", "snr", "directions"),
    [(2, 1, 4, 18), (2, 1, 300, 18), (4, 1, 20, 18), (2, 6.5, 15, 18), (2, 1, 4, 31)],
)
def test_log_posterior_and_its_gradient(samplers, order, coils, snr, directions):
    """With 31 directions in a shell, the prior's volume term sums over a subset of them."""
    gtab = reference.small_table((1000, 2500), directions)
    clean = phantom.signal(gtab, phantom.cylinders(np.array([1.0, 2, 3])))
    data = phantom.add_noise(clean, snr, 0, coils)[None] / phantom.S0
    data[0, 7], data[0, 9] = np.nan, 0 if snr < 10 else data[0, 9]
    plain = reference.Posterior(
        gtab, data, basis.coefficient_names(order), positive=False, coils=coils, shortcut=True
    )
    problem = problem_of(gtab, order=order, n_coils=coils)

    def expected(x):
        entries = basis.sh_to_tensor(np.sqrt(4 * np.pi) * x[1:-1])
        return plain.local(np.r_[x[0], entries, x[-1]][None, None])[0, 0]

    fit = quiet_fit(gtab, data[0], order=order, n_coils=coils, n_samples=8, diffusivity_scale=1e-3)
    points = reference.draws_of(fit)[:, 0]
    points[:, 1:-1] = basis.tensor_to_sh(points[:, 1:-1]) / np.sqrt(4 * np.pi)
    points = points.astype(np.float32)
    got = [samplers.probe_posterior(problem, data.astype(np.float32), x[None]) for x in points]
    points = points.astype(float)
    assert (
        np.ptp([value - expected(x) for (value, _, _), x in zip(got, points, strict=True)]) < 5e-3
    )
    slope = optimize.approx_fprime(points[0], expected, 1e-7)
    np.testing.assert_allclose(got[0][1], slope, atol=2e-3 * np.abs(slope).max())


def test_missing_repeats_leave_the_prior_whole(samplers):
    """The volume term's 16 directions all lie in the first repeat, which is missing here."""
    once, twice = phantom.protocol("clinical"), phantom.protocol("clinical", repeats=2)
    data = phantom.add_noise(phantom.signal(once, 8e-4 * np.eye(3)), 6, 0)[None] / phantom.S0
    point = np.array([[0, 0.8, 0.1, 0, 0, 0, 0, -1.8]], np.float32)
    padded = np.c_[np.nan * data, data].astype(np.float32)
    expected = samplers.probe_posterior(problem_of(once), data.astype(np.float32), point)
    got = samplers.probe_posterior(problem_of(twice), padded, point)
    assert got[0] == pytest.approx(expected[0], abs=1e-3)
    np.testing.assert_allclose(got[1], expected[1], atol=1e-2)


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("ratio", [0.5, 1.5, 4, 30])
def test_information_is_near_fishers(samplers, ratio, coils):
    def log_density(y, x):
        return reference.log_density_of_data(y, np.exp(x[0]), np.exp(x[1]), coils)

    x, step = np.log([ratio, 1.0]), 1e-5 * np.eye(2)
    y = np.linspace(1e-6, ratio + 15, 20001)
    density = np.exp(log_density(y, x)) * y ** (2 * coils - 1)
    scores = np.array([log_density(y, x + h) - log_density(y, x - h) for h in step]) / 2e-5
    exact = integrate.simpson(scores[:, None] * scores * density, x=y)
    gtab = reference.small_table()
    point = np.array([[x[0], *np.zeros(7)]], np.float32)
    packed = samplers.probe_posterior(
        problem_of(gtab, n_coils=coils), np.ones((1, 16), np.float32), point
    )[2]
    np.testing.assert_allclose(packed[[0, 28, 35]] / 16, exact[[0, 0, 1], [0, 1, 1]], rtol=0.2)


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_positivity_finds_the_minimum_over_the_sphere(samplers, order):
    """Lift random functions to just above and just below zero at their true minimum."""
    rng = np.random.default_rng(order)
    grid = fibonacci_sphere(n_points=4000)
    shapes = rng.normal(size=(24, basis.n_coefficients(order))) * (basis.degrees(order) > 0)

    def minimum(sh):
        def value(u):
            return basis.harmonics(order, [u / np.linalg.norm(u)])[0] @ sh

        starts = grid[np.argsort(basis.harmonics(order, grid) @ sh)[:6]]
        return min(optimize.minimize(value, u).fun for u in starts) * np.sqrt(4 * np.pi)

    depths = np.array([minimum(sh) for sh in shapes])
    problem = problem_of(phantom.protocol("high_b"), order=order)
    for lift in (0.5, 0.9999, 1.0002, 2):
        points = np.c_[np.zeros(24), -lift * depths, shapes[:, 1:], np.zeros(24)].astype(np.float32)
        positive = samplers.assess(problem, np.ones((24, 64), np.float32), points).positive
        assert (positive == (lift > 1)).all()


@pytest.mark.parametrize("order", [4, 6, 8])
def test_positivity_finds_the_narrowest_dip_wherever_it_lies(samplers, order):
    """c − P(u · axis), for a Legendre polynomial P, is nearly as curved as the search allows."""
    n = 2000
    dips = basis.harmonics(order, random_axes((n,))) * (basis.degrees(order) == order)
    dips *= -np.sqrt(4 * np.pi) / (2 * order + 1)
    problem = problem_of(phantom.protocol("high_b"), order=order)
    for lift in (0.8, 0.95, 0.99, 0.9999, 1.0002):
        points = np.c_[np.zeros(n), np.full(n, lift), dips[:, 1:], np.zeros(n)].astype(np.float32)
        positive = samplers.assess(problem, np.ones((n, 64), np.float32), points).positive
        assert (positive == (lift > 1)).all()


@pytest.mark.parametrize("sampler", ["marginal", "augmented"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 4, "positive": "filter"},
        {"sigma": "pooled", "n_coils": 2},
        {"regularization": "edge"},
        {"regularization": "gaussian", "block_radius": 2, "order": 4},
    ],
    ids=str,
)
def test_every_build_fits(samplers, sampler, options):
    gtab = phantom.protocol("multishell")
    tensors = np.broadcast_to(phantom.cylinders(np.array([1.0, 1, 0])), (3, 3, 2, 3, 3))
    data = phantom.add_noise(phantom.signal(gtab, tensors), 40, 6, options.get("n_coils", 1))
    fit = quiet_fit(gtab, data, sampler=sampler, target_ess=50, max_sweeps=300, **options)
    # One voxel's MD has a standard error of about 1.3%.
    assert fit.md.mean() == pytest.approx(2.3e-3 / 3, rel=0.02)
    assert fit.sigma.mean() == pytest.approx(25, rel=0.08)
