"""Fluid that pulsates at b=0 keeps its MD, and sound scans are left as they are."""

import functools
import warnings

import living
import numpy as np
import pytest
import slab
from dipy.core.gradients import gradient_table
from faults import named, only_one, rough_fit, surveyed
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import RicianBayesModel, compare_orders, load_fit, noise_from_raw
from dipy_rician.inputs.pulsation import limit_pulsation
from dipy_rician.survey import pulsation

GTAB, SHAPE, SNR, FLUID_MD = living.shells(5, (1000, 20)), (16, 16, 8), 22, 3e-3
BRAIN = slab.slab(GTAB, SHAPE, 3)
FLUID, WHITE = BRAIN.fluid == 1, BRAIN.white == 1
DRAWS = {"n_samples": 100, "target_ess": 100, "max_sweeps": 2000}


@functools.cache
def scan(pipeline="raw"):
    return slab.acquired(slab.pulsating(BRAIN, GTAB, 2), SNR, 1, pipeline)


def fluid_bias(fit):
    return fit.md[FLUID].mean() / FLUID_MD - 1


def test_fluid_keeps_its_md_and_intervals_that_hold_it(monkeypatch):
    fit = rough_fit(GTAB, scan(), **DRAWS)
    monkeypatch.setattr(pulsation, "LEAST_FACTOR", np.inf)
    unrepaired = rough_fit(GTAB, scan(), **DRAWS)
    low, high = (each[FLUID] for each in fit.posterior.interval("md"))
    assert fluid_bias(unrepaired) > 0.1 and abs(fluid_bias(fit)) < 0.04
    assert np.mean((low < FLUID_MD) & (high > FLUID_MD)) > 0.85
    assert fit.md[WHITE].mean() == pytest.approx(unrepaired.md[WHITE].mean(), rel=0.002)
    assert named(fit.check(scan()))["pulsation.fluid"].level == "ok"


def test_the_plan_holds_the_noise_and_the_note_the_factor():
    assert surveyed(GTAB, scan()).plan["pulsation"].value == pytest.approx(1000 / SNR, rel=0.1)
    planted = np.hypot(1, slab.PULSATION * 2.4 * SNR)
    factor = only_one("pulsation.fluid", GTAB, scan()).details["factor"]
    assert factor == pytest.approx(planted, rel=0.2)


@pytest.mark.parametrize(("b0", "unit", "directions"), [(0, 1, 6), (5, 1e6, 20), (15, 1e-3, 20)])
def test_short_tables_and_other_units_are_repaired_too(b0, unit, directions):
    gtab = living.shells(5, (1000, directions))
    data = slab.acquired(slab.pulsating(slab.slab(gtab, SHAPE, 3), gtab, 2), SNR, 1)
    bvecs = np.where(gtab.b0s_mask[:, None], [1, 0, 0], gtab.bvecs)
    stored = gradient_table(
        unit * gtab.bvals.clip(b0), bvecs=bvecs, b0_threshold=min(50, 50 * unit)
    )
    assert rough_fit(stored, data).md[FLUID].mean() * unit == pytest.approx(FLUID_MD, rel=0.05)


def test_dic_does_not_compare_a_repaired_scan_with_the_scan_as_it_is():
    tensors = rough_fit(GTAB, scan())
    compare_orders([tensors, rough_fit(GTAB, scan(), order=4)])
    with pytest.raises(ValueError, match="same survey"), warnings.catch_warnings(action="ignore"):
        compare_orders([tensors, rough_fit(GTAB, scan(), order=4, survey=False)])


def test_a_saved_fit_reads_its_data_as_the_sampler_did(tmp_path):
    fit = rough_fit(GTAB, scan(), **DRAWS)
    fit.save(tmp_path / "fit.h5")
    unshrunk, _ = load_fit(tmp_path / "fit.h5").unshrunk("md", scan())
    assert np.nanmean(unshrunk[FLUID]) == pytest.approx(FLUID_MD, rel=0.04)


def test_a_denoised_scan_gets_no_higher_floor_from_its_raw_scan():
    options = noise_from_raw(GTAB, scan("denoised"), raw=scan()).options
    assert abs(fluid_bias(rough_fit(GTAB, scan("denoised"), **options))) < 0.04


@pytest.mark.parametrize("snr", [5, 12, 40])
@pytest.mark.parametrize("shells", [(2, (1000, 12)), (8, (1000, 20), (3000, 30))], ids=str)
def test_a_sound_scan_is_left_alone_even_if_its_fluid_is_noisier(shells, snr):
    gtab = living.shells(*shells)
    brain = slab.slab(gtab, SHAPE, 4)
    sigma = 1 + brain.fluid[..., None]
    data = sigma * slab.acquired(brain.signal / sigma, snr, 5)
    assert surveyed(gtab, data).plan["pulsation"].value is None


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0), st.floats(0.01, 1e4), st.sampled_from([0, 0.3]), st.booleans())
def test_only_the_scatter_of_each_runs_b0_values_changes(seed, sigma, missing, has_runs):
    rng, runs = np.random.default_rng(seed), np.arange(25) % 2 * has_runs
    scheme = RicianBayesModel(GTAB, runs=runs if has_runs else None)._scheme
    values = 100 * rng.lognormal(size=(50, 25)) * np.where(GTAB.b0s_mask, 30, 1)
    values[:, 2:][rng.random((50, 23)) < missing] = np.nan
    limit_pulsation(limited := values.copy(), scheme, sigma)
    np.testing.assert_array_equal(limited[:, 5:], values[:, 5:])
    np.testing.assert_array_equal(np.isnan(limited), np.isnan(values))
    for run in set(runs):
        after, before = (each[:, GTAB.b0s_mask & (runs == run)] for each in (limited, values))
        np.testing.assert_allclose(np.nanmean(after, axis=1), np.nanmean(before, axis=1))
        assert (np.nanstd(after, axis=1) <= np.nanstd(before, axis=1) * (1 + 1e-12)).all()
    assert sigma > 100 or not np.allclose(limited, values, equal_nan=True)
