"""What scripts for DIPY's models pass and read, for tensors and kurtosis alike."""

import functools

import living
import numpy as np
import pytest
from dipy.denoise.noise_estimate import estimate_sigma
from dipy.reconst import dki, dti
from fits import assert_same_fit
from tissue import QUICK, TWO_SHELLS, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel, learn_prior, load_fit

pytestmark = pytest.mark.filterwarnings("error", "ignore::dipy_rician.ConvergenceWarning")
DATA = scan(TWO_SHELLS, 6, snr=100)[0].reshape(3, 2, 1, -1)
MASK = np.arange(6).reshape(3, 2, 1) > 0
M = len(TWO_SHELLS.bvals)


@pytest.fixture(params=[RicianBayesModel, RicianKurtosisModel])
def model(request):
    return functools.partial(request.param, TWO_SHELLS, prior="weak", **QUICK)


@pytest.mark.parametrize("shape", [(M,), (1, M), (1, 1, 1, M), DATA.shape])
def test_sigma_by_volume_gives_way_to_our_own(model, shape, tmp_path):
    sigma = np.broadcast_to(estimate_sigma(DATA), shape)
    with pytest.warns(UserWarning, match="for each volume.* estimates its own") as caught:
        fit = model(sigma=sigma).fit(DATA)
    assert [each.filename for each in caught] == [__file__]
    assert_same_fit(fit, model().fit(DATA))
    fit.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), fit)


def test_sigma_by_volume_in_a_study(model):
    with pytest.warns(UserWarning, match="estimates its own"):
        prior = learn_prior([(model(sigma=estimate_sigma(DATA)), DATA, None)])
    assert prior == learn_prior([(model(), DATA, None)])


def test_sigma_by_volume_where_no_volume_is_spare():
    gtab = living.shells(1, (1000, 6))
    with pytest.raises(ValueError, match=r"for each volume.* 7 volumes are used up"):
        RicianBayesModel(gtab, sigma=np.arange(1, 8)).fit(DATA[..., :7])


def test_an_array_of_one_sigma(model):
    assert_same_fit(model(sigma=np.array([10.0])).fit(DATA), model(sigma=10).fit(DATA))


def test_as_many_voxels_as_volumes_keep_their_map_of_sigma():
    gtab, sigma = living.shells(1, (1000, 11)), np.linspace(40, 60, 12)
    model, data = functools.partial(RicianBayesModel, gtab, **QUICK), scan(gtab, 12)[0]
    with pytest.warns(UserWarning, match="taken as one for each voxel"):
        fit = model(sigma=sigma).fit(data)
    np.testing.assert_array_equal(fit.sigma, sigma)
    assert_same_fit(model(sigma=sigma[:, None]).fit(data), fit)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "learned"}, {"sigma": np.ones(MASK.shape)}, {"n_samples": 0}]
)
def test_an_empty_mask_gives_zeros(model, options, tmp_path):
    with pytest.warns(UserWarning, match="mask is empty: it selects 0 of 6") as caught:
        fit = model(**options).fit(DATA, MASK * 0, checkpoint=tmp_path / "checkpoint")
    assert [each.filename for each in caught] == [__file__]
    for values in (fit.fa, fit.S0_hat, fit.posterior.std("md"), fit.diagnostics.unfitted):
        assert values.shape == MASK.shape and not values.any()
    fit.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), fit)


@pytest.mark.parametrize("options", [{"regularization": "edge"}, {"sigma": "pooled"}])
def test_an_empty_mask_gives_a_field_of_zeros(options):
    with pytest.warns(UserWarning, match="mask is empty"):
        fit = RicianBayesModel(TWO_SHELLS, **options).fit(DATA, MASK * 0)
    assert not fit.md.any()


def test_a_positional_s0(model):
    fit = model().fit(DATA)
    expected = fit.predict(TWO_SHELLS, S0=150)
    np.testing.assert_array_equal(fit.predict(TWO_SHELLS, 150), expected)
    np.testing.assert_allclose(fit.model.predict(fit.model_params, 150), expected, rtol=1e-6)


def test_dipys_keywords_are_kept_and_change_nothing(model):
    keywords = {"jac": False, "init_params": None, "return_leverages": False, "weights": None}
    fit = model(fit_method="NLLS", **keywords).fit(DATA)
    assert (fit.model.args, fit.model.kwargs, fit.model.extra) == ((), keywords, {})
    assert_same_fit(fit, model().fit(DATA))
    with pytest.raises(TypeError, match="n_coil"):
        model(n_coil=4)


@pytest.mark.parametrize(
    ("args", "keywords", "named"),
    [
        ((), {"weights": np.ones(DATA.shape)}, "weights"),
        ((), {"fail_is_nan": True}, "fail_is_nan"),
        ((), {"fit_method": lambda *args, **kwargs: 0, "own": 1}, "A function as fit_method"),
        ((), {"fit_method": "NLLS", "step": 100}, "step"),
        ((4,), {}, "A positional argument after gtab"),
    ],
)
def test_what_would_change_the_meaning_warns(model, args, keywords, named):
    with pytest.warns(UserWarning, match=f"^{named} has no effect") as caught:
        model(*args, **keywords)
    assert [each.filename for each in caught] == [__file__]


def test_robust_marks_the_measurements_that_were_used(model):
    data = DATA.copy()
    data[1, 1, 0, 7] = np.nan
    fit = model(fit_method="RWLS", num_iter=6).fit(data, MASK)
    assert list(fit.model.extra) == ["robust"]
    used = np.isfinite(data) & MASK[..., None] & ~fit.outliers
    np.testing.assert_array_equal(fit.model.extra["robust"], used)


@pytest.mark.parametrize(
    ("ours", "dipys"),
    [(RicianBayesModel, dti.TensorModel), (RicianKurtosisModel, dki.DiffusionKurtosisModel)],
)
def test_leverages_are_those_of_weighted_least_squares(ours, dipys):
    model = ours(TWO_SHELLS, return_leverages=True, prior="weak", **QUICK)
    exact = model.fit(DATA, MASK).predict(TWO_SHELLS, 1000)
    theirs = dipys(TWO_SHELLS, return_leverages=True)
    theirs.fit(exact, mask=MASK)
    np.testing.assert_allclose(model.extra["leverages"], theirs.extra["leverages"], atol=1e-6)


def test_extra_from_the_other_ways_to_fit_kurtosis():
    model = RicianKurtosisModel(TWO_SHELLS, prior="weak", **QUICK)
    fit, extra = model.multi_fit(DATA, return_leverages=True)
    assert fit.model is model and not model.kwargs
    np.testing.assert_allclose(extra["leverages"].sum(axis=-1), 22)
    fit, extra = model.iterative_fit(DATA)
    np.testing.assert_array_equal(extra["robust"], ~fit.outliers)
    assert model.outliers == "auto"
