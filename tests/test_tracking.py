"""DIPY's trackers on a fit and on its draws, and means over regions and tracts."""

import functools

import nibabel as nib
import numpy as np
import phantom
import pytest
from dipy.data import get_sphere
from dipy.io.peaks import save_pam
from dipy.io.streamline import load_tractogram
from dipy.tracking import tracker
from dipy.tracking.stopping_criterion import (
    ActStoppingCriterion,
    BinaryStoppingCriterion,
    ThresholdStoppingCriterion,
)
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from fits import angle_between, masked_fit, quiet_fit
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from dipy_rician.regions import region_mean, tract_profile
from dipy_rician.tracking import (
    connection_probability,
    posterior_tracking,
)

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07", "ignore:Without data")

RING = phantom.brain((20, 20, 7))
BUNDLE = (RING.labels == 1) & (np.arange(20) < 17)[:, None, None]
# Voxels of 2 mm, with the ring's axis through the origin.
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [-19, -19, 0])
SEED = np.array([[10.0, 0, 2]])
STOP = BinaryStoppingCriterion(BUNDLE)


@functools.cache
def ring_fit(snr=30, order=2):
    gtab = phantom.protocol("clinical")
    data = phantom.add_noise(phantom.signal(gtab, RING.tensors), snr, 0)
    return quiet_fit(gtab, data, BUNDLE, order=order, n_samples=30, target_ess=100)


def errors_along_the_ring(streamline):
    """The angle between each step and the phantom's fibres."""
    x, y, _ = (streamline[1:] + streamline[:-1]).T / 2
    fibres, steps = np.c_[-y, x, 0.3 * np.hypot(x, y)], np.diff(streamline, axis=0)
    return angle_between(*(v / np.linalg.norm(v, axis=1, keepdims=True) for v in (fibres, steps)))


def quarter_turn(streamline):
    """The radius and height at which a streamline from SEED crosses the y axis."""
    x, y, z = streamline[streamline[:, 1] > 5].T
    rising = np.argsort(x)
    assert x.min() < 0 < x.max()
    return [np.interp(0, x[rising], values[rising]) for values in (y, z)]


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tracker": tracker.eudx_tracking, "step_size": 0.2},
        {"tracker": tracker.eudx_tracking, "sphere": get_sphere(name="repulsion724")},
    ],
)
def test_streamlines_follow_the_ring(order, options):
    fit = ring_fit(order=order)
    lines = list(posterior_tracking(SEED, STOP, AFFINE, fit=fit, n_draws=4, **options))
    assert len(lines) == 4
    for line in lines:
        # The sphere's vertices alone are 3° off on average.
        assert errors_along_the_ring(line).mean() < 6
        np.testing.assert_allclose(quarter_turn(line), [10, 2 + 0.3 * 10 * np.pi / 2], atol=1)


def test_eudx_finds_the_sphere_of_the_peaks():
    pam = ring_fit().peaks(sphere=get_sphere(name="symmetric642"))
    (line,) = tracker.eudx_tracking(SEED, STOP, AFFINE, pam=pam)
    assert errors_along_the_ring(line).mean() < 6


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("method", "limit"), [("eudx", 6), ("det", 6), ("prob", 35)])
def test_dipy_track_takes_the_peaks(tmp_path, order, method, limit):
    seeds = np.zeros(BUNDLE.shape, np.uint8)
    seeds[14:16, 9:11, 2:5] = 1
    fit = ring_fit(order=order)
    nib.save(nib.Nifti1Image(seeds, AFFINE), tmp_path / "seeds.nii")
    nib.save(nib.Nifti1Image(fit.fa, AFFINE), tmp_path / "fa.nii")
    save_pam(tmp_path / "peaks.pam5", fit.peaks(affine=AFFINE))
    files = (str(tmp_path / name) for name in ("peaks.pam5", "fa.nii", "seeds.nii"))
    LocalFiberTrackingPAMFlow().run(
        *files, tracking_method=method, out_dir=str(tmp_path), out_tractogram="lines.trk"
    )
    lines = load_tractogram(str(tmp_path / "lines.trk"), "same", bbox_valid_check=False).streamlines
    assert len(lines) >= 10
    # Steps in random directions would be 57° off.
    assert np.concatenate([errors_along_the_ring(line) for line in lines]).mean() < limit


