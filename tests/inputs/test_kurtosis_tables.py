"""Gradient tables that are too poor for kurtosis, or that go too high."""

import functools

import living
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from faults import told
from tissue import QUICK, fit_quietly, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel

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


@pytest.mark.parametrize(("spread", "n"), [(60, 60), (80, 30), (55, 90)])
def test_one_shell_with_scattered_b_values_is_one_shell(spread, n):
    gtab = living.shells(4, (1000, n))
    bvals = gtab.bvals + np.random.default_rng(0).uniform(-spread, spread, n + 4) * ~gtab.b0s_mask
    with pytest.raises(ValueError, match=r"lacks a second shell. Fit tensors"):
        RicianKurtosisModel(gradient_table(bvals, bvecs=gtab.bvecs))


@pytest.mark.parametrize(
    "model", [RicianKurtosisModel, functools.partial(RicianBayesModel, order=4)]
)
@pytest.mark.parametrize("table", ["three directions", "no b=0"])
def test_a_table_that_tensors_refuse_too_is_not_sent_to_them(model, table):
    bvals, bvecs = np.repeat([0, 500, 1000, 2000], 3), np.tile(np.eye(3), (4, 1))
    gtab = living.shells(0, (1000, 30)) if table == "no b=0" else gradient_table(bvals, bvecs=bvecs)
    with pytest.raises(ValueError, match="Not even tensors can use"):
        model(gtab)


def test_22_volumes_need_a_known_sigma():
    with pytest.raises(ValueError, match=r"22 parameters of kurtosis.*Give sigma"):
        RicianKurtosisModel(living.shells(1, (1000, 6), (2000, 15)))


def fit(bvals, volumes=slice(None)):
    """The same decay, whatever the b-values are said to be."""
    gtab = gradient_table(bvals[volumes], bvecs=WIDE.bvecs[volumes], b0_threshold=0)
    data = scan(WIDE, 300, snr=40)[0][:, volumes]
    return fit_quietly(RicianKurtosisModel(gtab, **QUICK), data)


@pytest.mark.parametrize("factor", [1, 1e-3, 4], ids=["living", "other unit", "fixed"])
def test_the_same_shells_are_beyond_its_range_however_fast_the_tissue(factor):
    (note,) = fit(WIDE.bvals * factor).plan.findings
    assert note.details["shells"] == pytest.approx([4500 * factor, 6000 * factor])


@pytest.mark.parametrize("factor", [1, 4], ids=["living", "fixed"])
def test_without_them_nothing_is_said(factor):
    assert 0.6 < np.median(fit(WIDE.bvals * factor, WIDE.bvals <= 3000).mk()) < 1.1


def shells_to_drop(gtab, data, **keywords):
    note = told(gtab, data, model=RicianKurtosisModel, **keywords).get("misfit.high_shells")
    return note.details["shells"] if note else []


def white_matter(gtab, seed):
    data, labels = scan(gtab, 600, snr=40, seed=seed)
    return data[labels == living.WHITE]


@pytest.mark.parametrize("speed", [1, 0.85])
def test_living_tissue_has_one_limit_however_slow_its_tail(speed):
    gtab = living.shells(2, *((b, 15) for b in (750, 1500, 3000, 3750, 4500, 6000)))
    slower = gradient_table(gtab.bvals * speed, bvecs=gtab.bvecs)
    assert shells_to_drop(gtab, white_matter(slower, 1)) == pytest.approx([3750, 4500, 6000])


@pytest.mark.parametrize("seed", range(3))
def test_every_shell_that_must_go_does_in_fixed_tissue(seed):
    gtab = living.shells(
        2, *((b, 8) for b in (3000, 6000, *np.geomspace(10_000, 30_000, 9).round()))
    )
    data = scan(gradient_table(gtab.bvals / 4, bvecs=gtab.bvecs), 600, snr=40, seed=seed)[0]
    kept = gtab.bvals < shells_to_drop(gtab, data)[0] - 100
    assert gtab.bvals[kept].max() >= 10_000
    fewer = gradient_table(gtab.bvals[kept], bvecs=gtab.bvecs[kept])
    assert shells_to_drop(fewer, data[:, kept]) == []


@pytest.mark.parametrize(("highest", "named"), [(3000, []), (4500, [4500])])
def test_shells_that_are_excluded_need_not_be_dropped(highest, named):
    data = scan(WIDE, 300, snr=40)[0]
    assert shells_to_drop(WIDE, data, exclude=WIDE.bvals > highest) == named
