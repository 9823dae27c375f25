"""Corrupted slices and volumes."""

import numpy as np
import phantom
import pytest
from dipy.core.gradients import GradientTable, gradient_table
from faults import fibres, named, only_one, rough_fit, surveyed, table, told
from living import voxels

from dipy_rician import RicianBayesModel, RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slices_are_named_along_the_axis_of_acquisition(axis):
    data = fibres(GTAB, (6, 6, 10))
    data[:, :, 3, [5, 12, 20]] *= 0.5
    data[:, :, 9, -5:] = 0
    details = only_one("dropout.slices", GTAB, np.moveaxis(data, 2, axis)).details
    assert (details["axis"], details["slices"]) == (axis, [3, 9])
    assert details["volumes_by_slice"] == [[5, 12, 20], [29, 30, 31, 32, 33]]


@pytest.mark.parametrize(
    ("gtab", "n_slices", "volumes", "factor"),
    [
        (GTAB, 6, [1], 0.4),
        (table(1), 6, [0], 0.2),
        (table(1, (1000, 12)), 6, [2, 8], 0.3),
        (GTAB, 2, [29, 30, 31, 32, 33], 0),
        (GTAB, 6, [9], 1.7),
    ],
    ids=["b=0", "lone b=0", "12 directions", "half the image", "bright"],
)
def test_one_slice(gtab, n_slices, volumes, factor):
    data = fibres(gtab, (6, 6, n_slices))
    data[:, :, 1, volumes] *= factor
    details = only_one("dropout.slices", gtab, data).details
    assert (details["axis"], details["slices"], details["volumes"]) == (2, [1], volumes)


def test_a_slice_that_lost_its_only_b0_gets_no_number():
    data = fibres(table(1))
    data[:, :, 1, 0] *= 0.2
    unfitted = rough_fit(table(1), data).diagnostics.unfitted
    assert unfitted[:, :, 1].all() and unfitted.sum() == 36


@pytest.mark.parametrize("model", [RicianBayesModel, RicianKurtosisModel])
def test_a_tenth_of_all_slices_are_left_out_unless_all_are_to_be_kept(model):
    gtab, rng = table(3, (1000, 25), (2000, 25)), np.random.default_rng(0)
    clean = voxels(gtab, 7 * 7 * 5, 0).signal.reshape(7, 7, 5, -1)
    hit = (rng.random(clean.shape[2:]) < 0.1) & ~gtab.b0s_mask
    data = phantom.add_noise(clean * np.where(hit, rng.uniform(0, 0.5, hit.shape), 1), 30, 0)
    for options, level in (
        ({}, "ok"),
        ({"outliers": None}, "unreliable"),
        ({"survey": False}, "unreliable"),
    ):
        fit = rough_fit(gtab, data, model=model, **options)
        found = named(fit.check(data))
        assert found["dropout.slices"].level == level and "gain.step" not in found
        assert found["dropout.slices"].details["volumes_by_slice"] == [
            np.flatnonzero(row).tolist() for row in hit
        ]
        np.testing.assert_array_equal(fit.outliers.mean(axis=(0, 1)) > 0.5, hit & (level == "ok"))


def test_widespread_outliers_are_left_out_where_there_are_no_slices():
    data = fibres(GTAB, (400,))
    hit = (np.random.default_rng(0).random(data.shape) < 0.05) & ~GTAB.b0s_mask
    fit = rough_fit(GTAB, np.where(hit, 0.1 * data, data))
    assert fit.plan["outliers"][:2] == ("reject", "measured") and fit.outliers[hit].mean() > 0.9


def test_a_trace_image_listed_as_b0():
    gtab = table(3)
    data = fibres(gtab)
    data[..., 1] = np.exp(np.log(data[..., 3:]).mean(axis=-1))
    details = only_one("dropout.volumes", gtab, data).details
    assert details["volumes"] == [1] and details["has_b0"]


def test_a_trace_image_without_a_direction_is_left_out_with_a_warning():
    data = fibres(GTAB, (2, 2))
    gtab = gradient_table(np.r_[GTAB.bvals, 1000], bvecs=np.r_[GTAB.bvecs, [[0, 0, 0]]], atol=1)
    with_trace = np.concatenate([data, data[..., 4:].mean(axis=-1, keepdims=True)], axis=-1)
    with pytest.warns(UserWarning, match="volume 34 .*trace image"):
        fit = RicianBayesModel(gtab).fit(with_trace)
    np.testing.assert_array_equal(fit.md, RicianBayesModel(GTAB).fit(data).md)
    with pytest.raises(ValueError, match="no direction for volume 34"):
        RicianBayesModel(gtab, survey=False)


@pytest.mark.parametrize("n_b0", [1, 4])
def test_volumes_of_noise_that_are_listed_as_b0(n_b0):
    sound = table(n_b0)
    gtab = GradientTable(np.r_[sound.gradients, np.zeros((2, 3))])
    noise = phantom.add_noise(np.zeros((6, 6, 6, 2)), 30, 2)
    data = np.concatenate([fibres(sound), noise], axis=-1)
    assert only_one("dropout.noise", gtab, data).details["volumes"] == [n_b0 + 30, n_b0 + 31]
    np.testing.assert_array_equal(rough_fit(gtab, data).fa, rough_fit(sound, fibres(sound)).fa)
    assert only_one("dropout.noise", gtab, data, outliers=None).level == "unreliable"


def test_each_remedy_that_the_message_names_mends_the_maps():
    sound = fibres(GTAB)
    hit = np.zeros(sound.shape, bool)
    hit[:, :, 2, 7:12] = True
    data, truth = np.where(hit, 0.3 * sound, sound), rough_fit(GTAB, sound).md[:, :, 2].mean()

    kept = rough_fit(GTAB, data, outliers=None)
    message = named(kept.check(data))["dropout.slices"].message
    assert 'outliers="auto"' in message and "exclude=" in message
    assert kept.md[:, :, 2].mean() > 1.1 * truth

    by_the_survey = RicianBayesModel(GTAB, outliers="auto").fit(data)
    by_the_user = RicianBayesModel(GTAB, outliers=None).fit(data, exclude=hit)
    for fit in by_the_survey, by_the_user:
        assert fit.md[:, :, 2].mean() == pytest.approx(truth, rel=0.01)
        assert fit.check(data).level == "ok"


def test_what_is_missing_is_not_reported_again():
    data = fibres(GTAB)
    data[:, :, 2, 7] = np.nan
    assert not told(GTAB, data) and surveyed(GTAB, data).scan.left_out is None
