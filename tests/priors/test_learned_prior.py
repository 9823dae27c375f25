"""A prior learned from the scan: it helps, does no harm, and gives the same bits every time."""

import copy
import pickle

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from fits import assert_same_fit, random_axes, white_matter
from scipy.spatial.transform import Rotation
from tissue import QUICK, TWO_SHELLS, scan

from dipy_rician import (
    ConvergenceWarning,
    RicianBayesModel,
    RicianKurtosisModel,
    learn_prior,
    load_fit,
    load_prior,
)
from dipy_rician.sampling import learning, voxelwise

pytestmark = pytest.mark.filterwarnings("error", "ignore::dipy_rician.ConvergenceWarning")
GTAB, SNR = phantom.protocol("short"), 10
CLEAN, LABELS = living.voxels(GTAB, 600, seed=5)
DATA = living.noisy(CLEAN, SNR, seed=6)
TRUTH = dti.TensorModel(GTAB).fit(CLEAN)


def fit_of(data=DATA, gtab=GTAB, **options):
    return RicianBayesModel(gtab, **{"prior": "learned", **options}).fit(data)


def prior_of(data, gtab=GTAB):
    return learn_prior([(RicianBayesModel(gtab), data, None)])


def error(tensors):
    """Of the tensors of DATA, without fluid."""
    return np.sqrt(np.mean((tensors - TRUTH.quadratic_form)[LABELS != living.FLUID] ** 2))


def assert_alike(tensors, fit):
    """Two runs differ by √(2/400) = 0.07 of a posterior sd through Monte Carlo error alone."""
    scores = (tensors - fit.quadratic_form) / fit.posterior.std("quadratic_form")
    assert np.sqrt(np.mean(scores**2)) < 0.1


@pytest.fixture(scope="module")
def fit():
    return fit_of()


@pytest.fixture(scope="module")
def weak():
    return fit_of(prior="weak")


def test_it_cuts_the_error_and_the_false_anisotropy_of_grey_matter(fit, weak):
    assert RicianBayesModel(GTAB).prior == "weak" and weak.prior is None
    assert fit.prior.converged and 0.95 * len(DATA) < fit.prior.n_voxels <= len(DATA)
    assert error(fit.quadratic_form) < 0.9 * error(weak.quadratic_form)
    ours, theirs = ((each.fa - TRUTH.fa)[LABELS == living.GREY].mean() for each in (fit, weak))
    assert abs(ours) < theirs / 3
    assert fit.diagnostics.converged.mean() > 0.97


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_both_samplers_agree_at_every_order(order):
    gtab = phantom.protocol("clinical")
    data, options = scan(gtab, 16, snr=15)[0], {"order": order, "target_ess": 100}
    a, b = (fit_of(data, gtab, sampler=name, **options) for name in ("marginal", "augmented"))
    assert a.prior == b.prior and a.prior.n_voxels == 16
    assert a.diagnostics.converged.all() and b.diagnostics.converged.all()
    scores = (a.diffusivity_sh - b.diffusivity_sh) / a.posterior.std("diffusivity_sh")
    assert np.sqrt(np.mean(scores**2)) < np.sqrt(2 / 100) * (1 + 4 / np.sqrt(2 * scores.size))


@pytest.mark.parametrize("case", ["known sigma", "map of sigma", "missing", "coils"])
def test_other_noise(case):
    n_coils = 4 if case == "coils" else 1
    data, sigma = phantom.add_noise(CLEAN, SNR, 0, n_coils), phantom.S0 / SNR
    options = {
        "known sigma": {"sigma": sigma},
        "map of sigma": {"sigma": np.full(len(data), sigma)},
    }.get(case, {"n_coils": n_coils})
    if case == "missing":
        data[:, 2:][np.random.default_rng(0).random((len(data), 20)) < 0.2] = np.nan
    learned, weak = (fit_of(data, prior=name, **QUICK, **options) for name in ("learned", "weak"))
    assert learned.prior.n_voxels > 0.9 * len(data)
    assert error(learned.quadratic_form) < 0.9 * error(weak.quadratic_form)
    assert np.median(learned.sigma) == pytest.approx(sigma, rel=0.07)


