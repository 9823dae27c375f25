"""A learned prior that follows the scan in space."""

import functools
from dataclasses import replace

import living
import numpy as np
import pytest
import slab
from dipy.reconst.dki import DiffusionKurtosisModel
from faults import surveyed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tissue import fit_quietly

from dipy_rician import RicianKurtosisModel, learn_prior
from dipy_rician.priors.built_in import built_in_mixture
from dipy_rician.priors.mixture import mixture_tables
from dipy_rician.priors.tilt import Tilts, bounded_scales, tilted_priors
from dipy_rician.sampling.pipeline import with_its_prior
from dipy_rician.sampling.voxelwise import kernel_inputs, sample_chunk
from dipy_rician.unshrunk.local_prior import NEIGHBOURHOOD, neighbourhood_widths

GTAB, SHAPE = living.shells(6, (1000, 30), (2000, 30)), (20, 10, 6)
LEFT = np.indices(SHAPE)[0] < 10
SIGNAL = RicianKurtosisModel(GTAB)._signal


@functools.cache
def subjects():
    """One brain with the same noise, before and after it lost axons on the left."""
    brains = [slab.slab(GTAB, SHAPE, 5, damage * LEFT) for damage in (0, 0.2)]
    noise = np.random.default_rng(0).normal(0, 50, (2, *brains[0].signal.shape))
    data = np.array([np.hypot(each.signal + noise[0], noise[1]) for each in brains])
    white = brains[0].white > 0.9
    truth = [DiffusionKurtosisModel(GTAB).fit(each.signal, mask=white).mk() for each in brains]
    return data, white, np.array(truth), learn_prior([(RicianKurtosisModel(GTAB), data[0], None)])


def fitted(data, keywords=(), **options):
    quick = {"prior": subjects()[3], "target_ess": 40, "n_samples": 20, "survey": False}
    return fit_quietly(RicianKurtosisModel(GTAB, **quick | options), data, **dict(keywords))


def test_a_shared_difference_survives_at_no_cost_in_error():
    """The two scans lie along the first axis, and must not be taken for neighbours."""
    data, white, truth, _ = subjects()
    local, fixed = (fitted(data, local_prior=each) for each in (True, False))
    planted, ours, shrunk = (np.diff(e, axis=0)[0] for e in (truth, local.mk(), fixed.mk()))
    inside = white & (np.indices(SHAPE)[0] < 8)  # Nearer its edge, the neighbours are healthy.
    assert 0.88 < ours[inside].mean() / planted[inside].mean() < 1.1
    assert shrunk[inside].mean() / planted[inside].mean() < 0.8
    assert abs(ours[white & ~LEFT].mean()) < 0.01
    errors = [np.mean((each.mk() - truth)[:, white] ** 2) for each in (local, fixed)]
    assert errors[0] < 1.1 * errors[1]
    assert local.posterior.draws("mk").min() > 0


def test_no_component_is_tilted_under_the_floor():
    """Four standard deviations of the broad component would turn tissue into fluid."""
    tables = mixture_tables(built_in_mixture(SIGNAL), SIGNAL)
    slopes = 100 * np.eye(1, len(SIGNAL.partners))
    scales = bounded_scales(tables, SIGNAL.partners, slopes)
    tilted = tilted_priors(tables, SIGNAL.partners, Tilts(slopes, scales, 0 * scales))
    md_shifts = tilted.reshape(len(tables.mean), -1)[:, 1] - tables.mean[:, 0]
    assert md_shifts[-1] == pytest.approx(1)
    assert md_shifts[0] == pytest.approx(4 * 0.15)


def test_a_list_of_voxels_keeps_what_all_of_them_share():
    data, white, truth, _ = subjects()
    # With the usual few draws, the Monte Carlo error would be as large as the margin.
    before, after = (fitted(each[white & LEFT], target_ess=4000).mk().mean() for each in data)
    assert after - before == pytest.approx(np.diff(truth, axis=0)[0][white & LEFT].mean(), rel=0.12)


def test_the_bits_are_the_same_on_any_threads_and_from_a_checkpoint(tmp_path):
    data, kept = subjects()[0][1], {"checkpoint": tmp_path / "checkpoint"}
    first = fitted(data, kept, num_threads=1).posterior.draws("md")
    for keywords in {}, kept, {"engine": "dask"}:
        np.testing.assert_array_equal(
            fitted(data, keywords, num_threads=3).posterior.draws("md"), first
        )


def test_a_voxels_own_prior_is_sampled_as_the_same_prior_for_all_would_be():
    """The sampler under one prior for all is tested against the reference."""
    data, *_, prior = subjects()
    job = with_its_prior(surveyed(GTAB, data[0, 0, 0], model=RicianKurtosisModel, prior=prior))
    tables, n = job.problem.mixture, len(job.scan.voxels)
    slopes = np.tile(np.random.default_rng(0).normal(0, 2, 21), (n, 1))
    tilts = Tilts(slopes, np.ones((n, 8)), np.zeros((n, 8)))
    own = tilted_priors(tables, SIGNAL.partners, tilts)[0].reshape(8, -1).astype(float)
    moved = replace(job.problem, mixture=tables._replace(log_height=own[:, 0], mean=own[:, 1:]))
    voxels = *kernel_inputs(job.scan, job.problem, slice(None)), np.arange(n)
    tilted, for_all, untilted = (
        sample_chunk(problem, job.settings, *voxels, each, np.zeros(1, np.intc)).draws
        for problem, each in ((job.problem, tilts), (moved, None), (job.problem, None))
    )
    np.testing.assert_array_equal(tilted, for_all)
    assert not np.array_equal(tilted, untilted)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(0, 7))
def test_a_tilt_multiplies_a_component_by_an_exponential(seed, k):
    rng, tables = np.random.default_rng(seed), mixture_tables(built_in_mixture(SIGNAL), SIGNAL)
    tilts = Tilts(rng.normal(0, 3, (1, 21)), rng.random((1, 8)), rng.normal(size=(1, 8)))
    height, *mean = tilted_priors(tables, SIGNAL.partners, tilts).reshape(8, -1)[k]
    precision = np.diag(tables.precision[k]) + tables.coupling[k] * np.eye(21)[SIGNAL.partners]
    spread = stats.Covariance.from_precision(precision)
    point = stats.multivariate_normal(tables.mean[k], spread).rvs(random_state=rng).ravel()
    before, after = (
        stats.multivariate_normal(m, spread).logpdf(point) for m in (tables.mean[k], mean)
    )
    factor = tilts.scales[0, k] * tilts.slopes[0] @ point - tilts.evidence_shifts[0, k]
    assert height + after == pytest.approx(tables.log_height[k] + before + factor, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "size", "extent"),
    [
        ((60, 60, 60), (2, 2, 2), 1),
        ((60, 60, 60), (1, 1, 5), 1),
        ((99, 99, 1), (2, 2, 2), 1),
        ((99,) * 3, (1, 1, 1), 2),
    ],
)
def test_a_neighbourhood_is_round_and_holds_as_many_acquired_voxels(shape, size, extent):
    widths = neighbourhood_widths(np.array(shape), np.array(size, float), np.full(3, extent))
    assert np.ptp(widths * size) < 1e-9
    kernels = [
        stats.norm.pdf(np.arange(n) - n // 2, 0, w) for n, w in zip(shape, widths, strict=True)
    ]
    held = np.prod([each.sum() ** 2 / (each**2).sum() for each in kernels]) / extent**3
    assert held == pytest.approx(NEIGHBOURHOOD, rel=0.3)
