"""Fits above order 2: their maps, their ODFs, and the choice among them by DIC."""

import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.reconst.shm import sh_to_sf
from faults import rough_fit
from fits import (
    angle_between,
    crossing_signal,
    masked_fit,
    quiet_fit,
    random_axes,
    sphere_quadrature,
    tensor_function,
    white_matter,
)
from scipy import stats
from scipy.spatial.transform import Rotation
from tissue import TWO_SHELLS, scan

from dipy_rician import (
    RicianBayesModel,
    RicianKurtosisModel,
    compare_models,
    compare_orders,
    project_to_order_2,
)

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")


def crossing(n, snr=30, degrees=90):
    gtab = phantom.protocol("high_b")
    return gtab, phantom.add_noise(np.tile(crossing_signal(gtab, degrees)[1], (n, 1)), snr, 0)


@pytest.mark.parametrize("order", [4, 6, 8])
def test_adc_and_predict_are_of_the_full_order_and_the_maps_of_the_projection(order):
    gtab, data = crossing(1, snr=100)
    fit = quiet_fit(gtab, data[0], order=order, target_ess=50)
    entries = fit.coefficients
    assert len(fit.model.coefficient_names) == len(entries)
    np.testing.assert_allclose(
        fit.adc(default_sphere), tensor_function(entries, order, default_sphere.vertices)
    )
    np.testing.assert_allclose(
        fit.adc(default_sphere), sh_to_sf(fit.diffusivity_sh, default_sphere, sh_order_max=order)
    )
    decay = np.exp(-gtab.bvals * tensor_function(entries, order, gtab.bvecs))
    np.testing.assert_allclose(fit.predict(gtab), fit.S0_hat * decay)
    np.testing.assert_allclose(fit.lower_triangular(), project_to_order_2(entries), atol=1e-15)
    points, weights = sphere_quadrature(8)
    assert fit.md == pytest.approx(np.average(fit.adc(Sphere(xyz=points)), weights=weights))
    assert fit.matrix_evals.sum() == pytest.approx(np.trace(fit.matrix_form))


@pytest.mark.parametrize("order", [2, 4])
def test_rotating_the_gradients_rotates_the_fit(order):
    gtab, data = crossing(30, degrees=70)
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7])
    fit = quiet_fit(gtab, data, order=order)
    turned = quiet_fit(gradient_table(gtab.bvals, bvecs=turn.apply(gtab.bvecs)), data, order=order)
    before, after = Sphere(xyz=random_axes((40,))), Sphere(xyz=turn.apply(random_axes((40,))))
    error = np.sqrt(1 / fit.diagnostics.ess + 1 / turned.diagnostics.ess)[:, None]
    error = error * fit.posterior.std(lambda draw: draw.adc(before))
    z = (turned.adc(after) - fit.adc(before)) / error
    assert np.sqrt(np.mean(z**2)) < 1 + 4 / np.sqrt(2 * fit.coefficients.size)


@pytest.mark.parametrize(("order", "needed"), [(6, 28), (8, 45)])
def test_too_few_directions_for_the_order(order, needed):
    with pytest.raises(ValueError, match=f"needs {needed} distinct.* has 20"):
        RicianBayesModel(phantom.protocol("short", repeats=4), order=order)


def test_the_odf_is_the_radial_integral_of_the_propagator_at_order_2():
    fit = masked_fit()[3:]
    points, weights = sphere_quadrature(30)
    exact = fit.odf(Sphere(xyz=points))
    np.testing.assert_allclose(exact @ weights, 1, rtol=1e-6)
    # The series comes by another road, the Funk-Radon transform, and is cut at order 8.
    series = sh_to_sf(np.eye(45), Sphere(xyz=points), sh_order_max=8)
    np.testing.assert_allclose(fit.shm_coeff, (exact * weights) @ series.T, atol=1e-4)


def test_the_odf_follows_its_definition_at_order_4():
    gtab, data = crossing(1, degrees=70)
    fit = quiet_fit(gtab, data[0], order=4)
    turn, h = np.linspace(0, np.pi, 100, endpoint=False)[:, None], 1e-3

    def by_definition(u):
        # Round the great circle across u, the Laplacian's other term integrates to 0.
        _, a, b = np.linalg.svd(u[None])[2]
        circle = np.cos(turn) * a + np.sin(turn) * b
        below, on, above = (
            np.log(tensor_function(fit.coefficients, 4, np.cos(t) * circle + np.sin(t) * u))
            for t in (-h, 0, h)
        )
        return 1 / (4 * np.pi) + np.mean(below - 2 * on + above) / h**2 / (8 * np.pi)

    points, weights = sphere_quadrature(14)
    series = sh_to_sf(np.eye(45), Sphere(xyz=points), sh_order_max=8)
    expected = series @ (weights * [by_definition(u) for u in points])
    np.testing.assert_allclose(fit.shm_coeff, expected, atol=1e-4)
    np.testing.assert_allclose(fit.odf(Sphere(xyz=points)), fit.shm_coeff @ series, atol=1e-12)


