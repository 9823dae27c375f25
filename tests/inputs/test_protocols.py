"""Gradient tables as people have them give the clean result, or a message with the cause."""

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from fits import assert_same_fit, quiet_fit, random_axes, white_matter

from dipy_rician import RicianBayesModel, RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error", "ignore:b0_threshold")
GTAB, DATA = white_matter((4,))
MD = 2.3e-3 / 3


def edited(volume, b, direction, **options):
    bvals, bvecs = GTAB.bvals.copy(), GTAB.bvecs.copy()
    bvals[volume], bvecs[volume] = b, direction
    return gradient_table(bvals, bvecs=bvecs, **options)


def with_bvals(bvals):
    gtab = GradientTable(GTAB.gradients)
    gtab.bvals, gtab.bvecs = bvals, GTAB.bvecs
    return gtab


def with_b0(directions, n_b0=3):
    bvals = np.r_[np.zeros(n_b0), np.full(len(directions), 1000)]
    return gradient_table(bvals, bvecs=np.r_[np.zeros((n_b0, 3)), directions])


def assert_unbiased(gtab, slowing=1.0):
    """MD of white matter, within Monte Carlo error and the 2% that the model is held to."""
    tensors = phantom.cylinders(random_axes((60,))) / slowing
    fit = quiet_fit(gtab, phantom.add_noise(phantom.signal(gtab, tensors), 30, 0), target_ess=100)
    md = fit.md * slowing
    assert abs(md.mean() - MD) < 0.02 * MD + 4 * md.std() / np.sqrt(60)
    assert md.std() < 0.15 * MD


@pytest.mark.parametrize("b", [0, 0.001, 5])
@pytest.mark.parametrize("direction", [[0, 0, 0], [np.nan] * 3, [0.6, 0, 0.8]])
def test_ways_to_store_b0(b, direction):
    assert_same_fit(quiet_fit(edited(0, b, direction), DATA), quiet_fit(GTAB, DATA))


@pytest.mark.parametrize(
    ("ours", "dipys"),
    [(RicianBayesModel, TensorModel), (RicianKurtosisModel, DiffusionKurtosisModel)],
)
@pytest.mark.parametrize("lengths", [(0.92, 1.08), (0.5**0.5, 1), (1, 2**0.5)])
def test_the_length_of_a_direction_scales_b_as_in_dipy(ours, dipys, lengths):
    plain = living.shells(2, (1000, 30), (1400, 30))
    bvecs = plain.bvecs * np.r_[1, 1, np.repeat(lengths, 30)][:, None]
    gtab = gradient_table(plain.bvals, bvecs=bvecs, atol=1)
    tensor = phantom.cylinders(random_axes(()))
    clean = phantom.S0 * np.exp(-gtab.bvals * np.vecdot(bvecs @ tensor, bvecs))
    fit = ours(gtab, sigma=0.1, prior="weak", positive=False).fit(clean)
    assert dipys(gtab).fit(clean).md == pytest.approx(MD, rel=1e-3)
    assert fit.md == pytest.approx(MD, rel=2e-3)
    np.testing.assert_allclose(fit.predict(gtab, S0=phantom.S0), clean, rtol=2e-3)


@pytest.mark.parametrize("b", [45, 55])
def test_a_lowest_b_near_the_threshold_counts_as_what_it_is(b):
    gtab = edited(np.s_[:6], b, random_axes((6,)))
    assert_unbiased(gtab)
    clean = phantom.signal(gtab, 1e-3 * np.eye(3))
    assert quiet_fit(gtab, clean).S0_hat == pytest.approx(phantom.S0, rel=1e-3)


def test_several_shells_without_b0():
    full = phantom.protocol("multishell")
    assert_unbiased(gradient_table(full.bvals[6:], bvecs=full.bvecs[6:]))


@pytest.mark.parametrize(("unit", "threshold"), [(1e6, 50), (1e-3, 50), (1e-3, 0.05), (1e-3, 0)])
def test_b_values_in_other_units(unit, threshold):
    gtab = gradient_table(GTAB.bvals * unit, bvecs=GTAB.bvecs, b0_threshold=threshold)
    fit, plain = quiet_fit(gtab, DATA), quiet_fit(GTAB, DATA)
    error = plain.posterior.std("coefficients") * np.sqrt(2 / 400)
    assert (np.abs(fit.coefficients * unit - plain.coefficients) < 5 * error).all()
    np.testing.assert_allclose(fit.predict(gtab), plain.predict(GTAB), rtol=0.03)


@pytest.mark.parametrize("b_factor", [2, 5])
def test_fixed_tissue(b_factor):
    assert_unbiased(gradient_table(GTAB.bvals * b_factor, bvecs=GTAB.bvecs), slowing=5)


@pytest.mark.parametrize("unit", [1e-2, 1e2, 1e5])
def test_b_values_in_a_unit_that_is_no_power_of_1000(unit):
    gtab = gradient_table(GTAB.bvals * unit, bvecs=GTAB.bvecs, b0_threshold=0)
    assert_unbiased(gtab, slowing=unit)


def circle(z):
    turn = np.linspace(0, np.pi, 20, endpoint=False)
    return np.c_[np.sqrt(1 - z**2) * np.c_[np.cos(turn), np.sin(turn)], np.full(20, z)]


@pytest.mark.parametrize(
    ("gtab", "message"),
    [
        (with_b0(GTAB.bvecs[1:], 0), r"64 volumes lie on one shell.*Add a b=0"),
        (gradient_table(np.linspace(990, 1010, 64), bvecs=GTAB.bvecs[1:]), "one shell"),
        (with_b0(random_axes((5,))), "needs 6 distinct.* has 5"),
        (with_b0(np.r_[random_axes((5,)), -random_axes((5,))]), "needs 6 distinct.* has 5"),
        (with_b0(np.zeros((0, 3)), 9), "needs 6 distinct.* has 0"),
        (with_b0(circle(0)), "20 distinct ones are coplanar"),
        (with_b0(circle(0.5)), "on a cone"),
        (with_b0(random_axes((6,)), 1), "7 volumes are used up.*Give sigma"),
        (edited(0, 65, 0, atol=1), r"volume 0 .*b0_threshold=65\)\.$"),
        (edited(0, 1000, 0, atol=1), "set their b-value to 0"),
        (with_bvals(np.r_[GTAB.bvals[:-1], -1000]), "b-value of volume 64"),
        (with_bvals(GTAB.bvals * 1e40), "plausible in no unit"),
        (gradient_table(GTAB.bvals, bvecs=GTAB.bvecs, btens="PTE"), "linear encoding"),
    ],
)
def test_errors_name_the_cause(gtab, message):
    with pytest.raises(ValueError, match=message):
        RicianBayesModel(gtab)


def test_the_smallest_table_fits_with_a_known_sigma():
    gtab = with_b0(GTAB.bvecs[1::11], 1)
    tensor = phantom.cylinders(random_axes(()))
    fit = quiet_fit(gtab, phantom.signal(gtab, tensor), sigma=0.1)
    np.testing.assert_allclose(fit.quadratic_form, tensor, atol=1e-6)


def test_b_values_in_place_of_a_table():
    with pytest.raises(TypeError, match="gradient_table"):
        RicianBayesModel(GTAB.bvals)
