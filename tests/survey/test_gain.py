"""Steps and drifts in gain."""

import numpy as np
import phantom
import pytest
import slab
from dipy.core.gradients import GradientTable
from faults import fibres, named, only_one, rough_fit, surveyed, table, told
from fits import quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
KURTOSIS = {"model": RicianKurtosisModel}
GTAB = table(2, (1000, 20), (2000, 20))
DATA = fibres(GTAB)
VOLUMES = np.arange(len(GTAB.bvals))
SHELLS = table(6, (1000, 30), (2000, 30)).gradients
# Each shell is a run with three b=0 volumes; or the b=0 volumes are spread through the scan.
RUNS = GradientTable(SHELLS[np.r_[0:3, 6:36, 3:6, 36:66]])
SPREAD = GradientTable(SHELLS[np.insert(np.arange(6, 66), np.arange(0, 61, 12), np.arange(6))])
LATER = np.arange(66) >= 33
SHAPE = (12, 12, 6)


def brain(gtab, gain, seed=0):
    return phantom.add_noise(slab.slab(gtab, SHAPE, seed).signal * gain, 30, seed + 1)


@pytest.mark.parametrize(
    ("start", "factor", "options"), [(12, 2, {}), (30, 0.88, {}), (8, 10, {}), (33, 1.3, KURTOSIS)]
)
def test_a_step_is_placed_and_divided_out(start, factor, options):
    gains = np.where(start <= VOLUMES, factor, 1)
    note = told(GTAB, DATA * gains, **options)["gain.step"]
    assert note.level == "ok" and note.details["volume"] == start
    plan = surveyed(GTAB, DATA * gains, **options).plan
    assert plan["runs"].value is None
    np.testing.assert_allclose(plan["gain"].value, gains, rtol=0.015)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(size=st.floats(0.01, 0.08), sign=st.sampled_from([-1, 1]), seed=st.integers(0, 99))
def test_a_small_step_between_runs_shows_in_their_b0_volumes(size, sign, seed):
    gains = np.exp(sign * size * LATER)
    plan = surveyed(RUNS, brain(RUNS, gains, seed), **KURTOSIS).plan
    # Each run's three b=0 volumes give its gain to 0.05%.
    np.testing.assert_allclose(plan["gain"].value, gains, rtol=0.003)


def test_dividing_mends_mk_and_the_data_are_read_alike_afterwards():
    sound, stepped = brain(RUNS, 1), brain(RUNS, 1 + 0.02 * LATER)
    options = {"n_samples": 20, **KURTOSIS}
    fit, expected = (rough_fit(RUNS, data, **options) for data in (stepped, sound))
    assert np.median(fit.mk() - expected.mk()) == pytest.approx(0, abs=0.015)
    assert np.nanmedian(
        fit.unshrunk("mk", stepped)[0] - expected.unshrunk("mk", sound)[0]
    ) == pytest.approx(0, abs=0.015)
    one_gain = rough_fit(RUNS, stepped, runs=np.zeros(66), **options)
    assert np.median(one_gain.mk() - expected.mk()) > 0.05
    found = named(one_gain.check(stepped))["gain.step"]
    assert found.level == "caution" and found.details["runs"] == [33, 33]


@pytest.mark.parametrize("cause", ["place", "opposite sides", "tissue", "signal alone"])
def test_runs_get_their_own_s0_where_no_one_factor_mends_the_step(cause):
    across = np.linspace(-1, 1, SHAPE[0])[:, None, None]
    fluid = slab.slab(RUNS, SHAPE, 0)
    change = {
        "place": 0.05 + 0.05 * across,
        "opposite sides": 0.05 * across,
        "tissue": 0.1 * (1 - fluid.white),
        "signal alone": np.array(0.5),
    }[cause]
    plan = surveyed(RUNS, brain(RUNS, 1 + change[..., None] * LATER), **KURTOSIS).plan
    assert plan["runs"][:2] == (LATER.astype(int).tolist(), "measured")
    assert [(each.cause, each.level) for each in plan.findings] == [("step", "ok")]


@pytest.mark.parametrize("bow", [0, 0.02])
def test_a_drift_is_divided_out_where_b0_spans_the_scan(bow):
    time = np.linspace(0, 1, 66)
    gains = 1 - 0.03 * time + 4 * bow * time * (1 - time)
    plan = surveyed(SPREAD, brain(SPREAD, gains), **KURTOSIS).plan
    assert [each.cause for each in plan.findings] == ["drift"]
    np.testing.assert_allclose(plan["gain"].value, gains, rtol=0.004)


def test_a_large_drift_shows_in_the_weighted_volumes_too():
    note = only_one("gain.drift", GTAB, DATA * np.linspace(1, 0.8, len(VOLUMES)))
    assert note.details["factor"] == pytest.approx(0.8, abs=0.03)


def test_leading_b0_volumes_that_darken_are_no_drift_and_nor_is_one_dark_b0():
    leading = GradientTable(SHELLS)
    settling = np.r_[np.linspace(1.01, 1, 6), np.ones(60)]
    for gtab, gains in (leading, settling), (SPREAD, np.r_[0.955, np.ones(65)]):
        assert surveyed(gtab, brain(gtab, gains), **KURTOSIS).plan["gain"].value is None


def test_a_step_and_a_corrupted_slice_do_not_hide_each_other():
    data = DATA * np.where(VOLUMES >= 12, 1.4, 1)
    data[:, :, 4, 15] *= 0.3
    found = told(GTAB, data)
    assert set(found) == {"gain.step", "dropout.slices"}
    assert found["gain.step"].details["volume"] == 12
    assert found["dropout.slices"].details["volumes_by_slice"] == [[15]]


def test_a_sound_scan_is_fitted_as_without_a_survey():
    fit, plain = (quiet_fit(GTAB, DATA, survey=on, target_ess=20) for on in (True, False))
    np.testing.assert_array_equal(fit.model_params, plain.model_params)
