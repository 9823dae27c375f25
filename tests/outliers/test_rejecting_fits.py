"""Fits that reject: their accuracy, and rejection beside every other option."""

import living
import numpy as np
import pytest
from corrupted import assert_found, dropout, measured, tissue
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from fits import assert_same_fit
from outliers import ONE_SHELL, rejected
from tissue import QUICK, TWO_SHELLS

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.signals.directions import unit_vectors
from dipy_rician.survey.outliers import search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN, LABELS = living.voxels(ONE_SHELL, 1000, 21)
TRUTH, TISSUE = TensorModel(ONE_SHELL).fit(CLEAN), LABELS != living.FLUID
DATA, HIT = measured(tissue(TWO_SHELLS, 5, 4, 3), dropout(TWO_SHELLS, 3), snr=30)


def error(fit):
    tensors = fit.quadratic_form.reshape(-1, 3, 3)
    return np.sqrt(np.mean((tensors - TRUTH.quadratic_form)[TISSUE] ** 2))


@pytest.mark.parametrize(
    ("shape", "share", "most"), [((50, 20), 0.1, 1.08), ((1000,), 0.1, 1.15), ((50, 20), 0, 1.03)]
)
def test_nearly_as_good_as_being_told(shape, share, most):
    data, hit = measured(CLEAN.reshape(*shape, -1), dropout(ONE_SHELL, shape[-1], share))
    fit = RicianBayesModel(ONE_SHELL, outliers="reject").fit(data)
    assert error(fit) < most * error(RicianBayesModel(ONE_SHELL).fit(data, exclude=hit))
    low, high = (np.ravel(each) for each in fit.posterior.interval("md"))
    assert 0.86 < ((low < TRUTH.md) & (high > TRUTH.md))[TISSUE].mean() < 0.95


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RicianBayesModel, {"prior": "learned"}),
        (RicianBayesModel, {"prior": "flat", "order": 4}),
        (RicianBayesModel, {"regularization": "edge"}),
        (RicianBayesModel, {"sigma": "pooled", "n_coils": 2}),
        (RicianKurtosisModel, {}),
    ],
    ids=str,
)
def test_rejecting_is_excluding_what_was_found(kind, options):
    fit = kind(TWO_SHELLS, outliers="reject", **options, **QUICK).fit(DATA)
    assert_found(fit.outliers, HIT)
    told = kind(TWO_SHELLS, **options, **QUICK).fit(DATA, exclude=fit.outliers)
    np.testing.assert_array_equal(fit.model_params, told.model_params)


def test_checkpoints_and_dask(tmp_path):
    model = RicianBayesModel(TWO_SHELLS, outliers="reject", **QUICK)
    path, expected = tmp_path / "run.ckpt", model.fit(DATA)
    assert_same_fit(model.fit(DATA, checkpoint=path), expected)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert_same_fit(model.fit(DATA, checkpoint=path), expected)
    assert_same_fit(model.fit(DATA, engine="dask"), expected)
    with pytest.raises(ValueError, match="checkpoint"):
        RicianBayesModel(TWO_SHELLS, **QUICK).fit(DATA, checkpoint=path)


def test_threads_and_tasks_change_nothing(monkeypatch):
    data = measured(tissue(ONE_SHELL, 20, 20, 3), dropout(ONE_SHELL, 3), snr=10)[0]
    expected = rejected(ONE_SHELL, data)
    monkeypatch.setattr(search, "TASK_VALUES", 36 * 50)
    for n in (1, 3):
        np.testing.assert_array_equal(rejected(ONE_SHELL, data, num_threads=n), expected)


def test_an_empty_mask():
    fit = RicianBayesModel(TWO_SHELLS, outliers="reject").fit(DATA, np.zeros(DATA.shape[:3]))
    assert not fit.outliers.any()


def test_bent_gradients_are_no_outliers():
    deviation = np.diag([0.1, -0.1, 0.05])
    bent = gradient_table(
        TWO_SHELLS.bvals * (((TWO_SHELLS.bvecs @ (np.eye(3) + deviation)) ** 2).sum(axis=1)),
        bvecs=unit_vectors(TWO_SHELLS.bvecs @ (np.eye(3) + deviation)),
    )
    data, hit = measured(tissue(bent, 5, 4, 3), dropout(bent, 3), snr=100)
    model = RicianBayesModel(TWO_SHELLS, outliers="reject", **QUICK)
    grad_dev = np.broadcast_to(deviation.ravel(), (5, 4, 3, 9))
    assert_found(model.fit(data, grad_dev=grad_dev).outliers, hit)
