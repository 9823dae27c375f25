"""A copied volume counts once, and volumes that are equal for other reasons are left alone."""

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from fits import random_axes
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.survey.copies import find_copies

pytestmark = pytest.mark.filterwarnings("error", "ignore::dipy_rician.ConvergenceWarning")
QUICK = {"target_ess": 50, "n_samples": 20, "prior": "weak"}
SIX = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / 2**0.5
MINIMAL = gradient_table([0] + 6 * [1000], bvecs=np.r_[[[0, 0, 0]], SIX])
ONE_SHELL, TWO_SHELLS = living.shells(1, (1000, 12)), living.shells(1, (1000, 15), (2000, 15))


def white_matter(gtab, n=60, seed=0):
    clean = phantom.signal(gtab, phantom.cylinders(random_axes((n,), seed), 1.5e-3, 0.45e-3))
    return phantom.add_noise(clean, 30, seed + 1)


def repeated(gtab, volumes):
    return gradient_table(gtab.bvals[volumes], bvecs=gtab.bvecs[volumes])


def dropped(gtab, data):
    originals = find_copies(data[:512].astype(float), RicianBayesModel(gtab, sigma=1)._scheme)
    return np.flatnonzero(originals != np.arange(len(originals))).tolist()


@pytest.mark.parametrize(
    ("model", "gtab"), [(RicianBayesModel, ONE_SHELL), (RicianKurtosisModel, TWO_SHELLS)]
)
@pytest.mark.parametrize("copied", ["b0", "all"])
def test_copies_leave_the_posterior_as_it_was(model, gtab, copied):
    data, m = white_matter(gtab), len(gtab.bvals)
    volumes = np.r_[:m, np.zeros(m, int) if copied == "b0" else np.arange(m)]
    with pytest.warns(UserWarning, match=f"copied volumes.* {m} repeats 0, {m + 1} repeats"):
        fit = model(repeated(gtab, volumes), **QUICK).fit(data[:, volumes])
    plain = model(gtab, **QUICK).fit(data)
    # Monte Carlo errors of these means are about 1% and 3.5%. Copies take off 30% or more.
    assert np.mean(fit.sigma / plain.sigma) == pytest.approx(1, abs=0.05)
    widths = [each.posterior.std("md").mean() for each in (fit, plain)]
    assert widths[0] == pytest.approx(widths[1], rel=0.14)


def test_a_second_b0_that_is_a_copy_leaves_no_volume_for_the_noise():
    volumes = np.r_[0, :7]
    gtab, data = repeated(MINIMAL, volumes), white_matter(MINIMAL)[:, volumes]
    with pytest.raises(ValueError, match=r"1 repeats 0.* 7 volumes are used up.* Give sigma"):
        RicianBayesModel(gtab).fit(data)
    with pytest.warns(UserWarning, match="1 repeats 0"):
        RicianBayesModel(gtab, sigma=33, **QUICK).fit(data)


def test_a_copy_under_another_direction():
    data = white_matter(ONE_SHELL)
    data[:, 5] = data[:, 4]
    with pytest.warns(UserWarning, match="5 repeats 4 .* different b-value or direction"):
        RicianBayesModel(ONE_SHELL, **QUICK).fit(data)
    data = white_matter(MINIMAL)
    data[:, 5] = data[:, 4]
    with pytest.raises(ValueError, match="other 6 volumes do not determine"):
        RicianBayesModel(MINIMAL, sigma=33).fit(data)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    sources=st.lists(st.integers(0, 30), min_size=1, max_size=5),
    gain=st.sampled_from([1, 1.7]),
    whole=st.booleans(),
    gaps=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_copy_is_found(sources, gain, whole, gaps, seed):
    volumes = np.r_[:31, sources]
    data = white_matter(TWO_SHELLS, seed=seed)[:, volumes].astype(np.float32)
    data = data.round() if whole else data
    data[:, 31:] *= gain
    if gaps:
        data[np.random.default_rng(seed).random(data.shape) < 0.02] = np.nan
    assert dropped(repeated(TWO_SHELLS, volumes), data) == list(range(31, len(volumes)))


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("tissue", ["isotropic", "tensors", "living"])
@pytest.mark.parametrize("shells", [[(1000, 20)], [(1000, 30), (2000, 30)], [(3000, 60)]])
def test_a_simulation_without_noise_has_no_copies(tissue, shells, rounded):
    gtab, rng = living.shells(4, *shells), np.random.default_rng(0)
    clean = {
        "isotropic": phantom.S0 * np.exp(-gtab.bvals * rng.uniform(5e-4, 1e-3, (80, 1))),
        "tensors": phantom.signal(gtab, phantom.cylinders(random_axes((80,)))),
        "living": living.voxels(gtab, 80, 0).signal,
    }[tissue] * rng.uniform(0.5, 1, (80, 1))
    assert dropped(gtab, clean.round() if rounded else clean) == []


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 12), st.floats(0.2, 3), st.integers(1, 3), st.integers(0, 999))
def test_whole_numbers_that_tie_by_chance_are_no_copies(n_voxels, sigma, tiles, seed):
    gtab = living.shells(10, (1000, 30))
    clean = np.tile(40 * np.exp(-gtab.bvals * 1e-3), (n_voxels, 1))
    data = np.abs(np.random.default_rng(seed).normal(clean, sigma)).round()
    assert dropped(gtab, np.tile(data, (50 * tiles - 49, 1))) == []


def test_blank_and_saturated_volumes_are_no_copies():
    gtab = living.shells(3, (1000, 20))
    data = white_matter(gtab).clip(max=800)
    data[:, -2:] = 0
    assert dropped(gtab, data) == []


@pytest.mark.parametrize("value", [1e6, 1e10, 1e200])
@pytest.mark.parametrize("volumes", [np.s_[:], np.s_[3:9]])
def test_an_absurd_voxel_neither_makes_nor_hides_a_copy(value, volumes):
    data = white_matter(TWO_SHELLS, 500)
    data[7, volumes] = value
    assert dropped(TWO_SHELLS, data) == []
    data[:, 20] = data[:, 19]
    assert dropped(TWO_SHELLS, data) == [20]


@pytest.mark.parametrize("sources", [[16] * 27, [3] * 20 + [23] * 20, [23] * 20])
def test_whole_shells_of_copies(sources):
    gtab = living.shells(3, (1000, 20), (2000, 20))
    volumes = np.r_[: 43 - len(sources), sources]
    copies = np.flatnonzero(volumes != np.arange(43)).tolist()
    assert dropped(gtab, white_matter(gtab)[:, volumes]) == copies
