"""Steps and drifts in gain."""

import re

import numpy as np
import pytest
from faults import accusations, fibres, only_finding, rough_fit, table

from dipy_rician import RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table(2, (1000, 20), (2000, 20))
DATA = fibres(GTAB)
VOLUMES = np.arange(len(GTAB.bvals))


@pytest.mark.parametrize(
    ("start", "factor", "options"),
    [(12, 2, {}), (30, 0.88, {}), (8, 10, {}), (33, 1.3, {"model": RicianKurtosisModel})],
)
def test_a_step_is_placed_and_measured(start, factor, options):
    finding = only_finding("gain", GTAB, DATA * np.where(start <= VOLUMES, factor, 1), **options)
    assert f"at volume {start} (" in finding.message
    assert finding.level == ("caution" if factor == 0.88 else "unreliable")
    divisor = re.search(r"there on by ([\d.]+),", finding.message)[1]
    assert float(divisor) == pytest.approx(factor, rel=0.04)


def test_a_drift_is_told_from_a_step():
    message = only_finding("gain", GTAB, DATA * np.linspace(1, 0.8, len(VOLUMES))).message
    assert int(re.search(r"drifts down by (\d+)%", message)[1]) == pytest.approx(20, abs=3)


def test_a_step_and_a_spoilt_slice_do_not_hide_each_other():
    data = DATA * np.where(VOLUMES >= 12, 1.4, 1)
    data[:, :, 4, 15] *= 0.3
    gain, dropout = accusations(rough_fit(GTAB, data).check(data))
    assert "at volume 12 (" in gain.message and ": slice 4 in volume 15 (" in dropout.message
