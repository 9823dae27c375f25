"""The constraint on the kurtosis is lifted for liquids and gels alone."""

import living
import numpy as np
import pytest
from faults import named, only_one, rough_fit, surveyed, uniform
from tissue import TWO_SHELLS, scan

from dipy_rician import RicianKurtosisModel

GEL = living.shells(3, (500, 20), (1000, 20), (1500, 20))
KURTOSIS = {"model": RicianKurtosisModel}


@pytest.mark.parametrize(("md", "mk", "snr"), [(1.1e-3, 0.02, 20), (2e-3, 0, 60), (2e-3, 0, 25)])
def test_a_phantom_gets_its_kurtosis_with_intervals_that_hold_it(md, mk, snr):
    data = uniform(GEL, md, mk, snr)
    fit = rough_fit(GEL, data, n_samples=50, target_ess=50, **KURTOSIS)
    low, high = fit.posterior.interval("mk")
    assert fit.plan["positive"][:2] == (False, "measured")
    assert [each.level for each in named(fit.check(data)).values()] == ["ok"]
    assert np.mean((low < mk) & (mk < high)) > 0.85
    assert fit.mk().mean() == pytest.approx(mk, abs=0.05)
    assert only_one("constrained.liquid", GEL, data, positive=True, **KURTOSIS).level == "caution"


@pytest.mark.parametrize("snr", [6, 12, 40])
def test_tissue_keeps_the_constraint_however_noisy(snr):
    for data in scan(TWO_SHELLS, 300, snr)[0], uniform(TWO_SHELLS, 1.3e-3, 0.25, 3 * snr):
        assert surveyed(TWO_SHELLS, data, **KURTOSIS).plan["positive"].value is True
