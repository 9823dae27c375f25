"""Files of every released format stay readable. Those in data/ are never to be written anew."""

from pathlib import Path

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from tissue import QUICK, TWO_SHELLS, fit_quietly, scan

from dipy_rician import RicianKurtosisModel, SpatialPrior, load_fit, load_prior
from dipy_rician.diagnostics import Move

pytestmark = pytest.mark.filterwarnings("error")
DATA = Path(__file__).parent / "data"


def test_format_1_of_independent_voxels():
    """Fibres along x at SNR 40, one voxel outside the mask, and one without signal."""
    fit = load_fit(DATA / "format_1_order_4.h5")
    model, voxel = fit.model, fit[1, 0]
    assert (model.order, model.n_samples, model.random_seed) == (4, 8, 7)
    np.testing.assert_array_equal(model.sigma, np.full((3, 2), 25.0))
    np.testing.assert_allclose(model.gtab.gradients, phantom.protocol("short").gradients, atol=1e-9)
    assert np.argwhere(~fit.mask).tolist() == [[0, 0]]
    assert np.argwhere(fit.diagnostics.unfitted).tolist() == [[2, 1]]
    assert abs(voxel.evecs[0, 0]) > 0.99
    assert voxel.fa == pytest.approx(0.79597251)
    assert voxel.md == pytest.approx(0.00076494615)
    assert voxel.coefficients[model.coefficient_names.index("Dxxyy")] == pytest.approx(
        0.00034280485
    )
    assert voxel.S0_hat == pytest.approx(989.62547)
    assert voxel.dic == pytest.approx(492.88643)
    assert voxel.diagnostics.ess == pytest.approx(421.44496)
    assert voxel.posterior.sample(5).S0_hat == pytest.approx(1004.8699)
    assert voxel.posterior.std("md") == pytest.approx(2.6348967e-05)


def test_format_1_of_a_field():
    """Fibres along y where x < 2, beside grey matter, at SNR 30."""
    fit = load_fit(DATA / "format_1_edge.h5")
    voxel = fit[1, 1, 0]
    assert fit.shape == (4, 3, 2) and fit.diffusivity_scale == 1e-3
    assert fit.model.regularization == SpatialPrior("edge", voxel_size=(2, 2, 3))
    assert abs(voxel.evecs[1, 0]) > 0.99
    assert voxel.fa == pytest.approx(0.78814398)
    assert voxel.sigma == pytest.approx(32.016414)
    assert voxel.posterior.std("fa") == pytest.approx(0.011074381)
    assert voxel.edge_weights == pytest.approx([0.0061960798, 1, 1])
    assert voxel.boundaries == pytest.approx(0.99380392)
    assert fit.diagnostics.burn_in == 81
    assert fit.diagnostics.log_posterior[-1] == pytest.approx(1955.9368)
    assert fit.hyperparameters["eta"].mean() == pytest.approx(9.8681168e08)


@pytest.mark.parametrize("name", ["format_1_order_4.h5", "format_1_edge.h5"])
def test_diagnostics_that_the_first_release_did_not_save(name):
    fit = load_fit(DATA / name)
    found = fit.diagnostics
    assert found.move.shape == found.divergences.shape == fit.shape
    assert (found.move == Move.NONE).all() and not found.divergences.any()
    assert found.log_likelihood.size == found.log_prior.size == 0


def test_format_2_of_kurtosis_under_a_given_prior():
    """Living tissue at SNR 30, one voxel outside the mask, and one without signal."""
    fit = load_fit(DATA / "format_2_kurtosis.h5")
    model, voxel = fit.model, fit[1, 0]
    assert isinstance(model, RicianKurtosisModel) and (model.n_samples, model.random_seed) == (8, 7)
    assert fit.prior == model.prior == load_prior(DATA / "format_1_prior.json")
    np.testing.assert_allclose(model.gtab.gradients, TWO_SHELLS.gradients, atol=1e-9)
    assert np.argwhere(~fit.mask).tolist() == [[0, 0]]
    assert np.argwhere(fit.diagnostics.unfitted).tolist() == [[2, 1]]
    assert voxel.fa == pytest.approx(0.013970296)
    assert voxel.md == pytest.approx(0.0023554389)
    assert voxel.mkt() == pytest.approx(0.53465467)
    assert voxel.kt[[0, 4, 14]] == pytest.approx([0.52820898, -0.0027142773, -6.7381626e-05])
    assert voxel.sigma == pytest.approx(27.327358)
    assert voxel.dic == pytest.approx(888.32955)
    assert voxel.diagnostics.move == Move.INDEPENDENCE
    assert voxel.posterior.std("ak") == pytest.approx(0.025859707)


