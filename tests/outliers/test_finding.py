"""What is found: dropout, spikes and zeros, in slices, parts of them and single voxels."""

import living
import numpy as np
import phantom
import pytest
from corrupted import assert_found, dropout, measured, tissue
from outliers import ONE_SHELL, rejected
from tissue import TWO_SHELLS

from dipy_rician import RicianKurtosisModel

IMAGE = tissue(ONE_SHELL, 20, 20, 5)


@pytest.mark.parametrize("axis", range(3))
def test_slices_along_any_axis(axis, samplers):
    """At this SNR a voxel alone shows less than half of them."""
    data, hit = measured(IMAGE, dropout(ONE_SHELL, 5, 0.2), snr=8)
    data, hit = np.moveaxis(data, 2, axis), np.moveaxis(hit, 2, axis)
    assert_found(rejected(ONE_SHELL, data), hit, most_lost=0.015)
    assert rejected(ONE_SHELL, data.reshape(-1, 36))[hit.reshape(-1, 36)].mean() < 0.5


@pytest.mark.parametrize("shape", [(100, 10), (8, 100), (50, 1, 10), (2, 5, 5, 10)], ids=str)
def test_slices_of_any_shape(shape):
    data, hit = measured(tissue(ONE_SHELL, *shape), dropout(ONE_SHELL, shape[-1]))
    assert_found(rejected(ONE_SHELL, data), hit, least=0.99)


@pytest.mark.parametrize(
    ("gtab", "share", "options"),
    [
        (living.shells(5, (1000, 12)), 0.15, {}),
        (living.shells(1, (2000, 20)), 0.15, {}),
        (ONE_SHELL, 0.3, {}),
        (ONE_SHELL, 0.1, {"n_coils": 8}),
        (ONE_SHELL, 0.1, {"sigma": 50.0}),
        (phantom.protocol("high_b"), 0.1, {"order": 6}),
        (TWO_SHELLS, 0.2, {"kind": RicianKurtosisModel}),
    ],
)
def test_slices_of_other_scans(gtab, share, options):
    clean, gain = tissue(gtab, 10, 10, 10), dropout(gtab, 10, share)
    data, hit = measured(clean, gain, n_coils=options.get("n_coils", 1))
    assert_found(rejected(gtab, data, **options), hit, least=0.95, most_lost=0.01)


def test_slices_of_one_straight_tract():
    """Twelve directions cannot tell its anisotropy from dropout, but the other slices can."""
    gtab = living.shells(5, (1000, 12))
    clean = phantom.signal(gtab, phantom.cylinders(np.ones((6, 6, 30, 3))))
    data, hit = measured(clean, dropout(gtab, 30))
    assert_found(rejected(gtab, data), hit, least=0.95)


@pytest.mark.parametrize("masked", [True, False])
def test_a_head_in_a_background(masked):
    inside = np.zeros(IMAGE.shape[:3], bool)
    inside[3:14, 6:17] = True
    data, hit = measured(IMAGE * inside[..., None], dropout(ONE_SHELL, 5))
    marks = rejected(ONE_SHELL, data, inside if masked else None)
    assert_found(marks[inside], hit[inside])


def test_a_part_of_a_slice_spares_the_rest():
    gain = np.ones(IMAGE.shape)
    gain[:9, 5:, 1::2, 7::6] = 0.5
    data, hit = measured(IMAGE, gain)
    marks = rejected(ONE_SHELL, data)
    assert marks[hit].mean() > 0.97
    marks[:12, 4:, 1::2, 7::6] = False  # with the patches that the edge runs through
    assert marks.mean() < 0.005


@pytest.mark.parametrize("factor", [0.6, 1.5])
@pytest.mark.parametrize("where", [np.s_[2, 1], np.s_[2, 9], np.s_[:, 9]], ids=str)
def test_a_b0_a_weighted_slice_or_a_whole_volume(where, factor):
    gain = np.ones(IMAGE.shape[2:])
    gain[where] = factor
    data, hit = measured(IMAGE, gain)
    assert_found(rejected(ONE_SHELL, data), hit)


@pytest.mark.parametrize("snr", [20, 100])
def test_the_darker_of_two_b0(snr):
    gtab = phantom.protocol("short")
    data, hit = measured(tissue(gtab, 200), np.where(np.arange(22) == 0, 0.4, 1), snr)
    marks = rejected(gtab, data)
    assert_found(marks, hit)
    assert not marks[:, 1].any()


def test_a_lone_b0_beside_two_shells():
    gtab = living.shells(1, (1000, 20), (2000, 20))
    gain = np.ones((6, 41))
    gain[[1, 3, 4], 0] = 0, 0.2, 0.45
    data, hit = measured(tissue(gtab, 10, 10, 6), gain)
    marks = rejected(gtab, data)
    assert_found(marks, hit)
    assert marks[:, :, [0, 2, 5], 0].mean() < 0.01


@pytest.mark.parametrize("snr", [8, 40])
def test_zero_filled_edges(snr):
    data = measured(IMAGE, snr=snr)[0]
    data[:2, ..., ::3] = data[:, -1, :, 1::4] = 0
    assert_found(rejected(ONE_SHELL, data), data == 0, least=0.99, most_lost=0.015)


@pytest.mark.parametrize("factor", [0, 0.2, 3, 100, 1e6])
def test_single_voxels(factor):
    clean = phantom.signal(ONE_SHELL, phantom.brain((16, 16, 1)).tensors / 2).reshape(-1, 36)
    gain = np.where(np.random.default_rng(0).random(clean.shape) < 0.05, factor, 1)
    data, hit = measured(clean, gain, snr=30)
    marks = rejected(ONE_SHELL, data)
    assert_found(marks, hit, least=0.95)
    np.testing.assert_array_equal(rejected(ONE_SHELL, data[77]), marks[77])


def test_a_known_sigma_is_the_least_scatter():
    data, hit = measured(tissue(ONE_SHELL, 200), dropout(ONE_SHELL, 200), snr=100)
    assert rejected(ONE_SHELL, data, sigma=10.0)[hit].mean() > 0.95
    assert rejected(ONE_SHELL, data, sigma=500.0)[hit].mean() < 0.1


def test_missing_measurements_are_neither_marked_nor_in_the_way():
    data, hit = measured(IMAGE, dropout(ONE_SHELL, 5))
    missing = np.random.default_rng(0).random(data.shape) < 0.05
    missing[:, :12, 2, 20] = missing[..., 30] = True
    marks = rejected(ONE_SHELL, data, exclude=missing)
    assert not marks[missing].any()
    assert_found(marks[~missing], hit[~missing])
    np.testing.assert_array_equal(rejected(ONE_SHELL, np.where(missing, np.nan, data)), marks)
