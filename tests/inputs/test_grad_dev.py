"""With `grad_dev`, each voxel is fitted as if with a gradient table of its own."""

import dataclasses
import functools

import living
import numpy as np
import phantom
import pytest
import reference
from dipy.reconst.dki import DiffusionKurtosisModel
from fits import assert_same_fit, random_axes
from gradients import own_table
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import (
    RicianBayesModel,
    RicianKurtosisModel,
    SpatialPrior,
    coefficient_names,
    learn_prior,
    load_fit,
)
from dipy_rician.regions import region_mean
from dipy_rician.verdict.inspection import Inspection

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")
SMALL, TWO_SHELLS = reference.small_table(), living.shells(4, (1000, 20), (2000, 20))
LONG = {"target_ess": 4000, "n_samples": 6000}
QUICK = {"target_ess": 20, "n_samples": 8, "max_sweeps": 48}


def deviations(shape, seed=0, largest=0.1):
    return np.random.default_rng(seed).uniform(-largest, largest, (*shape, 9))


def fibres(gtab, grad_dev, snr, axes=None):
    shape = grad_dev.shape[:-1]
    tensors = phantom.cylinders(random_axes(shape) if axes is None else axes)
    clean = [phantom.signal(own_table(gtab, grad_dev[i]), tensors[i]) for i in np.ndindex(shape)]
    return tensors, phantom.add_noise(np.reshape(clean, (*shape, -1)), snr, 1)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([RicianBayesModel, RicianKurtosisModel]), st.integers(0, 10**6))
def test_the_map_to_apparent_coefficients_gives_the_design_of_the_own_table(kind, seed):
    nine, model = deviations((), seed, 0.3), kind(TWO_SHELLS)
    (to_apparent,) = model._signal.to_apparent(nine.reshape(1, 3, 3).mT)
    expected = kind(own_table(TWO_SHELLS, nine))._scheme.design(1e-3)
    np.testing.assert_allclose(model._scheme.design(1e-3) @ to_apparent, expected, atol=1e-11)


@functools.cache
def voxel_case():
    grad_dev = deviations((2,))
    data = fibres(SMALL, grad_dev, 15)[1]
    tables = [own_table(SMALL, nine) for nine in grad_dev]
    draws = [
        reference.Posterior(table, y[None], coefficient_names(2)).sample()
        for table, y in zip(tables, data, strict=True)
    ]
    return grad_dev, data, np.concatenate(draws, axis=1)


@pytest.mark.parametrize("variant", [{}, {"independent_proposals": False}, {"augmented": True}])
def test_voxels_match_the_reference_on_their_own_tables(variant, change_settings):
    grad_dev, data, expected = voxel_case()
    change_settings(**variant)
    model = RicianBayesModel(SMALL, max_sweeps=10**6, **LONG)
    fit = model.fit(data, grad_dev=grad_dev)
    reference.assert_same_posterior(reference.draws_of(fit), expected)
    assert reference.discrepancy(reference.draws_of(model.fit(data)), expected)[0] > 0.5


@dataclasses.dataclass
class OwnTables(reference.Posterior):
    tables: list | None = None

    def __post_init__(self):
        super().__post_init__()
        each = [reference.Posterior(table, self.data, self.names) for table in self.tables]
        self.designs = np.array([posterior.design for posterior in each])

    def local(self, x, voxels=slice(None)):
        self.design = self.designs[voxels]
        return super().local(x, voxels)

    def signal_and_sigma(self, x):
        decay = np.einsum("cvj,vmj->cvm", x[..., 1:-1], self.design)
        return np.exp(x[..., :1] + decay), np.exp(x[..., -1:])


