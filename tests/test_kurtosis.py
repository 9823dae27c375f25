"""A script for DiffusionKurtosisModel runs unchanged, and its fit does what a tensor fit does."""

import inspect
import pickle
import warnings

import living
import numpy as np
import phantom
import pytest
import slab
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst import dki, dki_micro, dti
from dipy.reconst.cross_validation import kfold_xval
from dipy.reconst.weights_method import weights_method_wls_m_est
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from fits import angle_between, assert_same_fit
from scipy.spatial.transform import Rotation
from tissue import QUICK, SHAPE, TWO_SHELLS, image, kurtosis_fit, scan

from dipy_rician import (
    RicianBayesModel,
    RicianKurtosisFit,
    RicianKurtosisModel,
    compare_models,
    compare_orders,
    load_fit,
)
from dipy_rician.models.kurtosis import KurtosisSignal
from dipy_rician.regions import region_mean
from dipy_rician.sampling import voxelwise
from dipy_rician.tracking import posterior_tracking

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::dipy_rician.ConvergenceWarning",
    "ignore::PendingDeprecationWarning",
    "ignore::FutureWarning:arviz",  # It warns at its first import of each day.
)
GTAB = TWO_SHELLS
KURTOSES = ("mk", "ak", "rk", "mkt", "rtk", "kfa")
MAPS = (*KURTOSES, "kt", "fa", "md", "ad", "rd", "evals", "quadratic_form", "color_fa", "mode")


def value(fit, name):
    found = getattr(fit, name)
    return found() if callable(found) else found


def fit_of(data, gtab=GTAB, **options):
    return RicianKurtosisModel(gtab, **options).fit(data)


@pytest.fixture(scope="module")
def fit():
    return kurtosis_fit()


@pytest.fixture(scope="module")
def fitted(fit):
    return fit[fit.md > 0]


@pytest.fixture(scope="module")
def as_dipys(fitted):
    """DIPY's fit with the same parameters."""
    model = dki.DiffusionKurtosisModel(GTAB)
    return dki.DiffusionKurtosisFit(model, fitted.model_params.copy(), model_S0=fitted.S0_hat)


def test_every_member_of_dipys_pair_is_there(fit, as_dipys):
    assert isinstance(fit, dki.DiffusionKurtosisFit) and type(fit[0]) is RicianKurtosisFit
    for ours, theirs in (fit, as_dipys), (fit.model, as_dipys.model):
        assert [name for name in dir(theirs) if not hasattr(ours, name)] == []
    for name in ("design_matrix", "inverse_design_matrix", "min_diffusivity"):
        np.testing.assert_array_equal(getattr(fit.model, name), getattr(as_dipys.model, name))
    for name in ("mk", "ak", "rk", "rtk", "akc", "kmax"):
        assert inspect.signature(getattr(fit, name)) == inspect.signature(getattr(as_dipys, name))


@pytest.mark.parametrize("name", MAPS)
def test_maps_are_dipys_functions_of_the_parameters(fit, fitted, as_dipys, name):
    np.testing.assert_allclose(value(fitted, name), value(as_dipys, name), atol=1e-14, strict=True)
    assert not value(fit, name)[fit.md == 0].any()


def test_the_axonal_water_fraction_is_dipys_and_has_intervals(fit, fitted):
    theirs = dki_micro.axonal_water_fraction(fitted.model_params)
    np.testing.assert_allclose(fitted.awf, theirs, atol=0.015)
    low, high = fitted.posterior.interval("awf")
    assert (low < high).all() and np.mean((low < theirs) & (theirs < high)) > 0.6
    assert not fit.awf[fit.md == 0].any()


def test_an_unfitted_voxel_does_not_spoil_the_microstructure(fit):
    assert fit.diagnostics.unfitted.any()
    tortuosity, inside = fit.microstructure().tortuosity, fit.md > 0
    params = fit.model_params[inside]
    awf = dki_micro.axonal_water_fraction(params)
    hindered = dti.eig_from_lo_tri(dki_micro.diffusion_components(params, awf=awf)[0])[:, :3]
    theirs = dki_micro.tortuosity(hindered[:, 0], hindered[:, 1:].mean(axis=1))
    np.testing.assert_allclose(tortuosity[inside], theirs, rtol=0.03)
    assert not tortuosity[~inside].any()


def test_the_parallel_keywords_of_dipys_development_version_are_taken():
    model = RicianKurtosisModel(GTAB, engine="ray", n_jobs=1, vox_per_chunk=100)
    assert model.num_threads == 1
    assert RicianKurtosisModel(GTAB, n_jobs=1, num_threads=2).num_threads == 2