@pytest.mark.parametrize("order", [2, 4])
def test_a_diffusivity_that_dips_below_zero_has_a_finite_odf_and_its_peak(order):
    gtab = phantom.protocol("clinical")
    axes = random_axes((3,))
    data = phantom.add_noise(phantom.signal(gtab, phantom.cylinders(axes, radial=-1e-4)), 200, 0)
    fit = quiet_fit(gtab, data, order=order, positive=False)
    assert fit.diagnostics.nonpositive.all()
    for values in (fit.odf(default_sphere), fit.shm_coeff, fit.ga, fit.peaks().peak_values):
        assert np.isfinite(values).all()
    assert (angle_between(fit.peaks().peak_dirs[:, 0], axes) < 8).all()


def deviance(fit, data, gtab):
    """From SciPy's law of y², less the terms in the data alone."""
    coils, variance = fit.plan["n_coils"].value, fit.sigma[..., None] ** 2
    density = stats.ncx2.logpdf(data**2 / variance, 2 * coils, fit.predict(gtab) ** 2 / variance)
    return -2 * np.nansum(density + np.log(2 / variance) - (coils - 1) * np.log(data**2), axis=-1)


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 4}, {"n_coils": 4}, {"n_coils": 2.5, "sigma": 50.0}, {"sampler": "augmented"}],
)
def test_dic_agrees_with_scipy(options):
    gtab, data = white_matter((12,), "multishell", n_coils=options.get("n_coils", 1))
    data[0, 10:20] = np.nan
    fit = quiet_fit(gtab, data, n_samples=200, **options)
    draws = fit.posterior.draws(lambda draw: deviance(draw, data, gtab))
    effective = draws.mean(axis=1) - deviance(fit, data, gtab)
    error = draws.std(axis=1) * np.sqrt(2 / 200)
    assert (np.abs(fit.effective_parameters - effective) < 4 * error).all()
    at_the_mean = fit.dic - 2 * fit.effective_parameters
    np.testing.assert_allclose(at_the_mean, deviance(fit, data, gtab), atol=0.05, rtol=0)
    unknowns = fit.coefficients.shape[-1] + 1 + ("sigma" not in options)
    assert fit.effective_parameters.mean() == pytest.approx(unknowns, rel=0.1)


def test_dic_prefers_order_4_at_a_crossing_and_order_2_in_one_fibre():
    gtab, crossed = crossing(100)
    data = np.stack([crossed, white_matter((100,), "high_b", snr=50)[1]])
    preferred = compare_orders(quiet_fit(gtab, data, order=order) for order in (4, 2)).preferred
    assert np.mean(preferred[0] == 4) >= 0.9
    assert np.mean(preferred[1] == 2) >= 0.8


def test_the_comparison_covers_the_voxels_that_every_fit_has():
    gtab, data = white_matter()
    low, high = masked_fit(), quiet_fit(gtab, data, order=4, target_ess=50)
    comparison, both = compare_orders([low, high]), low.md > 0
    gain = (low.dic - high.dic) * both
    np.testing.assert_array_equal(comparison.preferred, np.where(gain > 0, 4, 2) * both)
    np.testing.assert_allclose(comparison.differences[2], np.maximum(gain, 0))
    np.testing.assert_allclose(comparison.differences[4], np.maximum(-gain, 0))
    assert comparison.totals == pytest.approx({2: low.dic.sum(), 4: high.dic[both].sum()})
    assert compare_orders([low[1, 1, 1], high[1, 1, 1]]).preferred == comparison.preferred[1, 1, 1]


def test_fits_that_cannot_be_compared():
    gtab, data = white_matter((3,))
    low = masked_fit()[1, 1]
    for others, message in [
        ([], "two or more"),
        ([low], "another order"),
        ([masked_fit(order=4)], "shapes"),
        ([quiet_fit(gtab, data, order=4, n_coils=2)], "n_coils"),
        ([quiet_fit(*crossing(3), order=4)], "gradient table"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare_orders([low, *others])


def test_a_model_that_left_out_shells_loses_to_one_that_describes_them():
    data = scan(TWO_SHELLS, 100)[0]
    tensors, kurtosis = (
        rough_fit(TWO_SHELLS, data, model=kind) for kind in (RicianBayesModel, RicianKurtosisModel)
    )
    with pytest.warns(UserWarning, match="counts as infinite.*bmax"):
        assert (compare_models([tensors, kurtosis]).preferred == "kurtosis").all()
    with pytest.raises(ValueError, match="same volumes"):
        compare_models([rough_fit(TWO_SHELLS, data, bmax=1000), kurtosis])