def test_the_same_bits_on_any_threads_on_dask_and_from_a_checkpoint(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 70)
    assert_same_fit(fit_of(num_threads=5), fit)
    model, path = RicianBayesModel(GTAB, prior="learned", num_threads=1), tmp_path / "run.ckpt"
    assert_same_fit(model.fit(DATA, checkpoint=path), fit)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert_same_fit(model.fit(DATA, checkpoint=path, engine="dask"), fit)


def test_a_checkpoint_under_another_prior_is_refused(fit, tmp_path):
    path = tmp_path / "run.ckpt"
    RicianBayesModel(GTAB, prior=fit.prior).fit(DATA[:3], checkpoint=path)
    for prior in "weak", "learned", prior_of(DATA[:30]):
        with pytest.raises(ValueError, match="under another prior"):
            RicianBayesModel(GTAB, prior=prior).fit(DATA[:3], checkpoint=path)


def test_the_same_bits_under_the_same_prior_wherever_it_comes_from(fit, tmp_path):
    fit.prior.save(tmp_path / "prior.json")
    fit[:2].save(tmp_path / "fit.h5")
    assert_same_fit(fit_of(prior=fit.prior), fit)
    few = fit_of(DATA[:20], prior=fit.prior)
    for prior in [
        prior_of(DATA),
        fit_of(random_seed=1, **QUICK).prior,
        load_prior(tmp_path / "prior.json"),
        load_fit(tmp_path / "fit.h5").prior,
        pickle.loads(pickle.dumps(fit.prior)),
        copy.deepcopy(fit[:1]).prior,
    ]:
        assert prior == fit.prior and hash(prior) == hash(fit.prior)
        assert_same_fit(fit_of(DATA[:20], prior=prior), few)
    assert fit.prior != prior_of(DATA[:30])


def test_a_saved_model_keeps_the_prior_it_was_given(fit, tmp_path):
    given = fit_of(DATA[:3], prior=fit.prior)
    given.save(tmp_path / "fit.h5")
    for model in load_fit(tmp_path / "fit.h5").model, pickle.loads(pickle.dumps(given.model)):
        assert_same_fit(model.fit(DATA[:3]), given)


def test_a_fit_saved_after_its_model_was_given_a_prior_opens(fit, tmp_path):
    earlier = fit_of(DATA[:3], prior="weak")
    earlier.model.prior = fit.prior
    earlier.save(tmp_path / "fit.h5")
    assert_same_fit(load_fit(tmp_path / "fit.h5"), earlier)


def test_few_voxels_fall_back_smoothly_to_the_built_in_prior(weak):
    priors = [prior_of(DATA[:n]) for n in (1, 2, 5, 30)]
    assert [prior.n_voxels for prior in priors] == [0, 2, 5, 30]
    assert fit_of(DATA[7]).prior == priors[0]
    built_in, *others = (fit_of(prior=prior).quadratic_form for prior in priors)
    distances = [np.sqrt(np.mean((each - built_in) ** 2)) for each in others]
    assert distances[0] < distances[-1] < error(built_in) / 2
    assert max(map(error, [built_in, *others])) < error(weak.quadratic_form)


@pytest.mark.parametrize(
    ("s0", "diffusivity", "n"),
    [(0, 0, 3000), (300, 3e-5, 600), (150, 1e-3, 600), (2000, 3e-3, 300)],
    ids=["background", "fat", "skull", "fluid"],
)
def test_a_loose_mask_does_not_spoil_it(fit, s0, diffusivity, n):
    rest = living.noisy(np.tile(s0 * np.exp(-GTAB.bvals * diffusivity), (n, 1)), SNR, 0)
    loose = fit_of(prior=prior_of(np.r_[rest, DATA]))
    assert error(loose.quadratic_form) < 1.05 * error(fit.quadratic_form)


