"""The fit of a field slices, pickles, saves and tracks as that of independent voxels does."""

import functools
import pickle

import numpy as np
import phantom
import pytest
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from fits import assert_same_fit, masked_fit, quiet_fit

from dipy_rician import load_fit
from dipy_rician.regions import region_mean
from dipy_rician.tracking import connection_probability

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
FIELDS = [
    {"regularization": "edge"},
    {"regularization": "gaussian", "n_samples": 0},
    {"sigma": "pooled", "order": 4},
]
MASK = np.ones((8, 3, 3), bool)
MASK[0] = False


@functools.cache
def field_fit(n_samples=10, **options):
    """A straight bundle along x, with a voxel at (4, 0, 0) that cannot be fitted."""
    gtab = phantom.protocol("short")
    axes = np.broadcast_to([1.0, 0, 0], (*MASK.shape, 3))
    data = phantom.add_noise(phantom.signal(gtab, phantom.cylinders(axes)), 30, 0)
    data[4, 0, 0] = 0
    return quiet_fit(gtab, data, MASK, n_samples=n_samples, target_ess=20, **options)


@pytest.mark.parametrize("options", FIELDS)
@pytest.mark.parametrize("index", [..., np.s_[2:6, :, 0], (3, 1, 1)])
def test_slices_pickle_and_save(tmp_path, options, index):
    whole = field_fit(**options)
    fit = whole[index]
    np.testing.assert_allclose(fit.posterior.std("md"), whole.posterior.std("md")[index])
    np.testing.assert_equal(fit.hyperparameters, whole.hyperparameters)
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)
    fit.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), fit)


def test_hyperparameters_leave_out_the_burn_in():
    fit = field_fit(regularization="edge")
    assert set(fit.hyperparameters) == {"spectrum", "eta", "lam", "rho"}
    assert 0 < fit.diagnostics.burn_in < len(fit.diagnostics.log_posterior)
    for name, trace in fit.hyperparameter_traces.items():
        np.testing.assert_array_equal(fit.hyperparameters[name], trace[fit.diagnostics.burn_in :])
    assert masked_fit().hyperparameters == {}
    assert not hasattr(masked_fit(), "edge_weights")


def test_a_sample_is_a_draw_of_the_whole_field():
    fit = field_fit(regularization="edge")
    draw = fit.posterior.sample(4)
    np.testing.assert_allclose(draw.fa, fit.posterior.draws("fa")[..., 4])
    np.testing.assert_array_equal(draw[2:5].edge_weights, fit.edge_weights[2:5])


@pytest.mark.parametrize("options", [FIELDS[0], FIELDS[2]])
def test_tracking_and_region_means(options):
    fit = field_fit(**options)
    stop = BinaryStoppingCriterion(MASK)
    probability = connection_probability([1, 1, 1], stop, np.eye(4), fit=fit, n_draws=3)
    assert (probability[1:5, 1, 1] == 1).all()
    # One voxel's MD is known to about 3%.
    assert region_mean(lambda f: abs(f.md / 2.3e-3 * 3 - 1) < 0.1, MASK, fit=fit).mean > 0.9
