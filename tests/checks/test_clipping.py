"""Intensities that were cut off, or wrapped round."""

import numpy as np
import phantom
import pytest
from faults import accusations, only_finding, rough_fit, table, uniform
from living import voxels

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table(3, (1000, 20))
CLEAN = voxels(GTAB, 6**3, 0).signal.reshape(6, 6, 6, -1)
DATA = phantom.add_noise(CLEAN, 30, 0)


@pytest.mark.parametrize(("share", "level"), [(0.05, "caution"), (0.6, "unreliable")])
def test_a_ceiling(share, level):
    ceiling = np.quantile(DATA[..., 0], 1 - share).round()
    finding = only_finding("clipping", GTAB, np.minimum(DATA, ceiling))
    assert f"clipped at {ceiling:g}, in volumes 0, 1, 2 (" in finding.message
    assert finding.level == level


@pytest.mark.parametrize("kind", [np.int16, np.uint16, np.uint8])
@pytest.mark.parametrize("end", [2000, 1300])
def test_an_overflow(kind, end):
    data = (DATA * np.iinfo(kind).max / end).astype(int).astype(kind)
    assert "wrapped round" in only_finding("clipping", GTAB, data).message


@pytest.mark.parametrize(
    "data",
    [DATA // 100, DATA / DATA[..., :1], 1000 * CLEAN / CLEAN[..., :1]],
    ids=["coarse", "divided by b=0", "no noise"],
)
def test_other_ties_are_no_ceiling(data):
    assert not accusations(rough_fit(GTAB, data).check(data))


@pytest.mark.parametrize(("n_b0", "ceiling"), [(1, 800), (3, 800), (3, 1000), (3, 812.5)])
def test_a_ceiling_under_every_b0_value(n_b0, ceiling):
    gtab = table(n_b0, (1000, 20))
    data = np.minimum(uniform(gtab, 1e-3, 0, 30) * ceiling / 800, ceiling)
    assert only_finding("clipping", gtab, data).level == "unreliable"


def test_clipped_values_as_nan_give_the_right_md():
    gtab = table(3, (500, 20), (1000, 20))
    data = np.minimum(uniform(gtab, 1e-3, 0, 30), 800)
    assert "NaN" in only_finding("clipping", gtab, data).message
    mended = rough_fit(gtab, np.where(data == 800, np.nan, data))
    assert mended.md.mean() == pytest.approx(1e-3, rel=0.02)


def test_a_round_ceiling_under_a_lone_b0_is_a_caution_as_it_may_be_a_division():
    gtab = table(1, (1000, 20))
    finding = only_finding("clipping", gtab, np.minimum(1.25 * uniform(gtab, 1e-3, 0, 30), 1000))
    assert finding.level == "caution" and "divided by" in finding.message