def test_format_1_of_a_prior():
    """Learned for kurtosis from 200 voxels of living tissue at SNR 30."""
    prior = load_prior(DATA / "format_1_prior.json")
    assert (prior.n_voxels, prior.converged) == (200, True)
    assert prior._mixture.means[0] * prior._scale ** np.r_[1, 2] == pytest.approx(
        [0.00088392263, 7.1954461e-07]
    )
    assert prior._mixture.covariances[1][0, 0, 1] == pytest.approx(0.012546238)
    data, labels = scan(TWO_SHELLS, 30, snr=30)
    fit = fit_quietly(RicianKurtosisModel(TWO_SHELLS, prior=prior, **QUICK), data)
    assert 0.8 < np.median(fit.mk()[labels == living.WHITE]) < 1.2


def test_format_3_of_runs_and_gaussian_noise():
    """Fibres along x, whose odd volumes are a run 1.2 times as bright. Volume 4 was excluded."""
    fit, runs = load_fit(DATA / "format_3_runs.h5"), np.arange(22) % 2
    assert fit.noise == fit.model.noise == "gaussian" and fit.model.runs == tuple(runs)
    clean = phantom.signal(
        fit.model.gtab, phantom.cylinders(np.broadcast_to([1.0, 0, 0], (3, 2, 3)))
    )
    data, voxel = np.random.default_rng(3).normal(clean * 1.2**runs, 30), fit[1, 0]
    data[1, 0, 7] *= 0.1
    assert np.flatnonzero(voxel.outliers).tolist() == [4, 7]
    assert voxel.fa == pytest.approx(0.76938492)
    assert voxel.S0_hat == pytest.approx(990.82763)
    assert voxel.unshrunk("md", data[1, 0])[0] == pytest.approx(0.00075883, rel=1e-3)


@pytest.mark.parametrize(
    "name", ["format_1_order_4.h5", "format_1_edge.h5", "format_2_kurtosis.h5"]
)
def test_earlier_formats_are_of_rice_noise_and_one_run(name):
    fit = load_fit(DATA / name)
    assert (fit.noise, fit.model.noise, fit.model.runs) == ("rice", "rice", None)
    assert fit.model.survey is False and fit.model.local_prior is False


def surveyed_scan():
    """The second half of its volumes is 5% darker, and its highest shell bends away."""
    gtab = living.shells(4, (1000, 14), (3000, 14))
    order = np.r_[0:2, 4:11, 18:25, 2:4, 11:18, 25:32]
    gtab = gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])
    clean = living.voxels(gtab, 120, 4).signal * np.repeat([1, 0.95], 16)
    return gtab, living.noisy(clean, 50, 4).round()


def test_format_4_of_a_surveyed_scan():
    """The file holds the first three voxels of a fit of tensors."""
    fit, (gtab, data) = load_fit(DATA / "format_4_surveyed.h5"), surveyed_scan()
    assert fit.plan["volumes"].value == np.flatnonzero(gtab.bvals < 3000).tolist()
    assert fit.plan["gain"].source == "measured" and fit.model.survey
    assert fit.plan["gain"].value[-1] / fit.plan["gain"].value[0] == pytest.approx(0.95, abs=0.01)
    assert fit.fa[0] == pytest.approx(0.07695072)
    assert fit.unshrunk("md", data[:3])[0][0] == pytest.approx(0.00143730, rel=1e-3)
