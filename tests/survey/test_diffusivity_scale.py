"""The prior's scale follows the tissue, and neither the noise floor nor the background."""

import living
import numpy as np
import phantom
import pytest
from fits import quiet_fit, random_axes, white_matter
from tissue import TWO_SHELLS, fit_quietly

from dipy_rician import RicianBayesModel, RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
HIGH_B = phantom.protocol("high_b")
TABLES = {
    "high_b": HIGH_B,
    "one_b0": living.shells(1, (3000, 30)),
    "b5000": living.shells(2, (5000, 40)),
    "multishell": phantom.protocol("multishell"),
}
TENSORS = {
    "white": phantom.cylinders(random_axes((200,))),
    "grey": np.tile(0.8e-3 * np.eye(3), (200, 1, 1)),
}
HASTY = {"target_ess": 1, "max_sweeps": 1, "n_samples": 1}


def scale_of(gtab, data, **options):
    """As a fit would choose it, without the fit."""
    model = RicianBayesModel(gtab, **options)
    return model._survey(data, None)[1].job.scale


def test_white_matter_near_the_floor_of_many_coils():
    gtab, data = white_matter((200,), "high_b", snr=15, n_coils=16)
    fit, md = quiet_fit(gtab, data, n_coils=16, target_ess=100), 2.3e-3 / 3
    low, high = fit.posterior.interval("md")
    # Expected: -9% ± 0.7% and 0.85 ± 0.025. Half the scale gives -20% and 0.27.
    assert fit.md.mean() == pytest.approx(md, rel=0.12)
    assert np.mean((low < md) & (md < high)) > 0.76
    assert fit.diffusivity_scale == fit[0].diffusivity_scale == 1e-3


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("tissue", TENSORS)
@pytest.mark.parametrize(("snr", "n_coils"), [(5, 1), (15, 16), (10, 32), (30, 64)])
def test_the_floor_is_not_slow_tissue(table, tissue, snr, n_coils):
    gtab = TABLES[table]
    data = phantom.add_noise(phantom.signal(gtab, TENSORS[tissue]), snr, 0, n_coils)
    for voxels, sigma in [(data, None), (data, phantom.S0 / snr), (data[0], None)]:
        assert scale_of(gtab, voxels, n_coils=n_coils, sigma=sigma) == 1e-3


@pytest.mark.parametrize(("slowing", "expected"), [(1, 1e-3), (4, 2.5e-4)])
@pytest.mark.parametrize("n_coils", [1, 8])
@pytest.mark.parametrize("n_background", [0, 1500, 20_000])
def test_tissue_is_found_in_any_background(slowing, expected, n_coils, n_background):
    gtab = TABLES["one_b0"]
    clean = phantom.signal(gtab, TENSORS["white"][:50] / slowing)
    data = living.noisy(np.r_[clean, np.zeros((n_background, 31))], 20, 0, n_coils)
    assert scale_of(gtab, data, n_coils=n_coils) == expected


@pytest.mark.parametrize(("slowing", "expected"), [(1, 1e-3), (4, 2.5e-4)])
def test_gaps_do_not_pass_for_noise(slowing, expected):
    data = phantom.add_noise(phantom.signal(HIGH_B, TENSORS["white"] / slowing), 15, 0, 16)
    data[np.random.default_rng(0).random(data.shape) < 0.15] = np.nan
    data[:, 10] = np.nan
    assert scale_of(HIGH_B, data, n_coils=16) == expected


@pytest.mark.parametrize(("slowing", "expected"), [(1, 1e-3), (4, 2.5e-4)])
def test_one_voxel(slowing, expected):
    data = phantom.add_noise(phantom.signal(HIGH_B, TENSORS["white"][0] / slowing), 40, 0)
    assert scale_of(HIGH_B, data) == expected


def test_fixed_tissue_in_a_bright_bath():
    tissue, bath = (phantom.signal(HIGH_B, TENSORS["grey"] * speed) for speed in (0.25, 2.5))
    assert scale_of(HIGH_B, phantom.add_noise(np.r_[tissue, 3 * bath, 3 * bath], 20, 0)) == 2.5e-4


def test_a_first_shell_that_is_too_high_for_living_tissue_even_under_the_floor():
    gtab = living.shells(4, (16_000, 40))
    data = phantom.add_noise(phantom.signal(gtab, TENSORS["grey"] / 4), 10, 0)
    assert scale_of(gtab, data) == 2.5e-4


def test_data_without_tissue_and_identical_voxels():
    assert scale_of(HIGH_B, phantom.add_noise(np.zeros((2000, 64)), 20, 0)) == 1e-3
    assert scale_of(HIGH_B, np.ones((40, 64))) == 1e-3
    assert scale_of(HIGH_B, phantom.signal(HIGH_B, TENSORS["grey"] / 4)) == 2.5e-4


def test_kurtosis_sees_through_the_floor_too():
    gtab = living.shells(3, (2500, 20), (7000, 20))
    data = phantom.add_noise(phantom.signal(gtab, TENSORS["grey"][:40]), 12, 0, 32)
    fit = fit_quietly(RicianKurtosisModel(gtab, n_coils=32, **HASTY), data)
    assert fit.diffusivity_scale == 1e-3


def test_the_fit_shows_a_scale_that_was_given_or_that_a_prior_brought():
    data = phantom.add_noise(phantom.signal(TWO_SHELLS, TENSORS["grey"][:3]), 30, 0)
    first = fit_quietly(RicianKurtosisModel(TWO_SHELLS, diffusivity_scale=7e-4, **HASTY), data)
    second = fit_quietly(RicianKurtosisModel(TWO_SHELLS, prior=first.prior, **HASTY), data)
    assert first.diffusivity_scale == second.diffusivity_scale == 7e-4


@pytest.mark.parametrize("excluded", [np.s_[42:], np.s_[2:22], np.s_[2::2]])
def test_excluded_volumes_count_as_if_they_were_not_there(excluded):
    gtab = living.shells(2, (3000, 20), (6000, 20), (9000, 20))
    data = phantom.add_noise(phantom.signal(gtab, TENSORS["grey"] / 4), 30, 0)
    exclude = np.zeros(len(gtab.bvals), bool)
    exclude[excluded] = True
    model = RicianBayesModel(gtab)
    assert model._survey(data, None, exclude)[1].job.scale == 2.5e-4