def test_methods_equal_dipys(fitted, as_dipys):
    other = phantom.protocol("multishell")
    for method, arguments, keywords in [
        ("akc", [default_sphere], {}),
        ("adc", [default_sphere], {}),
        ("odf", [default_sphere], {}),
        ("mk", [], {"min_kurtosis": 0.7, "max_kurtosis": 0.9}),
        ("rk", [], {"analytical": False}),
        ("kmax", [], {"mask": np.arange(len(fitted.md)) < 2}),
        ("predict", [other], {}),
        ("predict", [other], {"S0": fitted.fa}),
    ]:
        a, b = (getattr(each, method)(*arguments, **keywords) for each in (fitted, as_dipys))
        np.testing.assert_allclose(a, b, rtol=1e-8, strict=True)
    expected = fitted.model.predict(fitted.model_params, S0=fitted.S0_hat)
    np.testing.assert_allclose(fitted.predict(GTAB, S0=None), expected)
    assert 0 < dki_micro.axonal_water_fraction(fitted.model_params[0]) < 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"fit_method": "OLS", "return_leverages": True, "return_S0_hat": True, "min_signal": 1},
        {"fit_method": "CWLS", "cvxpy_solver": "CLARABEL", "convexity_level": 4},
        {"fit_method": "nlls", "jac": False, "fail_is_nan": False},
        {"fit_method": dki.ls_fit_dki},
    ],
    ids=["OLS", "CWLS", "NLLS", "a function"],
)
def test_dipys_keywords_change_nothing(fit, keywords, tmp_path):
    data = image()[0][1, 1]
    ours = fit_of(data, prior=fit.prior, **keywords)
    assert_same_fit(ours, fit_of(data, prior=fit.prior))
    ours.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), ours)


@pytest.mark.parametrize(
    "keywords",
    [
        {"fit_method": "RESTORE", "sigma": 30},
        {"fit_method": "RWLS"},
        {"weights_method": weights_method_wls_m_est, "fit_type": "WLS", "num_iter": 4},
    ],
)
def test_a_robust_method_turns_rejection_on(keywords):
    assert RicianKurtosisModel(GTAB, **keywords).outliers == "reject"


def test_dipys_other_ways_to_fit(fit):
    data, mask = image()
    assert_same_fit(fit.model.multi_fit(data, mask=mask, weights=True)[0], fit)
    data[..., 20] *= 5
    robust, extra = fit.model.iterative_fit(data, mask=mask, num_iter=4)
    assert robust.outliers[mask][:, 20].mean() > 0.9
    assert not extra["robust"][robust.outliers].any()


UNTIED = "voxels cannot be tied to each other under a learned prior"


@pytest.mark.parametrize(
    ("options", "error", "complaint"),
    [
        ({"regularization": "edge"}, ValueError, f"Leave out regularization: {UNTIED}"),
        ({"sigma": "pooled"}, ValueError, f'Leave out sigma="pooled": {UNTIED}'),
        ({"fit_method": "JOANA"}, ValueError, "fit_method must be one of"),
        ({"min_signal": -1}, ValueError, "min_signal must be above 0"),
        ({"order": 4}, TypeError, "RicianKurtosisModel.*unexpected keyword argument 'order'"),
    ],
)
def test_refusals(options, error, complaint):
    with pytest.raises(error, match=complaint):
        RicianKurtosisModel(GTAB, **options)


@pytest.mark.parametrize("index", [2, (1, 2, 0), (0, 0, 0), np.s_[1:4, :, 2], np.s_[:0]], ids=str)
def test_slices(fit, index):
    part = fit[index]
    assert part.prior is fit.prior
    for name in (*KURTOSES, "kt", "model_params", "dic"):
        np.testing.assert_allclose(value(part, name), value(fit, name)[index], strict=True)
    np.testing.assert_allclose(part.posterior.std("mk"), fit.posterior.std("mk")[index])
    np.testing.assert_allclose(part.predict(GTAB), fit.predict(GTAB)[index], strict=True)


def test_a_single_voxel_is_fitted_under_the_built_in_prior():
    data = image()[0][1, 1, 1]
    alone, in_a_list = fit_of(data), fit_of(data[None])
    assert alone.shape == np.shape(alone.mk()) == () and alone.model_params.shape == (27,)
    assert alone.prior.n_voxels == 0
    assert_same_fit(alone, in_a_list[0])


@pytest.mark.parametrize("name", KurtosisSignal().draw_names)
def test_named_draws_are_the_maps_of_each_sample(fit, name):
    """DIPY's mk and rk are approximate where two eigenvalues are close."""
    draws, expected = fit.posterior.draws(name), value(fit.posterior.sample(7), name)
    tolerance = 0.05 if name in ("mk", "rk") else 1e-12
    np.testing.assert_allclose(draws[:, :, :, 7], expected, rtol=1e-6, atol=tolerance, strict=True)
    low, high = fit.posterior.interval(name)
    assert low.shape == expected.shape and (low <= high).all()


