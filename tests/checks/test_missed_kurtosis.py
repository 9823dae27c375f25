"""A tensor fit says when the log signal bends with b, and only then."""

import living
import numpy as np
import phantom
import pytest
from faults import advised_exclusion, rough_fit, uniform
from tissue import QUICK, TWO_SHELLS, fit_quietly, scan

from dipy_rician import RicianBayesModel
from dipy_rician.checks.missed_kurtosis import missed_kurtosis_findings, residual_kurtosis
from dipy_rician.checks.verdict import judge

pytestmark = pytest.mark.filterwarnings("error")
TABLES = {"two shells": TWO_SHELLS, "three shells": phantom.protocol("multishell")}
BRAIN = phantom.brain((12, 12, 2)).tensors
FLUID = np.broadcast_to(3e-3 * np.eye(3), (200, 3, 3))


def findings(gtab, data, **options):
    fit = fit_quietly(RicianBayesModel(gtab, **QUICK, **options), data)
    return missed_kurtosis_findings(fit._inspection(data))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("snr", "options"), [(10, {}), (40, {}), (20, {"order": 4}), (20, {"n_coils": 4})], ids=str
)
def test_living_tissue_bends_and_its_md_is_too_low(table, snr, options):
    gtab = TABLES[table]
    data = scan(gtab, 150, snr, n_coils=options.get("n_coils", 1))[0]
    data[::3, 7] = np.nan
    with pytest.warns(UserWarning, match="bends.*too low.*RicianKurtosisModel") as caught:
        fit = fit_quietly(RicianBayesModel(gtab, **QUICK, **options), data)
    assert [each.filename.endswith("tissue.py") for each in caught] == [True]
    assert str(caught[0].message) in [
        each.message for each in judge(fit._inspection(data)).findings
    ]
    start = living.voxels(living.shells(1, (10, 30)), 150, 0).signal
    md_at_b_0 = np.log(start[:, :1] / start[:, 1:]).mean(axis=1) / 10
    assert np.median(fit.md / md_at_b_0) < 0.9


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("tensors", [BRAIN, FLUID], ids=["brain", "fluid"])
@pytest.mark.parametrize(("snr", "n_coils"), [(5, 1), (15, 1), (200, 1), (10, 4), (20, 32)])
def test_one_exponential_does_not_bend_even_at_the_floor(table, tensors, snr, n_coils):
    data = phantom.add_noise(phantom.signal(TABLES[table], tensors), snr, 0, n_coils)
    assert not findings(TABLES[table], data, n_coils=n_coils)


def test_one_shell_or_a_few_voxels_show_no_bend():
    gtab = phantom.protocol("high_b")
    assert not findings(gtab, scan(gtab, 100, snr=40)[0])
    assert not findings(TWO_SHELLS, scan(TWO_SHELLS, 10, snr=40)[0])


def test_no_retreat_is_advised_to_a_shell_that_perfusion_spoils():
    gtab = living.shells(2, (500, 20), (1000, 20))
    clean = 750 * np.exp(-1.1e-3 * gtab.bvals) + 250 * np.exp(-0.04 * gtab.bvals)
    data = phantom.add_noise(np.tile(clean, (200, 1)), 50, 0)
    (finding,) = missed_kurtosis_findings(rough_fit(gtab, data)._inspection(data))
    mended = rough_fit(gtab, data, exclude=advised_exclusion(finding, gtab))
    assert mended.md.mean() == pytest.approx(1.1e-3, rel=0.03)


def test_a_slight_bend_is_measured_with_honest_errors():
    attenuation = TWO_SHELLS.bvals * 0.8e-3
    clean = phantom.S0 * np.exp(-attenuation + attenuation**2 * 0.1 / 6)
    data = phantom.add_noise(np.tile(clean, (400, 1)), 50, 0)
    fit = fit_quietly(RicianBayesModel(TWO_SHELLS, sigma=20.0, **QUICK), data)
    kurtosis, precision = residual_kurtosis(fit._inspection(data))
    scores = (kurtosis - 0.1) * np.sqrt(precision)
    assert abs(scores.mean()) < 4 / np.sqrt(400) and abs(scores.std() - 1) < 4 / np.sqrt(800)


@pytest.mark.parametrize(
    ("shells", "kurtosis_fits"),
    [
        (((100, 6), (1000, 20), (2000, 20)), True),
        (((700, 3), (1400, 20), (2400, 20)), True),
        (((1000, 6), (2000, 6)), False),
    ],
    ids=str,
)
def test_the_remedies_lead_to_no_refusal_and_to_a_better_md(shells, kurtosis_fits):
    gtab = living.shells(3, *shells)
    data = uniform(gtab, 0.8e-3, 1.0, 60)
    fit = rough_fit(gtab, data)
    (finding,) = missed_kurtosis_findings(fit._inspection(data))
    assert ("RicianKurtosisModel" in finding.message) == kurtosis_fits
    dropped = advised_exclusion(finding, gtab)
    assert gtab.bvals[~dropped].max() >= 1000
    assert fit.md.mean() < rough_fit(gtab, data, exclude=dropped).md.mean() < 0.8e-3
