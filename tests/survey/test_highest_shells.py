"""Shells beyond a model's range are left out if they bias it, and only then."""

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import GradientTable
from faults import only_one, rough_fit, surveyed, told, uniform
from tissue import QUICK, TWO_SHELLS, fit_quietly, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.noise.model import chi_noise
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.survey.highest_shells import bias_from_high_shells
from dipy_rician.survey.pilot import fit_pilot

pytestmark = pytest.mark.filterwarnings("error")
TABLES = {"two shells": TWO_SHELLS, "three shells": phantom.protocol("multishell")}
BRAIN = phantom.brain((12, 12, 2)).tensors
FLUID = np.broadcast_to(3e-3 * np.eye(3), (200, 3, 3))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(("snr", "n_coils"), [(10, 1), (40, 1), (20, 4)])
def test_tensors_of_living_tissue_keep_the_low_shell(table, snr, n_coils):
    gtab = TABLES[table]
    data = scan(gtab, 150, snr, n_coils=n_coils)[0]
    data[::3, 7] = np.nan
    note = only_one("misfit.high_shells", gtab, data, n_coils=n_coils)
    assert (note.level, note.details["bmax"]) == ("ok", 1000) and note.details["bias"] < -0.04


def test_every_way_of_leaving_out_a_shell_gives_the_same_fit():
    data, low = scan(TWO_SHELLS, 100)[0], TWO_SHELLS.bvals < 1500
    expected = rough_fit(GradientTable(TWO_SHELLS.gradients[low]), data[:, low]).md
    for options in {}, {"bmax": 1000}, {"exclude": ~low}, {"bmax": 1000, "survey": False}:
        np.testing.assert_allclose(rough_fit(TWO_SHELLS, data, **options).md, expected, rtol=1e-4)


@pytest.mark.parametrize("options", [{"bmax": np.inf}, {"order": 4}], ids=str)
def test_shells_that_stay_get_a_warning(options):
    with pytest.warns(UserWarning, match="too low.*bmax=1000.*RicianKurtosisModel") as caught:
        fit = fit_quietly(
            RicianBayesModel(TWO_SHELLS, **QUICK, **options), scan(TWO_SHELLS, 150)[0]
        )
    assert [each.filename.endswith("tissue.py") for each in caught] == [True]
    assert len(fit.plan["volumes"].value) == 43


@pytest.mark.parametrize("table", ["multishell", "wide"])
@pytest.mark.parametrize("tensors", [BRAIN, FLUID], ids=["brain", "fluid"])
@pytest.mark.parametrize(("snr", "n_coils"), [(5, 1), (15, 1), (200, 1), (10, 4), (20, 32)])
def test_one_exponential_keeps_its_shells_even_at_the_floor(table, tensors, snr, n_coils):
    gtab = phantom.protocol(table)
    data = phantom.add_noise(phantom.signal(gtab, tensors), snr, 0, n_coils)
    assert not told(gtab, data, n_coils=n_coils)


def test_the_bias_is_measured_with_an_honest_error():
    low, scores = TWO_SHELLS.bvals < 1500, []
    attenuation = TWO_SHELLS.bvals * 0.8e-3
    clean = np.tile(phantom.S0 * np.exp(-attenuation + attenuation**2 * 0.1 / 6), (200, 1))
    whole, part = (rough_fit(TWO_SHELLS, clean[:1], sigma=1, bmax=b).md[0] for b in (2000, 1000))
    for seed in range(30):
        noisy = surveyed(TWO_SHELLS, phantom.add_noise(clean, 50, seed), sigma=20, survey=False)
        pilot = fit_pilot(noisy.scan, TENSORS, chi_noise(1), 1e-3, np.arange(200))
        size, error = bias_from_high_shells(pilot, chi_noise(1), low)
        scores.append((size - (whole / part - 1)) / error)
    assert abs(np.mean(scores)) < 1 and np.std(scores) < 1 + 4 / np.sqrt(60)


@pytest.mark.parametrize(
    ("shells", "bmax"),
    [
        (((100, 6), (1000, 20), (2000, 20)), 1000),
        (((700, 3), (1400, 20), (2400, 20)), 1400),
        (((750, 3), (1500, 12), (3000, 20)), 1500),
        (((1000, 6), (2000, 6)), None),
        (((300, 20), (2000, 20)), None),
    ],
    ids=str,
)
def test_the_shells_that_are_kept_suffice(shells, bmax):
    gtab = living.shells(3, *shells)
    assert surveyed(gtab, uniform(gtab, 0.8e-3, 1.0, 60)).plan["bmax"].value == bmax


@pytest.mark.parametrize(("slower", "bmax"), [(1, 2000), (5, None)], ids=["living", "fixed"])
def test_the_range_of_kurtosis_follows_the_tissues_decay(slower, bmax):
    shells = (1000, 30), (2000, 30), (6000, 30), (10000, 30)
    clean = living.voxels(living.shells(3, *((b / slower, n) for b, n in shells)), 200, 0).signal
    data = phantom.add_noise(clean, 60, 0)
    plan = surveyed(living.shells(3, *shells), data, model=RicianKurtosisModel).plan
    assert plan["bmax"].value == bmax
