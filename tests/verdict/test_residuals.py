"""The model against the data."""

import numpy as np
import pytest
from scipy import stats
from subjects import scan

from dipy_rician import RicianBayesModel
from dipy_rician.noise.model import magnitude_moments
from dipy_rician.verdict.inspection import Inspection


@pytest.mark.parametrize("n_coils", [1, 2.5, 32, 128])
def test_moments_of_the_magnitude(n_coils):
    snr = np.array([1e-3, 1, 5, 12, 40, 99, 150, 1000, 2000])
    mean, deviation = magnitude_moments(snr, n_coils)
    for i, noise_model in enumerate(stats.ncx2(2 * n_coils, each**2) for each in snr):
        y = np.linspace(1e-9, 16, 4001) + max(np.sqrt(noise_model.mean()) - 8, 0)
        weights = 2 * y * noise_model.pdf(y**2)
        expected = np.average(y, weights=weights)
        assert mean[i] == pytest.approx(expected, rel=1e-4)
        variance = np.average((y - expected) ** 2, weights=weights)
        assert deviation[i] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_the_right_model_matches_each_shell_down_to_the_noise_floor():
    gtab, data, mask = scan("multishell", n_coils=4)
    data = data.copy()
    data[..., 7] = np.nan
    fit = RicianBayesModel(gtab, n_coils=4, target_ess=60).fit(data, mask)
    check = Inspection(fit, data).residuals
    assert [(s.b, s.volumes) for s in check.shells] == [(0, 6), (1000, 29), (2000, 30), (3000, 30)]
    for shell in check.shells:
        assert abs(shell.misfit) < 0.01 and 0.85 < shell.residual_rms < 1.05
    assert check.shells[-1].expected > 1.1 * check.shells[-1].noise_free
    assert 7 not in fit.plan["volumes"].value and len(check.by_volume) == 95
