"""A script for TensorModel runs unchanged, and the fit behaves as a TensorFit."""

import copy
import pickle

import numpy as np
import phantom
import pytest
from dipy.data import default_sphere
from dipy.reconst import dti
from dipy.reconst.base import ReconstModel
from dipy.reconst.cross_validation import kfold_xval
from fits import SHAPE, angle_between, assert_same_fit, masked_fit, quiet_fit, white_matter

from dipy_rician import RicianBayesModel

pytestmark = pytest.mark.filterwarnings("error")

METHODS = {"adc", "odf", "predict", "lower_triangular"}
TENSOR_MAPS = sorted({name for name in vars(dti.TensorFit) if name[0] != "_"} - METHODS - {"shape"})
OWN_MAPS = [
    *("model_params", "sigma", "coefficients", "diffusivity_sh", "shm_coeff", "matrix_form"),
    *("matrix_evals", "dic", "effective_parameters", "mask"),
]
DIAGNOSTICS = ["ess", "rhat", "acceptance", "sweeps", "converged", "noise_limited", "nonpositive"]
INDICES = [
    2,
    -1,
    (1, 2, 0),
    (0, 0, 0),
    np.s_[1:4, :, 2],
    np.s_[..., ::-2],
    np.s_[None, 3],
    np.s_[:0],
    ([4, 1, 1], [0, 2, 2]),
    np.random.default_rng(0).random(SHAPE) < 0.5,
]


def all_maps(fit):
    gtab = fit.model.gtab
    return {
        **{name: getattr(fit, name) for name in TENSOR_MAPS + OWN_MAPS},
        **{name: getattr(fit.diagnostics, name) for name in [*DIAGNOSTICS, "unfitted"]},
        "adc": fit.adc(default_sphere),
        "odf": fit.odf(default_sphere),
        "predict": fit.predict(gtab),
        "lower_triangular": fit.lower_triangular(),
        "std": fit.posterior.std("evals"),
        "low": fit.posterior.interval("fa")[0],
        "cone": fit.posterior.cone(),
    }


def as_dipys(fit):
    """DIPY's fit of the same tensors, with LAPACK's eigensystems."""
    evals, evecs = dti.decompose_tensor(dti.from_lower_triangular(fit.coefficients))
    params = np.concatenate([evals, evecs.reshape(*fit.shape, 9)], axis=-1)
    return dti.TensorFit(dti.TensorModel(fit.model.gtab), params, model_S0=fit.S0_hat)


@pytest.fixture
def fitted():
    return masked_fit()[masked_fit().md > 0]


def test_types():
    assert isinstance(masked_fit(), dti.TensorFit)
    assert isinstance(masked_fit().model, ReconstModel)


@pytest.mark.parametrize("name", TENSOR_MAPS)
def test_maps_equal_those_of_tensorfit(fitted, name):
    ours, theirs = getattr(fitted, name), getattr(as_dipys(fitted), name)
    if name in ("evecs", "directions"):
        ours, theirs = np.abs(ours), np.abs(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-14, strict=True)


def test_methods_equal_those_of_tensorfit(fitted):
    theirs, gtab = as_dipys(fitted), phantom.protocol("multishell")
    for method, argument, options in [
        ("adc", [default_sphere], {}),
        ("odf", [default_sphere], {}),
        ("lower_triangular", [], {"b0": 2.0}),
        ("predict", [gtab], {}),
        ("predict", [gtab], {"S0": 1}),
        ("predict", [gtab], {"S0": fitted.fa, "step": 7}),
    ]:
        a, b = (getattr(fit, method)(*argument, **options) for fit in (fitted, theirs))
        np.testing.assert_allclose(a, b, rtol=1e-8, strict=True)


def test_the_model_predicts_as_the_fit_does(fitted):
    np.testing.assert_allclose(
        fitted.model.predict(fitted.model_params, S0=fitted.S0_hat),
        fitted.predict(fitted.model.gtab),
    )


def test_at_high_snr_the_fit_is_that_of_nonlinear_least_squares():
    gtab, data = white_matter((40,), snr=100)
    fit = quiet_fit(gtab, data)
    theirs = dti.TensorModel(gtab, fit_method="NLLS").fit(data)
    # Monte Carlo error is 0.05 of a posterior sd, and the noise floor adds about as much.
    distance = (fit.coefficients - theirs.lower_triangular()) / fit.posterior.std("coefficients")
    assert np.sqrt(np.mean(distance**2)) < 0.15
    assert angle_between(fit.evecs[..., 0], theirs.evecs[..., 0]).max() < 0.2