@functools.cache
def field_case():
    grad_dev, eta = deviations((2, 2), 1), 30.0
    data = fibres(SMALL, grad_dev, 15, random_axes((2, 2)) + np.array([3, 0, 0]))[1]
    names, (links, colours) = coefficient_names(2), reference.lattice_links((2, 2))
    posterior = OwnTables(
        SMALL,
        data.reshape(4, -1),
        names,
        prior="field",
        links=links,
        omega=eta * np.diag([0] + [1 if name[1] == name[2] else 2 for name in names]),
        tables=[own_table(SMALL, nine) for nine in grad_dev.reshape(4, 9)],
    )
    prior = SpatialPrior("gaussian", eta=1e6 * eta, lam=0.0, rho=0.0)
    return grad_dev, data, prior, posterior.sample(colours)


@pytest.mark.parametrize(
    ("sampler", "radius"), [("marginal", 0), ("augmented", 0), ("marginal", 1)]
)
def test_a_field_matches_the_reference_on_its_own_tables(sampler, radius):
    grad_dev, data, prior, expected = field_case()
    grad_dev, data = (np.repeat(each[:, :, None], 63, axis=2) for each in (grad_dev, data))
    islands = np.broadcast_to(np.arange(63) % 2 == 0, data.shape[:3])
    length = {"max_sweeps": 1500, "target_ess": 10**4, "n_samples": 250}
    model = RicianBayesModel(
        SMALL, regularization=prior, sampler=sampler, block_radius=radius, **length
    )
    draws = reference.draws_of(model.fit(data, islands, grad_dev=grad_dev)[:, :, ::2])
    draws = draws.reshape(250, 4, 32, -1).swapaxes(1, 2).reshape(-1, 4, draws.shape[-1])
    reference.assert_same_posterior(draws, expected)


def living_voxels(gtab, grad_dev):
    n = len(grad_dev)
    clean = [living.voxels(own_table(gtab, grad_dev[i]), n, 3).signal[i] for i in range(n)]
    return np.array(clean)


def test_kurtosis_under_a_learned_prior_matches_fits_with_own_tables():
    prior = learn_prior(
        [
            (
                RicianKurtosisModel(TWO_SHELLS),
                living.noisy(living.voxels(TWO_SHELLS, 200, 0).signal, 30, 1),
                None,
            )
        ]
    )
    grad_dev = deviations((6,), 2)
    data = living.noisy(living_voxels(TWO_SHELLS, grad_dev), 30, 4)
    options = {"prior": prior, "sigma": 1000 / 30, **LONG}
    fit = RicianKurtosisModel(TWO_SHELLS, **options).fit(data, grad_dev=grad_dev)
    own = [
        RicianKurtosisModel(own_table(TWO_SHELLS, nine), random_seed=1, **options).fit(y)
        for nine, y in zip(grad_dev, data, strict=True)
    ]
    expected = np.concatenate([each._estimates.draws for each in own])
    reference.assert_same_posterior(fit._estimates.draws.swapaxes(0, 1), expected.swapaxes(0, 1))
    np.testing.assert_allclose(fit.dic, [each.dic for each in own], atol=1)
    # Proposals that knew nothing of the deviations would be exact too, but slow.
    assert fit.diagnostics.acceptance.mean() > 0.9 * np.mean(
        [e.diagnostics.acceptance for e in own]
    )


def test_noise_free_kurtosis_is_that_of_dipy_on_own_tables():
    grad_dev = deviations((4,), 3)
    truths = [
        DiffusionKurtosisModel(TWO_SHELLS).fit(y) for y in living.voxels(TWO_SHELLS, 4, 1).signal
    ]
    data = [
        t.predict(own_table(TWO_SHELLS, v), S0=1000) for t, v in zip(truths, grad_dev, strict=True)
    ]
    fit = RicianKurtosisModel(TWO_SHELLS, sigma=0.1).fit(data, grad_dev=grad_dev)
    np.testing.assert_allclose(fit.kt, [truth.kt for truth in truths], atol=5e-3)


def test_a_study_learns_from_the_true_tensors():
    gtab, gain = phantom.protocol("short"), 1.1
    nine = (gain - 1) * np.eye(3).ravel()
    data = living.noisy(living.voxels(own_table(gtab, nine), 300, 0).signal, 20, 1)
    known = {"grad_dev": np.tile(nine, (300, 1))}
    told = learn_prior([(RicianBayesModel(gtab), data, None, known)])
    own = learn_prior([(RicianBayesModel(own_table(gtab, nine)), data, None)])
    np.testing.assert_allclose(told._mixture.means, own._mixture.means, atol=0.01)