def test_what_lies_outside_the_mask_is_not_learned(fit):
    data = np.r_[DATA, DATA[:, ::-1]]
    model, mask = RicianBayesModel(GTAB, prior="learned", **QUICK), np.arange(1200) < 600
    assert model.fit(data, mask).prior == fit.prior


def test_a_lesion_like_nothing_in_the_scan_keeps_its_md(fit):
    clean = phantom.signal(GTAB, phantom.cylinders(random_axes((60,)), 0.5e-3, 0.15e-3))
    lesion = fit_of(phantom.add_noise(clean, 30, 0), prior=fit.prior)
    assert lesion.md.mean() == pytest.approx(0.8e-3 / 3, rel=0.08)


@pytest.mark.parametrize("gain", [1e-20, 3.7, 1e20])
def test_the_gain_does_not_matter(fit, gain):
    assert_alike(fit_of(DATA * gain).quadratic_form, fit)


@pytest.mark.parametrize("factor", [1e-3, 1e6, 4], ids=["ms/µm²", "s/m²", "fixed tissue"])
def test_nor_does_the_scale_of_b(fit, factor):
    gtab = gradient_table(GTAB.bvals * factor, bvecs=GTAB.bvecs, b0_threshold=0)
    other = fit_of(DATA, gtab)
    assert_alike(other.quadratic_form * factor, fit)
    assert_same_fit(fit_of(DATA, gtab, prior=other.prior), other)
    if factor != 4:
        assert_alike(fit_of(DATA, gtab, prior=fit.prior).quadratic_form * factor, fit)


def test_nor_does_the_rotation_of_the_gradients(fit):
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    turned = fit_of(DATA, gradient_table(GTAB.bvals, bvecs=GTAB.bvecs @ turn.T))
    assert_alike(turn.T @ turned.quadratic_form @ turn, fit)


def test_learning_that_has_not_converged_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(learning, "MOST_ROUNDS", 2)
    with pytest.warns(ConvergenceWarning, match="Learning the prior had not converged"):
        fit = fit_of(DATA[:50])
    with pytest.warns(ConvergenceWarning, match="Learning the prior had not converged") as caught:
        prior_of(DATA[:50]).save(tmp_path / "prior.json")
    assert [each.filename for each in caught] == [__file__]
    assert not fit.prior.converged and not load_prior(tmp_path / "prior.json").converged
    assert "prior" in [finding.kind for finding in fit.check(DATA[:50]).findings]


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    ("options", "reason"),
    [({"regularization": "edge"}, "twice over"), ({"sigma": "pooled"}, "all voxels together")],
)
def test_fields_are_refused_with_the_reason(fit, given, options, reason):
    with pytest.raises(ValueError, match=reason):
        RicianBayesModel(GTAB, prior=fit.prior if given else "learned", **options)


def test_a_prior_of_another_signal_model_is_refused(fit):
    with pytest.raises(ValueError, match="learned for order 2, and cannot serve kurtosis"):
        RicianKurtosisModel(TWO_SHELLS, prior=fit.prior)
    model = RicianBayesModel(GTAB, order=4)
    model.prior = fit.prior
    with pytest.raises(ValueError, match="learned for order 2, and cannot serve order 4"):
        model.fit(DATA)


def test_a_prior_from_other_b_values_draws_a_warning(fit):
    gtab, data = white_matter((2,), "high_b")
    with pytest.warns(UserWarning, match="up to 1000 s/mm², but these go up to 3000") as caught:
        RicianBayesModel(gtab, prior=fit.prior).fit(data)
    assert [each.filename for each in caught] == [__file__]


def test_a_path_is_not_a_prior(tmp_path):
    with pytest.raises(ValueError, match="load_prior"):
        RicianBayesModel(GTAB, prior=tmp_path / "prior.json")
