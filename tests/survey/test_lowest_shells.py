"""Perfusion, and b=0 volumes that are too dark."""

import living
import numpy as np
import phantom
import pytest
from faults import named, only_one, rough_fit, surveyed, told, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from tissue import scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel

KIDNEY = ((70, 6), (120, 6), (200, 12), (600, 20))
WATER = living.shells(4, (100, 10), (700, 10), (1400, 16), (2000, 20))


def perfused(gtab, md, blood):
    clean = (1 - blood) * np.exp(-md * gtab.bvals) + blood * np.exp(-0.04 * gtab.bvals)
    return phantom.add_noise(np.tile(phantom.S0 * clean, (8, 8, 4, 1)), 40, 1)


@pytest.mark.parametrize(
    ("shells", "md", "blood"),
    [
        (KIDNEY, 1.9e-3, 0.2),
        (KIDNEY, 1.9e-3, 0.1),
        (((200, 12), (800, 12)), 1.9e-3, 0.2),
        (((100, 12), (500, 12), (1000, 12)), 0.9e-3, 0.1),
        (((100, 12), (600, 12)), 1.5e-3, 0.1),
        (((50, 6), (400, 12), (800, 12)), 1.1e-3, 0.25),
    ],
    ids=str,
)
def test_perfusion_is_left_out_and_the_md_is_the_tissues(shells, md, blood):
    gtab = living.shells(2, *shells)
    data = perfused(gtab, md, blood)
    fit = rough_fit(gtab, data)
    found = named(fit.check(data))
    assert list(found) == ["perfusion.blood"] and found["perfusion.blood"].level == "ok"
    assert fit.md.mean() == pytest.approx(md, rel=0.03)


def test_a_little_blood_in_brain_shows_against_the_curvature_of_three_shells():
    gtab = living.shells(4, (50, 6), (100, 6), (250, 12), (1000, 30), (2000, 30))
    tissue = living.voxels(gtab, 600, 3).signal
    for blood, bmin in (0.05, 250), (0, None):
        clean = (1 - blood) * tissue + blood * tissue[:, :1] * np.exp(-0.02 * gtab.bvals)
        job = surveyed(gtab, phantom.add_noise(clean, 30, 4), model=RicianKurtosisModel)
        assert job.plan["bmin"].value == bmin


def test_a_given_bmin_wins_and_the_fit_warns():
    gtab = living.shells(2, *KIDNEY)
    with pytest.warns(UserWarning, match="perfusion.*bmin=200|Residuals") as caught:
        fit = RicianBayesModel(gtab, bmin=0, target_ess=50).fit(perfused(gtab, 1.9e-3, 0.2))
    assert (
        "perfusion" in str(caught[0].message)
        and fit.plan["bmin"][:2] == (0, "given")
        and fit.md.mean() > 2.1e-3
    )


def test_the_shells_stay_if_too_few_would_be_left():
    gtab = living.shells(2, *KIDNEY)
    found = told(gtab, perfused(gtab, 1.9e-3, 0.2), model=RicianKurtosisModel)["perfusion.blood"]
    assert found.level != "ok" and not found.details["suffices"]


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    low=st.sampled_from([50, 100, 250, 400]),
    high=st.sampled_from([(700,), (1000,), (2000,), (1000, 2000), (700, 1400, 2800)]),
    snr=st.sampled_from([8, 20, 100]),
)
def test_the_kurtosis_of_brain_is_neither(low, high, snr):
    gtab = living.shells(2, (low, 10), *((b, 20) for b in high))
    assert not {"perfusion.blood", "misfit.dark_b0"} & set(told(gtab, scan(gtab, 300, snr)[0]))


def test_b0_with_a_weighting_of_its_own_is_left_out():
    """As in a real scan of water, whose b=0 volumes lie 4% under the line of the others."""
    data = uniform(WATER, 2e-3, 0, 70) * np.exp(-20 * 2e-3 * WATER.b0s_mask)
    assert only_one("misfit.dark_b0", WATER, data).details["volumes"] == [0, 1, 2, 3]
    assert rough_fit(WATER, data, model=RicianKurtosisModel).mk().mean() == pytest.approx(
        0, abs=0.03
    )
    kept = rough_fit(WATER, data, model=RicianKurtosisModel, bmin=0, positive=False)
    assert kept.mk().mean() < -0.08 and named(kept.check(data))["misfit.dark_b0"].level == "caution"