@pytest.mark.parametrize("order", [2, 4])
def test_every_map_is_zero_where_nothing_was_fitted(order):
    fit = masked_fit(order=order)
    for name, values in all_maps(fit).items():
        assert np.isfinite(values).all(), name
        assert not values[0].any(), name
        assert values[2, 2, 2].any() == (name in ("mask", "unfitted")), name


@pytest.mark.parametrize("order", [2, 4])
def test_slicing_commutes_with_every_map(order):
    fit = masked_fit(order=order)
    whole = all_maps(fit)
    for index in INDICES:
        voxels = np.arange(fit.md.size).reshape(SHAPE)[index]
        assert fit[index].shape == voxels.shape
        for name, values in all_maps(fit[index]).items():
            expected = whole[name].reshape(-1, *whole[name].shape[3:])[voxels]
            np.testing.assert_allclose(
                values, expected, rtol=1e-7, atol=1e-13, strict=True, err_msg=name
            )


def test_an_index_beyond_the_voxels():
    for index in (5, (1, 1, 1, 1)):
        with pytest.raises(IndexError):
            masked_fit()[index]


@pytest.mark.parametrize("options", [{}, {"order": 4}, {"n_samples": 0}])
def test_pickling_and_copying(options):
    for index in [..., *INDICES]:
        fit = masked_fit(**options)[index]
        assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)
        assert_same_fit(copy.deepcopy(fit), fit)


def test_a_pickled_slice_leaves_the_other_voxels_behind():
    assert len(pickle.dumps(masked_fit()[1, 1, 1])) < len(pickle.dumps(masked_fit())) / 5


@pytest.mark.parametrize("shape", [(), (1,), (6,), (2, 3), (1, 6, 1), (1, 2, 1, 3, 1)])
def test_any_leading_shape(shape):
    gtab, data = white_matter((int(np.prod(shape)),))
    row = all_maps(quiet_fit(gtab, data))
    for name, values in all_maps(quiet_fit(gtab, data.reshape(*shape, -1))).items():
        expected = row[name].reshape((*shape, *row[name].shape[1:]))
        np.testing.assert_allclose(values, expected, rtol=1e-9, strict=True, err_msg=name)


def test_the_model_keeps_nothing_from_a_fit():
    gtab, data = white_matter((2,))
    model = RicianBayesModel(gtab)
    model.fit(data[0])  # fills the signal model's cached tables
    before = pickle.dumps(model)
    model.fit(data)
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"order": 4, "mask": np.ones(6, bool)}])
def test_kfold_xval(options):
    gtab, data = white_matter((6,), snr=100)
    predicted = kfold_xval(RicianBayesModel(gtab), data, 4, **options)
    # The error is the noise, the same again from S0's one measurement, and a little from the fit.
    assert 0.9 * 10 < np.std((predicted - data)[:, 1:]) < 1.6 * 10


@pytest.mark.parametrize(
    "arguments",
    [
        {"fit_method": "OLS"},
        {"fit_method": "nlls", "return_S0_hat": True},
        {"fit_method": dti.wls_fit_tensor},
        {"min_signal": 1e-4, "step": 1000},
    ],
)
def test_the_arguments_of_tensormodel_change_nothing(arguments):
    gtab, data = white_matter((2,))
    assert_same_fit(quiet_fit(gtab, data, **arguments), quiet_fit(gtab, data))


@pytest.mark.parametrize("method", ["RESTORE", "restore", "RWLS", "RNLLS", dti.restore_fit_tensor])
def test_a_robust_method_turns_rejection_on(method):
    gtab = phantom.protocol("short")
    assert RicianBayesModel(gtab, fit_method=method, sigma=20.0).outliers == "reject"
    assert RicianBayesModel(gtab, fit_method="NLLS").outliers == "auto"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("order", [0, 3, 10, "2", None, True]),
        ("regularization", ["tv", 0.1, True]),
        ("sigma", [0, -1.0, np.nan, np.inf, "auto", True, 1j]),
        ("n_coils", [0.5, 129, np.nan]),
        ("survey", ["yes", None]),
        ("bmax", [-1, np.nan, "high"]),
        ("positive", ["yes", None]),
        ("prior", ["Weak", None]),
        ("sampler", ["gibbs"]),
        ("diffusivity_scale", [0, np.inf]),
        ("block_radius", [-1, 1.5]),
        ("target_ess", [0, np.nan, "400"]),
        ("max_sweeps", [0, 2.5, np.inf]),
        ("n_samples", [-1, None, True]),
        ("random_seed", [-1, 2**64, 0.5]),
        ("num_threads", [0, 1.5, True]),
        ("verbose", ["yes"]),
        ("fit_method", ["best", None]),
        ("min_signal", [0]),
    ],
)
def test_a_bad_option_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} must"):
            RicianBayesModel(phantom.protocol("short"), **{name: value})