GRAD_DEV = deviations((6, 6, 3))
DATA = fibres(SMALL, GRAD_DEV, 200)[1]


def test_a_file_of_one_plus_the_deviation_is_recognised():
    grad_dev, model = np.round(GRAD_DEV * 1024) / 1024, RicianBayesModel(SMALL, **QUICK)
    whole = grad_dev + np.eye(3).ravel()
    assert_same_fit(model.fit(DATA, grad_dev=whole), model.fit(DATA, grad_dev=grad_dev))
    whole[:4] = 0  # most of such a file may be its empty outside
    fit = model.fit(DATA, grad_dev=whole)
    np.testing.assert_array_equal(fit.diagnostics.unfitted, ~whole.any(axis=-1))


@pytest.mark.parametrize("options", [{}, {"regularization": "edge"}])
def test_a_voxel_without_gradients_is_unfitted_and_the_rest_keep_theirs(options):
    grad_dev = GRAD_DEV.copy()
    grad_dev[1, 2, 0, 4] = np.nan
    fit = RicianBayesModel(SMALL, **options, **QUICK).fit(DATA, grad_dev=grad_dev)
    lost = np.isnan(grad_dev).any(axis=-1)
    np.testing.assert_array_equal(fit.diagnostics.unfitted, lost)
    np.testing.assert_allclose(fit.md[~lost], (1.7e-3 + 2 * 0.3e-3) / 3, rtol=0.03)


@pytest.mark.parametrize(
    ("grad_dev", "message"),
    [
        (GRAD_DEV[..., :6], r"shape \(6, 6, 3, 6\).*\(6, 6, 3, 9\)"),
        (GRAD_DEV.reshape(6, 6, 3, 3, 3), "nine for each voxel"),
        (GRAD_DEV.astype(complex), "real numbers"),
        (100 * GRAD_DEV, "divide by 100"),
        (np.nan * GRAD_DEV, "not finite in any of the 108 voxels"),
    ],
)
def test_what_is_no_deviation_is_refused(grad_dev, message):
    with pytest.raises(ValueError, match=message):
        RicianBayesModel(SMALL).fit(DATA, grad_dev=grad_dev)


def test_higher_orders_are_refused():
    with pytest.raises(ValueError, match="Above order 2"):
        RicianBayesModel(TWO_SHELLS, order=4).fit(np.ones((2, 44)), grad_dev=np.zeros((2, 9)))


def test_a_checkpoint_of_other_gradients_is_refused(tmp_path):
    model = RicianBayesModel(SMALL, **QUICK)
    model.fit(DATA, grad_dev=GRAD_DEV, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="b-values or directions"):
        model.fit(DATA, grad_dev=-GRAD_DEV, checkpoint=tmp_path / "run")


def test_residuals_use_each_voxels_own_gradients(tmp_path):
    grad_dev = np.broadcast_to(0.1 * np.eye(3).ravel(), GRAD_DEV.shape)
    data = fibres(SMALL, grad_dev, 100)[1]
    RicianBayesModel(SMALL).fit(data, grad_dev=grad_dev).save(tmp_path / "fit.h5")
    fit, own = (
        load_fit(tmp_path / "fit.h5"),
        RicianBayesModel(own_table(SMALL, grad_dev[0, 0, 0])).fit(data),
    )
    assert fit.check(data).level == "ok" and fit[2:].check(data[2:]).level == "ok"
    assert max(abs(shell.misfit) for shell in Inspection(fit, data).residuals.shells) < 0.005
    region = np.ones(fit.shape, bool)
    widths = [region_mean("md", region, fit=each, data=data).draws.std() for each in (fit, own)]
    assert widths[0] == pytest.approx(widths[1], rel=0.3)