def test_streamlines_spread_more_at_lower_snr():
    def spread(snr):
        lines = posterior_tracking(SEED, STOP, AFFINE, fit=ring_fit(snr), nbr_threads=1)
        return np.linalg.norm(np.std([quarter_turn(line) for line in lines], axis=0))

    # Ideally 3.75 times. Each spread is known to about 10% from 30 draws.
    assert spread(8) > 1.8 * spread(30) > 0


def test_order_4_passes_through_a_crossing_and_order_2_does_not():
    gtab = phantom.protocol("high_b")
    x, y, _ = np.indices((21, 15, 3)) - np.reshape([10, 7, 1], (3, 1, 1, 1))
    axes = np.array([[1, 0, 0], [np.cos(np.radians(70)), np.sin(np.radians(70)), 0]])
    bundles = np.stack([np.abs(y) <= 2, np.abs(x * axes[1, 1] - y * axes[1, 0]) <= 4], axis=-1)
    mask = bundles.any(axis=-1)
    shares = bundles / np.maximum(bundles.sum(axis=-1, keepdims=True), 1)
    data = phantom.add_noise(shares @ phantom.signal(gtab, phantom.cylinders(axes)), 40, 0)

    def far_end(order):
        fit = quiet_fit(gtab, data, mask, order=order, n_samples=20, target_ess=100)
        stop = BinaryStoppingCriterion(mask)
        return connection_probability([1, 7, 1], stop, np.eye(4), fit=fit)[19].sum()

    assert far_end(4) >= 0.8
    assert far_end(2) <= 0.1


def test_connection_probability_counts_draws_not_streamlines():
    fit, seeds = ring_fit(8), SEED + np.array([[0, 0, 0], [0.2, 0.2, 0]])
    lines = list(posterior_tracking(seeds, STOP, AFFINE, fit=fit, n_draws=10))
    reached = np.zeros((10, *fit.shape))
    for i, line in enumerate(lines):
        voxels = np.round(apply_affine(np.linalg.inv(AFFINE), line) + 1e-9).astype(int)
        voxels = voxels[((voxels >= 0) & (voxels < fit.shape)).all(axis=1)]
        reached[i // 2][tuple(voxels.T)] = 1
    probability = connection_probability(seeds, STOP, AFFINE, fit=fit, n_draws=10)
    np.testing.assert_array_equal(probability, reached.mean(axis=0))
    assert probability[15, 10, 1] == 1 and ((probability > 0) & (probability < 1)).any()


def test_a_stopping_criterion_from_each_draw():
    seen = []

    def stop(draw):
        seen.append(draw.fa)
        return ThresholdStoppingCriterion(draw.fa, 0.2)

    assert len(list(posterior_tracking(SEED, stop, AFFINE, fit=ring_fit(), n_draws=3))) == 3
    expected = ring_fit().posterior.draws("fa")[..., [0, 10, 20]]
    np.testing.assert_allclose(np.stack(seen, axis=-1), expected)


def test_a_random_tracker_is_seeded_anew_for_each_draw():
    seen = []

    def spy(*args, **options):
        seen.append(options["random_seed"])
        return tracker.probabilistic_tracking(*args, **options)

    list(
        posterior_tracking(
            SEED, STOP, AFFINE, fit=ring_fit(), n_draws=3, tracker=spy, random_seed=7
        )
    )
    assert seen == [7, 8, 9]


@pytest.mark.parametrize("options", [{}, {"random_seed": 0}, {"random_seed": 3}])
@pytest.mark.parametrize("track", [tracker.pft_tracking, tracker.probabilistic_tracking])
def test_draws_never_share_their_random_turns(track, options, monkeypatch):
    fit = ring_fit()
    same = fit.posterior.sample(0)
    monkeypatch.setattr(type(fit.posterior), "sample", lambda self, i: same)
    stop = ActStoppingCriterion(1.0 * ~BUNDLE, np.zeros(BUNDLE.shape))
    lines = posterior_tracking(SEED, stop, AFFINE, fit=fit, n_draws=3, tracker=track, **options)
    assert len({line.tobytes() for line in lines}) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": BUNDLE}, "seeds_from_mask"),
        ({"seeds": SEED + 100}, "1 of the 1 seeds lie outside"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"n_draws": 31}, "from 1 to 30"),
    ],
)
def test_mistakes_are_refused_before_any_tracking(change, message):
    arguments = {"seeds": SEED, "stopping_criterion": STOP, "affine": AFFINE, "fit": ring_fit()}
    with pytest.raises(ValueError, match=message):
        posterior_tracking(**arguments | change)


