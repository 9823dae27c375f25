"""Gradient tables that are too poor for kurtosis, or that go too high."""

import living
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from tissue import QUICK, fit_quietly, scan

from dipy_rician import RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
WIDE = living.shells(2, *((b, 10) for b in (750, 1500, 3000, 4500, 6000)))


@pytest.mark.parametrize(
    ("table", "lack", "repaired"),
    [
        ((3,), "lacks two shells", (3, (1000, 15), (2000, 15))),
        ((1, (1000, 30)), "lacks a second shell", (1, (1000, 30), (2000, 6))),
        ((1, (980, 15), (1020, 15)), "lacks a second shell", (1, (1000, 15), (2000, 15))),
        ((1, (15, 6), (1000, 30)), "lacks a second shell", (1, (300, 6), (1000, 30))),
        ((0, (1000, 30)), "lacks a b=0 volume and a second shell", (1, (1000, 30), (2000, 6))),
        ((0, (1000, 15), (2000, 15)), "lacks a b=0 volume or", (1, (1000, 15), (2000, 15))),
        ((0, (1000, 15), (2000, 15)), "or a third shell", (0, (500, 1), (1000, 15), (2000, 15))),
        ((9, (1000, 7), (2000, 7)), "needs 15 distinct.*has 14", (9, (1000, 6), (2000, 15))),
        ((9, (1000, 10), (2000, 10)), "22 different.*count as one", (1, (1000, 10), (2000, 11))),
        ((1, (1000, 30), (2000, 5)), "6 or more.*outside", (1, (1000, 30), (2000, 6))),
        ((1, (1000, 5), (2000, 30)), "6 or more.*outside", (1, (500, 3), (1000, 3), (2000, 30))),
    ],
    ids=str,
)
def test_what_a_table_is_said_to_lack_repairs_it(table, lack, repaired):
    with pytest.raises(ValueError, match=lack):
        RicianKurtosisModel(living.shells(*table), sigma=1.0)
    RicianKurtosisModel(living.shells(*repaired), sigma=1.0)


def test_22_volumes_need_a_known_sigma():
    with pytest.raises(ValueError, match=r"22 parameters of kurtosis.*Give sigma"):
        RicianKurtosisModel(living.shells(1, (1000, 6), (2000, 15)))


def fit(bvals, volumes=slice(None)):
    """The same decay, whatever the b-values are said to be."""
    gtab = gradient_table(bvals[volumes], bvecs=WIDE.bvecs[volumes], b0_threshold=0)
    data = scan(WIDE, 40, snr=40)[0][:, volumes]
    return fit_quietly(RicianKurtosisModel(gtab, **QUICK), data)


@pytest.mark.parametrize(
    ("factor", "shells"), [(1, "4500, 6000"), (1e-3, "4.5, 6"), (4, "18000, 24000")]
)
def test_shells_beyond_the_expansion_are_named(factor, shells):
    with pytest.warns(UserWarning, match=f"drop the volumes at b = {shells}[.]") as caught:
        fit(WIDE.bvals * factor)
    assert len(caught) == 1 and caught[0].filename.endswith("tissue.py")


@pytest.mark.parametrize("factor", [1, 4], ids=["living", "fixed"])
def test_without_them_nothing_is_said(factor):
    assert 0.6 < np.median(fit(WIDE.bvals * factor, WIDE.bvals <= 3000).mk()) < 1.1