def test_without_draws_the_moments_remain(fit):
    lean = kurtosis_fit(n_samples=0)
    np.testing.assert_array_equal(lean.mk(), fit.mk())
    for name in (*KURTOSES, "kt", "fa"):
        np.testing.assert_allclose(lean.posterior.mean(name), fit.posterior.mean(name), rtol=1e-5)
        np.testing.assert_allclose(lean.posterior.std(name), fit.posterior.std(name), rtol=1e-5)
    with pytest.raises(ValueError, match="n_samples"):
        lean.posterior.interval("mk")


@pytest.mark.parametrize("options", [{}, {"n_samples": 0}, {"prior": "weak", **QUICK}], ids=str)
def test_saving_and_pickling(options, tmp_path):
    fit = kurtosis_fit(**options)[1:]
    fit.save(tmp_path / "fit.h5")
    for copy in load_fit(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit)):
        assert type(copy) is RicianKurtosisFit and type(copy.model) is RicianKurtosisModel
        assert copy.model._options.plain() == fit.model._options.plain()
        assert_same_fit(copy, fit)


def test_arviz(fit):
    drawn = fit[1, 1].to_arviz().posterior
    np.testing.assert_array_equal(drawn["mk"][0].T, fit[1, 1].posterior.draws("mk"))
    np.testing.assert_array_equal(
        drawn["kt"].sel(kt_entry="Wxxyy")[0].T, fit[1, 1].posterior.draws("kt")[..., 9]
    )


def test_threads_dask_and_a_torn_checkpoint_give_the_same_bits(fit, tmp_path, monkeypatch):
    (data, mask), path = image(), tmp_path / "run.ckpt"
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 7)
    model = RicianKurtosisModel(GTAB, num_threads=1)
    assert_same_fit(model.fit(data, mask, checkpoint=path), fit)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert_same_fit(model.fit(data, mask, checkpoint=path, engine="dask"), fit)
    with pytest.raises(ValueError, match="other options"):
        RicianBayesModel(GTAB, prior="learned").fit(data, mask, checkpoint=path)


def test_peaks(fit, fitted):
    np.testing.assert_allclose(fitted.peaks().peak_dirs[:, 0], fitted.evecs[..., 0])
    mask = fit.fa > 0.4
    assert mask.sum() >= 3
    model = RicianKurtosisModel(GTAB, prior=fit.prior)
    peaks = peaks_from_model(model, image()[0], default_sphere, 0.5, 25, mask=mask, return_sh=False)
    # The sphere's vertices are up to 5.5° from any direction.
    assert angle_between(peaks.peak_dirs[mask, 0], fit.evecs[mask][..., 0]).max() < 8


def test_posterior_tracking_follows_a_bundle():
    clean = phantom.signal(GTAB, phantom.cylinders(np.array([1, 0, 0]), 2e-3, 0))
    clean = (clean + phantom.signal(GTAB, phantom.cylinders(np.array([1, 0, 0]), 2e-3, 7e-4))) / 2
    fit = fit_of(phantom.add_noise(np.tile(clean, (6, 3, 3, 1)), 30, 0), **QUICK)
    everywhere = BinaryStoppingCriterion(np.ones(fit.shape))
    lines = list(posterior_tracking([[2, 1, 1]], everywhere, np.eye(4), fit=fit, n_draws=3))
    assert len(lines) == 3
    for line in lines:
        assert np.ptp(line[:, 0]) > 4 and np.abs(line[:, 1:] - 1).max() < 0.6


def test_the_mean_over_a_region(fit, fitted):
    with pytest.warns(UserWarning, match="Without data"):
        summary = region_mean(lambda draw: draw.mkt(), np.ones(SHAPE, bool), fit=fit)
    np.testing.assert_allclose(summary.draws, fitted.posterior.draws("mkt").mean(axis=0))


def test_cross_validation_predicts_to_within_the_noise():
    clean = living.voxels(GTAB, 12, 0).signal
    data = phantom.add_noise(clean, 40, 0)
    np.random.seed(0)  # noqa: NPY002, which kfold_xval draws from
    predicted = kfold_xval(RicianKurtosisModel(GTAB), data, 4, **QUICK)
    assert np.sqrt(np.mean((predicted - clean) ** 2)) < phantom.S0 / 40


@pytest.mark.parametrize("prior", ["learned", "weak"])
def test_noise_free_data_give_their_parameters_back(fitted, prior):
    truth = fitted[:8]
    found = fit_of(truth.predict(GTAB, S0=None), prior=prior)
    np.testing.assert_allclose(found.quadratic_form, truth.quadratic_form, atol=1e-7)
    np.testing.assert_allclose(found.kt, truth.kt, atol=1e-3)
    np.testing.assert_allclose(found.S0_hat, truth.S0_hat, rtol=1e-4)


