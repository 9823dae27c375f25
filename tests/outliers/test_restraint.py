"""What is kept: sound tissue that no model fits, and enough of each voxel to fit it."""

import living
import numpy as np
import phantom
import pytest
from corrupted import dropout, measured, tissue
from dipy.core.gradients import gradient_table
from fits import crossing_signal, random_axes
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from outliers import ONE_SHELL, rejected
from scipy.spatial.transform import Rotation
from tissue import TWO_SHELLS

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.inputs.gradients import identifiable
from dipy_rician.signals.signal_model import count_b_values

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=50, derandomize=True, database=None, phases=[Phase.generate], deadline=None
)
MODELS = [
    (RicianBayesModel, living.shells(1, (1000, 6)), {"sigma": 50.0}),
    (RicianBayesModel, living.shells(2, (1000, 8)), {}),
    (RicianBayesModel, living.shells(1, (1000, 20)), {"order": 4}),
    (RicianBayesModel, living.shells(2, (2000, 48)), {"order": 8, "n_coils": 32}),
    (RicianKurtosisModel, living.shells(1, (1000, 8), (2000, 18)), {}),
]


@pytest.mark.parametrize("snr", [60, 1000])
@pytest.mark.parametrize("protocol", ["short", "high_b", "multishell"])
def test_crossings_are_no_outliers_to_a_tensor(protocol, snr):
    gtab = phantom.protocol(protocol)
    scattered = phantom.signal(gtab, phantom.cylinders(random_axes((200, 2)))).mean(axis=1)
    alike = np.broadcast_to(crossing_signal(gtab, 90)[1], (6, 6, 4, len(gtab.bvals)))
    for clean in (scattered, alike):
        for sigma in (None, phantom.S0 / snr):
            assert rejected(gtab, measured(clean, snr=snr)[0], sigma=sigma).mean() < 0.005


@pytest.mark.parametrize(
    "gtab",
    [
        living.shells(1, (1000, 30), (3000, 30)),
        living.shells(1, *((b, 3) for b in range(200, 5000, 300))),
        gradient_table(np.linspace(0, 3000, 60), bvecs=random_axes((60,))),
    ],
)
def test_nor_is_kurtosis_or_fluid(gtab):
    assert rejected(gtab, measured(tissue(gtab, 8, 8, 4), snr=200)[0]).mean() < 0.001


@pytest.mark.parametrize("n_coils", [1, 4, 32])
def test_nor_is_the_noise_floor(n_coils):
    data = measured(np.zeros((400, 36)), n_coils=n_coils)[0]
    assert rejected(ONE_SHELL, data, n_coils=n_coils).mean() < 0.02


def test_data_without_noise_lose_nothing():
    assert not rejected(TWO_SHELLS, tissue(TWO_SHELLS, 8, 8, 4)).any()


def test_an_indispensable_b0_stays_and_the_rest_still_go():
    gtab = living.shells(1, (1000, 30))
    data = measured(tissue(gtab, 50), snr=100)[0]
    data[:, [0, 5]] = 0
    marks = rejected(gtab, data)
    assert not marks[:, 0].any() and marks[:, 5].all()


def test_one_of_the_b0_stays_if_all_are_bad():
    data = measured(tissue(TWO_SHELLS, 6, 6, 1), snr=100)[0]
    data[..., :3] = 0
    assert rejected(TWO_SHELLS, data)[..., :3].all()
    marks = rejected(TWO_SHELLS, data, kind=RicianKurtosisModel)
    assert (marks[..., :3].sum(axis=-1) == 2).all()


def test_b0_in_two_camps_keep_the_bright_one():
    gtab = living.shells(12, (1000, 60))
    gain = np.ones(72)
    gain[:7] = 0.45
    marks = rejected(gtab, measured(tissue(gtab, 100), gain, snr=100)[0])
    assert not marks[:, 7:12].any()


@seeded
@given(
    st.sampled_from(MODELS),
    st.lists(st.integers(1, 6), max_size=4),
    st.floats(0, 0.7),
    st.sampled_from([0, 1e-30, 0.1, 10, 1e4, -1, np.nan, np.inf]),
    st.integers(0, 4),
    st.integers(0, 99),
)
def test_any_damage_leaves_every_voxel_identified(case, shape, share, factor, shared, seed):
    kind, gtab, options = case
    data = measured(tissue(gtab, int(np.prod(shape))).reshape(*shape, -1))[0]
    data *= np.where(np.random.default_rng(seed).random(data.shape[shared:]) < share, factor, 1)
    marks = rejected(gtab, data, kind=kind, **options)
    assert np.isfinite(data[marks]).all()
    if gtab.b0s_mask.sum() == 1:  # A lone b=0 in a darkened slice goes, and its voxels with it.
        marks[marks[..., 0]] = False
    kept = (np.isfinite(data) & ~marks)[marks.any(axis=-1)]
    scheme = kind(gtab, **options)._scheme
    assert identifiable(scheme, kept).all()
    spare = kept.sum(axis=1) - scheme.design(1.0).shape[1]
    assert (spare >= (0 if "sigma" in options else 2)).all()


@seeded
@given(st.sampled_from(MODELS), st.floats(0, 0.5), st.integers(0, 99))
def test_the_quick_test_of_identifiability_agrees_with_the_definition(case, share, seed):
    kind, gtab, options = case
    scheme = kind(gtab, **options)._scheme
    design = scheme.design(1e-3)
    present = np.random.default_rng(seed).random((20, len(design))) > share**2
    for kept, verdict in zip(present, identifiable(scheme, present), strict=True):
        rank = {np.linalg.matrix_rank(design[kept], rtol=rtol) for rtol in (1e-3, 1e-5)}
        enough = count_b_values(scheme.bvals[kept]) > scheme.signal.powers.max()
        assert verdict in {enough and each == design.shape[1] for each in rank}


@settings(seeded, max_examples=8)
@given(st.integers(-30, 30), st.integers(0, 99))
def test_units_rotation_and_the_order_of_volumes_do_not_matter(exponent, seed):
    data = measured(tissue(ONE_SHELL, 8, 8, 4), dropout(ONE_SHELL, 4))[0]
    order = np.random.default_rng(seed).permutation(36)
    turned = Rotation.random(random_state=seed).apply(ONE_SHELL.bvecs[order])
    gtab = gradient_table(ONE_SHELL.bvals[order] * 1e6, bvecs=turned)
    marks = rejected(gtab, data[..., order] * 10.0**exponent)
    assert np.count_nonzero(marks != rejected(ONE_SHELL, data)[..., order]) <= 1  # by rounding
