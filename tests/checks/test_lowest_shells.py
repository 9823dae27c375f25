"""Perfusion, and b=0 volumes that are too dark."""

import living
import numpy as np
import phantom
import pytest
from faults import advised_exclusion, by_kind, rough_fit, uniform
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
def test_perfusion_is_named_and_the_remedy_gives_the_tissues_md(shells, md, blood):
    gtab = living.shells(2, *shells)
    data = perfused(gtab, md, blood)
    found = by_kind(rough_fit(gtab, data), data)
    assert list(found) == ["perfusion"]
    mended = rough_fit(gtab, data, exclude=advised_exclusion(found["perfusion"], gtab))
    assert not by_kind(mended, data) and mended.md.mean() == pytest.approx(md, rel=0.03)


def test_the_fit_warns_of_perfusion_and_not_of_kurtosis():
    gtab = living.shells(2, *KIDNEY)
    with pytest.warns(UserWarning, match="perfusion") as caught:
        RicianBayesModel(gtab, target_ess=50).fit(perfused(gtab, 1.9e-3, 0.2))
    assert len(caught) == 1


def test_kurtosis_is_sent_to_tensors_if_too_few_shells_would_be_left():
    gtab = living.shells(2, *KIDNEY)
    data = perfused(gtab, 1.9e-3, 0.2)
    found = by_kind(rough_fit(gtab, data, model=RicianKurtosisModel), data)
    assert "and tensors" in found["perfusion"].message


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    low=st.sampled_from([50, 100, 250, 400]),
    high=st.sampled_from([700, 1000, 2000]),
    snr=st.sampled_from([8, 20, 100]),
)
def test_the_kurtosis_of_brain_is_neither(low, high, snr):
    gtab = living.shells(2, (low, 10), (high, 20))
    data = scan(gtab, 300, snr)[0]
    findings = rough_fit(gtab, data).check(data).findings
    assert not [each for each in findings if each.kind == "perfusion" or "darker" in each.message]


def test_b0_with_a_weighting_of_its_own_is_named_and_leaving_it_out_mends_mk():
    """As in a real scan of water, whose b=0 volumes lie 4% under the line of the others."""
    data = uniform(WATER, 2e-3, 0, 70) * np.exp(-20 * 2e-3 * WATER.b0s_mask)
    options = {"model": RicianKurtosisModel, "positive": False}
    spoilt = rough_fit(WATER, data, **options)
    found = by_kind(spoilt, data)
    assert spoilt.mk().mean() < -0.08 and "ringing" not in found["constrained"].message
    assert "% darker than" in found["misfit"].message
    mended = rough_fit(WATER, data, exclude=advised_exclusion(found["misfit"], WATER), **options)
    assert not by_kind(mended, data) and mended.mk().mean() == pytest.approx(0, abs=0.03)