def monte_carlo_scores(a, b, quantity):
    """Differences of two fits' means, over the errors that their worst ESS allows."""
    spread = np.hypot(
        *(each.posterior.std(quantity).T / each.diagnostics.ess**0.5 for each in (a, b))
    )
    return (quantity(a) - quantity(b)).T / spread


def assert_standard(scores):
    """Each voxel counts as one independent score, and 4 standard errors are allowed."""
    assert np.sqrt(np.mean(scores**2)) < 1 + 4 / np.sqrt(2 * scores.shape[-1])


@pytest.mark.parametrize("options", [{}, {"sampler": "augmented", "target_ess": 100}], ids=str)
def test_two_seeds_agree_as_their_ess_says(fit, options):
    data = scan(GTAB, 24 if options else 150, snr=12, seed=1)[0]
    a = fit_of(data, prior=fit.prior)
    b = fit_of(data, prior=fit.prior, random_seed=1, **options)
    scores = monte_carlo_scores(a, b, lambda each: each._parameters)
    assert_standard(scores)
    assert scores.std() > 0.4  # nor is the ESS far too low


def test_turning_the_gradients_turns_the_tensors(fit, fitted):
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    turned = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs @ turn.T)
    other = fit_of(image()[0][fit.md > 0], turned, prior=fit.prior)

    def signal(each):
        return each.predict(each.model.gtab)[:, 3:]

    assert_standard(monte_carlo_scores(fitted, other, signal))
    assert_standard(monte_carlo_scores(fitted, other, lambda each: each.mkt()))


@pytest.mark.parametrize("unit", [1e-3, 1e6], ids=["ms/µm²", "s/m²"])
def test_the_unit_of_b_does_not_change_the_kurtosis(fit, unit):
    gtab = gradient_table(GTAB.bvals * unit, bvecs=GTAB.bvecs, b0_threshold=0)
    other = RicianKurtosisModel(gtab).fit(*image())
    for name in KURTOSES:
        assert (abs(value(other, name) - value(fit, name)) <= fit.posterior.std(name)).all()
    np.testing.assert_allclose(other.akc(default_sphere), fit.akc(default_sphere), atol=0.2)


@pytest.mark.parametrize("options", [{"n_coils": 8}, {"n_coils": 8, "sigma": 40.0}], ids=str)
def test_the_floor_of_many_coils_is_not_taken_for_kurtosis(options):
    clean, labels = living.voxels(GTAB, 150, 2)
    clean = clean[labels != living.FLUID]
    data, model = phantom.add_noise(clean, 25, 0, n_coils=8), dki.DiffusionKurtosisModel(GTAB)
    truth, found = model.fit(clean).mkt(), fit_of(data, **QUICK, **options)
    assert abs(np.mean(found.mkt() - truth)) < np.mean(model.fit(data).mkt() - truth) / 3


@pytest.mark.parametrize("snr", [12, 40])
def test_pure_fluid_gets_no_kurtosis_to_raise_its_md(snr):
    brain = slab.slab(GTAB, (16, 16, 8), 3)
    fluid = fit_of(slab.acquired(brain.signal, snr, 1), **QUICK)[brain.fluid == 1]
    assert fluid.md.mean() == pytest.approx(3e-3, rel=0.04)
    assert np.median(fluid.mk()) < 0.1


def test_dic_prefers_kurtosis_where_the_signal_bends():
    bent = scan(GTAB, 15, snr=100)[0]
    straight = phantom.add_noise(phantom.signal(GTAB, phantom.brain((4, 4, 1)).tensors), 100, 0)
    data, mask = np.r_[bent, straight.reshape(16, -1)], np.arange(31) > 0
    with warnings.catch_warnings(action="ignore"):  # of the bend
        tensors = RicianBayesModel(GTAB).fit(data, mask)
    kurtosis = fit_of(data, prior="weak", **QUICK)
    found = compare_models([tensors, kurtosis])
    assert found.preferred[0] == ""
    assert np.mean(found.preferred[1:15] == "kurtosis") > 0.7
    assert np.mean(found.preferred[15:] == "order 2") > 0.7
    assert found.totals == pytest.approx(
        {"order 2": tensors.dic.sum(), "kurtosis": kurtosis.dic[mask].sum()}
    )
    np.testing.assert_allclose(
        found.differences["kurtosis"] - found.differences["order 2"],
        mask * (kurtosis.dic - tensors.dic),
    )
    with pytest.raises(ValueError, match="each of another model"):
        compare_models([kurtosis, kurtosis])
    with pytest.raises(ValueError, match="use compare_models"):
        compare_orders([tensors, kurtosis])
