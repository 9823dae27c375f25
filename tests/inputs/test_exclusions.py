"""`exclude` makes measurements missing, for the fit and for all that reads the data afterwards."""

import pickle

import living
import numpy as np
import phantom
import pytest
from fits import assert_same_fit, white_matter
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import (
    RicianBayesModel,
    RicianKurtosisModel,
    Verdict,
    compare_orders,
    learn_prior,
    load_fit,
)
from dipy_rician.inputs.scan import read_scan
from dipy_rician.regions import region_mean

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")
GTAB, DATA = white_matter((4, 3, 2), "multishell")
QUICK = {"target_ess": 20, "n_samples": 8, "max_sweeps": 48}


def marks(shape, seed=0):
    return np.random.default_rng(seed).random(shape) < 0.1


def corrupted(data, exclude):
    return np.where(exclude, 5000.0, data)


@pytest.mark.filterwarnings("ignore:.*(bends|b-value|shell)")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RicianBayesModel, {}),
        (RicianBayesModel, {"regularization": "edge"}),
        (RicianBayesModel, {"prior": "learned"}),
        (RicianKurtosisModel, {}),
    ],
)
def test_what_is_excluded_counts_as_missing(kind, options):
    exclude, model = marks(DATA.shape), kind(GTAB, **options, **QUICK)
    fit = model.fit(corrupted(DATA, exclude), exclude=exclude)
    missing = model.fit(np.where(exclude, np.nan, DATA))
    np.testing.assert_array_equal(fit.posterior.draws("md"), missing.posterior.draws("md"))
    np.testing.assert_array_equal(fit.dic, missing.dic)
    np.testing.assert_array_equal(fit.outliers, exclude, strict=True)
    assert missing.outliers.shape == DATA.shape and not missing.outliers.any()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.lists(st.booleans(), min_size=3, max_size=3), st.integers(0, 99))
def test_any_shape_that_broadcasts(ndim, stretched, seed):
    shape = (*np.where(stretched, 1, DATA.shape[:3]), DATA.shape[3])[-ndim:]
    exclude = marks(shape, seed).astype([bool, np.uint8, float][seed % 3])
    scan = read_scan(DATA, None, None, RicianBayesModel(GTAB)._scheme, exclude)
    expected = np.broadcast_to(exclude, DATA.shape).reshape(-1, DATA.shape[-1]) != 0
    np.testing.assert_array_equal(
        scan.scheme.in_table(~np.isnan(scan.signal(slice(None), 1.0))), ~expected
    )


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ([3, 17], "other values than 0 and 1"),
        (np.full(96, 0.5), "other values than 0 and 1"),
        (np.full(96, np.nan), "other values than 0 and 1"),
        ("eddy.txt", "must hold booleans"),
        (np.zeros((96, 2), bool), r"shape \(96, 2\).*\(4, 3, 2, 96\).*\(2, 96\) for slices"),
        (np.zeros((4, 3, 2), bool), "does not broadcast"),
    ],
)
def test_what_is_no_set_of_marks_is_refused(exclude, message):
    with pytest.raises(ValueError, match=message):
        RicianBayesModel(GTAB).fit(DATA, exclude=exclude)


def test_a_voxel_with_too_little_left_is_unfitted():
    exclude = np.zeros(DATA.shape, bool)
    exclude[1, 1, 1, 8:] = True
    fit = RicianBayesModel(GTAB, **QUICK).fit(DATA, exclude=exclude)
    np.testing.assert_array_equal(fit.diagnostics.unfitted, exclude.any(axis=-1))


def test_marks_follow_slices_files_and_pickles(tmp_path):
    exclude, mask = marks(DATA.shape), ~marks(DATA.shape[:3], 1)
    fit = RicianBayesModel(GTAB, **QUICK).fit(DATA, mask, exclude=exclude)
    expected = exclude & mask[..., None]
    fit.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), fit)
    np.testing.assert_array_equal(load_fit(tmp_path / "fit.h5").outliers, expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit[1:, 2])).outliers, expected[1:, 2])
    np.testing.assert_array_equal(fit[3, 2, 1].outliers, expected[3, 2, 1])


def test_a_checkpoint_of_other_exclusions_is_refused(tmp_path):
    model = RicianBayesModel(GTAB, **QUICK)
    model.fit(DATA, exclude=marks(96), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="data"):
        model.fit(DATA, exclude=marks(96, 1), checkpoint=tmp_path / "run")


def test_checks_and_region_means_skip_what_was_left_out():
    gtab, data = white_matter((10, 10, 4))
    exclude = np.zeros(data.shape[2:], bool)
    exclude[1, 20] = exclude[3, 40] = True
    dark, model = data * np.where(exclude, 0.2, 1), RicianBayesModel(gtab, target_ess=100)
    assert [note.kind for note in model.fit(dark).check(dark).notes] == ["dropout"]
    fit, region = model.fit(dark, exclude=exclude), np.ones(data.shape[:3], bool)
    assert fit.check(dark) == Verdict([], [])
    means = [region_mean("md", region, fit=fit, data=each) for each in (dark, data)]
    np.testing.assert_equal(*map(tuple, means))


def test_a_study_learns_without_what_is_excluded():
    gtab = phantom.protocol("short")
    data = living.noisy(living.voxels(gtab, 60, 0).signal, 20, 1)
    model, exclude = RicianBayesModel(gtab), marks(data.shape)
    told = learn_prior([(model, corrupted(data, exclude), None, {"exclude": exclude})])
    assert told == learn_prior([(model, np.where(exclude, np.nan, data), None)])
    with pytest.raises(TypeError, match="fourth entry"):
        learn_prior([(model, data, None, {"mask": None})])


def test_voxels_that_left_out_different_measurements_are_not_compared():
    exclude = np.zeros(DATA.shape, bool)
    exclude[1, 2, :, 30] = True
    low = RicianBayesModel(GTAB, **QUICK).fit(DATA)
    high = RicianBayesModel(GTAB, order=4, **QUICK).fit(DATA, exclude=exclude)
    with pytest.warns(UserWarning, match="In 2 voxels the fits left out different"):
        preferred = compare_orders([low, high]).preferred
    np.testing.assert_array_equal(preferred == 0, exclude.any(axis=-1))


@pytest.mark.parametrize("kind", [RicianBayesModel, RicianKurtosisModel])
@pytest.mark.parametrize("volumes", [[0], [1], 0, (0,), [[0]], [0, 1], [0.0]], ids=str)
def test_numbers_of_volumes_never_pass_for_marks(kind, volumes):
    with pytest.raises(ValueError, match=r"give np\.isin\(range\(n_volumes\), volumes\)"):
        kind(GTAB).fit(DATA, exclude=volumes)
