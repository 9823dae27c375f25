"""The width of a region is that of its true values, or NaN."""

import numpy as np
import phantom
import pytest
from fits import quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician.noise.choice import NoiseChoice
from dipy_rician.regions import region_table
from dipy_rician.regions.widths import NoisyValues, width
from dipy_rician.unshrunk import maps
from dipy_rician.workflows.cohort.tables import region_rows

pytestmark = pytest.mark.filterwarnings("error")
RAW = NoiseChoice()
DENOISED = NoiseChoice("denoised", denoised=True, raw_uncertainty=True)


def true_width(values):
    return np.ptp(np.quantile(values, [0.05, 0.95]))


def with_noise(truth, noise, rng):
    """Each voxel has its own level of noise, which ten residuals show."""
    variances = (noise * rng.uniform(0.7, 1.3, len(truth))) ** 2
    observed = variances * rng.chisquare(10, len(truth)) / 10
    return NoisyValues(rng.normal(truth, np.sqrt(variances)), variances, observed)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0.01, 1.5), st.sampled_from([0, 0.02, 0.2]), st.floats(-4, 2))
def test_the_noise_is_taken_out_with_or_without_fluid(seed, noise, fluid, log_unit):
    rng, n, unit = np.random.default_rng(seed), 20_000, 10**log_unit
    truth = unit * (rng.normal(15, 1, n) + (rng.random(n) < fluid) * rng.uniform(10, 40, n))
    # The standard error is up to 2%. With 2% of fluid, subtracting variances would be 80% off.
    found = width(with_noise(truth, unit * noise, rng), RAW)
    assert found == pytest.approx(true_width(truth), rel=0.08)


@pytest.mark.parametrize(
    ("n", "noise", "choice", "inflation", "is_known"),
    [
        (20, 0.1, RAW, 1, True),
        (19, 0.1, RAW, 1, False),
        (2000, 1, RAW, 1, True),
        (2000, 1, RAW, 100, False),
        (2000, 5, RAW, 1, False),
        (2000, 1, DENOISED, 1, True),
        (2000, 2, DENOISED, 1, False),
        (2000, 1, DENOISED._replace(raw_uncertainty=False), 1, False),
        (2000, 1, DENOISED._replace(regressed=True), 1, False),
    ],
)
def test_no_width_where_it_cannot_be_known(n, noise, choice, inflation, is_known):
    rng = np.random.default_rng(0)
    voxels = with_noise(rng.normal(30, 1, n), noise, rng)
    assert np.isfinite(width(voxels, choice, inflation)) == is_known


def test_a_lesion_just_beyond_the_percentile_keeps_its_distance():
    rng, n = np.random.default_rng(0), 20_000
    truth = rng.normal(30, 1, n) + 9 * (np.arange(n) < 0.07 * n)
    # A tenth of the lesion's noisy values lie among those of the healthy tissue.
    assert width(with_noise(truth, 1.8, rng), RAW) == pytest.approx(true_width(truth), rel=0.08)


def test_a_constant_map_has_no_width():
    assert np.isnan(width(NoisyValues(np.ones(50), np.zeros(50), np.zeros(50)), RAW))


@pytest.mark.parametrize("options", [{}, {"sigma": 1.3 * phantom.S0 / 20}])
def test_a_table_has_the_true_width_even_if_sigma_is_wrong(options, monkeypatch):
    gtab, n = phantom.protocol("short"), 1500
    md = np.random.default_rng(0).normal(0.8e-3, 0.05e-3, n)
    data = phantom.add_noise(phantom.signal(gtab, md[:, None, None] * np.eye(3)), 20, 1)
    fit, labels = quiet_fit(gtab, data, **options), 1 + (np.arange(n) < 10)
    large, small = region_table("md", labels, fit=fit, data=data)
    assert true_width(fit.unshrunk("md", data)[0]) > 1.2 * true_width(md)
    assert large["width"] == pytest.approx(true_width(md), rel=0.09)  # Its standard error is 2.5%.
    assert np.isnan(small["width"])
    monkeypatch.setattr(maps, "CHUNK_DRAWS", 20_000)
    in_chunks = region_table("md", labels, fit=fit, data=data)[0]
    assert in_chunks["width"] == pytest.approx(large["width"], rel=1e-5)
    for n_threads in 1, 3:
        monkeypatch.setattr(maps, "count_threads", lambda _, n=n_threads: n)
        assert region_table("md", labels, fit=fit, data=data)[0]["width"] == in_chunks["width"]


def test_an_older_table_has_no_width(tmp_path):
    path = tmp_path / "regions.tsv"
    path.write_text("index\tname\tmap\tmean\tstd\tlow\thigh\tvoxels\n1\ta\tmd\t2\t1\t0\t4\t9\n")
    (row,) = region_rows("sub-01", path)
    assert row.mean == 2 and np.isnan(row.width)
