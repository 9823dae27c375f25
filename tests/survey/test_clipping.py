"""Intensities that were cut off, or wrapped round."""

import numpy as np
import phantom
import pytest
from faults import named, only_one, refusal, rough_fit, surveyed, table, told, uniform
from fits import quiet_fit
from living import voxels

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table(3, (1000, 20))
CLEAN = voxels(GTAB, 8**3, 0).signal.reshape(8, 8, 8, -1)
DATA = phantom.add_noise(CLEAN, 30, 0)


@pytest.mark.parametrize(("share", "level"), [(0.05, "caution"), (0.6, "unreliable")])
def test_clipped_values_are_left_out_unless_all_are_to_be_kept(share, level):
    ceiling = np.quantile(DATA[..., 0], 1 - share).round()
    data = np.minimum(DATA, ceiling)
    fit = rough_fit(GTAB, data)
    note, unfitted = named(fit.check(data))["clipping.ceiling"], fit.diagnostics.unfitted
    assert (note.level, note.details["ceiling"], note.details["volumes"][:3]) == (
        "ok",
        ceiling,
        [0, 1, 2],
    )
    np.testing.assert_array_equal(unfitted, (data == ceiling).sum(axis=-1) > 1)
    np.testing.assert_array_equal(fit.outliers[~unfitted], data[~unfitted] == ceiling)
    assert only_one("clipping.ceiling", GTAB, data, outliers=None).level == level
    assert surveyed(GTAB, data, outliers=None).scan.left_out is None


@pytest.mark.parametrize("n_b0", [1, 3])
def test_higher_shells_give_the_right_md_where_every_b0_is_clipped(n_b0):
    gtab = table(n_b0, (500, 20), (1000, 20))
    data = np.minimum(uniform(gtab, 1e-3, 0, 30), 800)
    assert rough_fit(gtab, data).md.mean() == pytest.approx(1e-3, rel=0.015)
    assert rough_fit(gtab, data, survey=False).md.mean() < 0.92e-3


def test_with_one_shell_under_a_clipped_b0_no_voxel_gets_a_number():
    data = np.minimum(uniform(GTAB, 1e-3, 0, 30), 812.5)
    fit = rough_fit(GTAB, data)
    assert fit.diagnostics.unfitted.all() and fit.check(data).level == "unreliable"


@pytest.mark.parametrize(
    "data",
    [
        DATA // 100,
        DATA / DATA[..., :1],
        1000 * CLEAN / CLEAN[..., :1],
        np.tile(DATA[0, 0, 0], (8, 8, 1)),
    ],
    ids=["coarse", "divided by b=0", "no noise", "one voxel repeated"],
)
def test_other_ties_are_no_ceiling(data):
    assert not [name for name in told(GTAB, data) if name.startswith("clipping")]


def test_a_round_ceiling_under_a_lone_b0_is_a_caution_as_it_may_be_a_division():
    gtab = table(1, (1000, 20))
    data = np.minimum(1.25 * uniform(gtab, 1e-3, 0, 30), 1000)
    assert only_one("clipping.normalised", gtab, data).level == "caution"


@pytest.mark.parametrize("end", [2000, 1500])
@pytest.mark.parametrize(("kind", "slope"), [(np.int16, 1), (np.int16, 0.37), (np.int8, 1)])
def test_a_signed_overflow_is_undone(kind, slope, end):
    whole = (DATA.clip(0, 1.9 * end) * np.iinfo(kind).max / end).astype(int)
    whole = whole[(1.9 * end > DATA).all(axis=-1)]
    stored = whole.astype(kind) if slope == 1 else whole.astype(kind) * slope
    fit, expected = (quiet_fit(GTAB, each, target_ess=50) for each in (stored, whole * slope))
    assert fit.plan["overflow"].value == pytest.approx(slope * 2 ** np.iinfo(kind).bits)
    np.testing.assert_allclose(fit.md, expected.md, rtol=0.1)
    np.testing.assert_allclose(
        fit.unshrunk("md", stored)[0], expected.unshrunk("md", whole * slope)[0], rtol=0.05
    )
    assert (
        named(rough_fit(GTAB, stored, survey=False).check(stored))["clipping.overflow"].level
        != "ok"
    )


def test_an_overflow_that_was_interpolated_since_is_refused():
    wrapped = (DATA * 25).astype(int).astype(np.int16) + np.random.default_rng(0).random(DATA.shape)
    assert refusal(GTAB, wrapped).cause == "overflow"


@pytest.mark.parametrize("kind", [np.uint16, np.uint8])
def test_an_unsigned_overflow_is_reported_or_refused_by_its_extent(kind):
    def wrapped(end):
        return (DATA * np.iinfo(kind).max / end).astype(int).astype(kind)

    assert told(GTAB, wrapped(1750))["clipping.wrapped"].level == "caution"
    assert refusal(GTAB, wrapped(1300)).cause == "wrapped"
    assert not told(GTAB, wrapped(DATA.max()))