def test_tracking_needs_an_image_with_draws():
    with pytest.raises(ValueError, match="3-D"):
        posterior_tracking(SEED, STOP, AFFINE, fit=ring_fit()[BUNDLE])
    with pytest.raises(ValueError, match="n_samples"):
        posterior_tracking(SEED, STOP, AFFINE, fit=masked_fit(n_samples=0))


@pytest.mark.parametrize("name", [lambda fit: fit.evals, lambda fit: fit.ad / fit.rd])
def test_region_mean_is_the_weighted_mean_of_fitted_voxels(name):
    fit = masked_fit()
    weights, fitted = np.random.default_rng(0).random(fit.shape), fit.md > 0
    draws = np.average(fit[fitted].posterior.draws(name), axis=0, weights=weights[fitted])
    summary = region_mean(name, weights, fit=fit, prob=0.8)
    np.testing.assert_allclose(summary.draws, draws)
    np.testing.assert_allclose(summary.mean, draws.mean(axis=0))
    assert ((draws < summary.low).sum(axis=0) == 10).all()
    assert ((draws > summary.high).sum(axis=0) == 10).all()


def test_intervals_of_regions_hold_the_truth():
    fit = ring_fit()[BUNDLE]
    labels = np.arange(fit.shape[0]) % 60
    truth = (1.7e-3 + 2 * 0.3e-3) / 3
    summaries = [region_mean(lambda f: f.md, labels == label, fit=fit) for label in range(60)]
    held = np.mean([summary.low < truth < summary.high for summary in summaries])
    assert held == pytest.approx(0.9, abs=4 * np.sqrt(0.9 * 0.1 / 60))


def test_bad_regions():
    fit = masked_fit()
    with pytest.raises(ValueError, match="no fitted voxel"):
        region_mean(lambda f: f.fa, ~fit.mask, fit=fit)
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        region_mean("fa", np.ones((2, 2)), fit=fit)
    with pytest.raises(ValueError, match="not negative"):
        region_mean("fa", -fit.fa, fit=fit)
    with pytest.raises(ValueError, match="must return a map"):
        region_mean(lambda draw: draw.fa.mean(), fit.mask, fit=fit)


def test_tract_profile_interpolates_each_draw():
    fit = masked_fit()
    lines = [np.linspace([1, 0.2, 0.1], [4, 2.5, 0.9], 7), np.linspace([1.5, 0, 0], [3, 3, 1], 7)]
    world = [apply_affine(AFFINE, line) for line in (lines[0], lines[1][[6, 5, 0]])]
    profile = tract_profile(lambda f: f.fa, iter(world), AFFINE, fit=fit, n_points=7)
    for i in (0, 99):
        values = [map_coordinates(fit.posterior.sample(i).fa, line.T, order=1) for line in lines]
        np.testing.assert_allclose(profile.draws[i], np.mean(values, axis=0))
    assert (profile.low < profile.mean).all() and (profile.mean < profile.high).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tract_profile_is_not_diluted_by_voxels_outside_the_mask():
    fit = masked_fit()
    line = [[-1.5, 1, 1], [1.5, 1, 1]]
    profile = tract_profile(lambda f: f.md, [line, line[:1]], np.eye(4), fit=fit, n_points=4)
    assert np.isnan([profile.mean[:2], profile.low[:2]]).all()
    assert profile.mean[2] == pytest.approx(fit.posterior.mean("md")[1, 1, 1])
    with pytest.raises(ValueError, match="sequence of streamlines"):
        tract_profile("md", line, np.eye(4), fit=fit)
    with pytest.raises(ValueError, match="no streamline"):
        tract_profile("md", [], np.eye(4), fit=fit)
