"""What --formula makes of a table of regions."""

import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from effects import Case, p_values, simulated_table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dipy_rician.workflows.bids.effects.analysis import analyse
from dipy_rician.workflows.bids.effects.outputs import effect_rows, gather_effects

GROUPS = ["control", "patient"] * 6
AGES = [61.5, 48, 55, 70.25, 39, 66, 52, 58, 44, 73, 63, 50]
MEANS = np.random.default_rng(0).normal(0.5, 0.02, (12, 3))


def table(means=MEANS, regions=None, **columns):
    """A scan for each row of `means`, and a region (atlas, index, name, map) for each column."""
    n = len(means)
    regions = regions or [("lobes", k + 1, "white", "fa") for k in range(means.shape[1])]
    people = [f"sub-{i:02}" for i in range(1, n + 1)]
    usual = {"participant_id": people, "scan": people, "stands_out": n * [np.nan]}
    columns = usual | {"protocol": n * ["b = 0, 1000"], "group": GROUPS[:n]} | columns
    scans = list(zip(*(map(str, each) for each in columns.values()), strict=True))
    return [["atlas", "index", "name", "map", "mean", *columns]] + [
        [*region, mean, *cells]
        for cells, own in zip(scans, means, strict=True)
        for region, mean in zip(regions, own, strict=True)
    ]


def terms(analysis):
    """The estimates in each region, by the name of the term."""
    names = (each.name for each in analysis.design.coefficients)
    return dict(zip(names, analysis.estimate.T, strict=True))


def least_squares(means, *columns):
    return np.linalg.lstsq(np.c_[np.ones(len(means)), *columns], means)[0][1:]


def test_two_groups_get_a_t_test_with_the_jackknifes_variance():
    groups = np.array(3 * ["patient"] + 9 * ["control"])
    found = analyse(table(group=groups), "group")
    difference = MEANS[:3].mean(axis=0) - MEANS[3:].mean(axis=0)
    error = np.sqrt(MEANS[:3].var(axis=0, ddof=1) / 2 + MEANS[3:].var(axis=0, ddof=1) / 8)
    p = 2 * stats.t.sf(np.abs(difference) / error, 4)
    reach = stats.t.ppf(0.975, 4) * error
    heads, *rows = effect_rows(found)
    assert " ".join(heads) == "atlas index name map term estimate low high p q n"
    assert [row[:5] for row in rows] == [
        ("lobes", k, "white", "fa", "group[T.patient]") for k in (1, 2, 3)
    ]
    q = stats.false_discovery_control(p)
    expected = np.c_[difference, difference - reach, difference + reach, p, q, [12] * 3]
    assert np.array([row[5:] for row in rows]) == pytest.approx(expected)


@pytest.mark.parametrize("stale", ["a", "b"])
def test_an_outdated_atlas_is_left_out_alone(stale):
    rows = table(MEANS[:, :2], [(atlas, 1, "white", "fa") for atlas in "ab"])
    for row in rows[1:3]:
        row[rows[0].index("stands_out")] = "inputs" if row[0] == stale else "snr"
    found = analyse(rows, "group")
    assert found.n.tolist() == [11 if atlas == stale else 12 for atlas in "ab"]
    assert list(found.left_out.values()) == [["sub-01"]]


def test_the_false_discovery_rate_is_over_the_tested_regions_of_one_atlas_and_map():
    regions = [(atlas, k, "same", m) for atlas in "ab" for k in (1, 2, 3) for m in ("fa", "md")]
    means = np.random.default_rng(1).normal(size=(12, 12))
    means[1:, 0] = means[:2, 2] = np.nan
    means[11, 6:] = np.nan
    found = analyse(table(means, regions, age=AGES), "group + age")
    assert [tuple(each) for each in found.outcomes] == regions
    assert np.isnan(found.q[0]).all() and found.n[:4].tolist() == [0, 12, 10, 12]
    for family in [2, 4], [1, 3, 5], [6, 8, 10], [7, 9, 11]:
        assert found.q[family] == pytest.approx(stats.false_discovery_control(found.p[family]))
    assert "in 1 region" in found.gaps[0]
    assert found.left_out == {"there is no mean in the atlas b (for that atlas only)": ["sub-12"]}


@pytest.mark.parametrize(
    "case",
    [
        Case(10, 10, 2, "group + age"),
        Case(5, 15, 3),
        Case(8, 12, 2, "group + site + years", visits=3, correlation=0.95, sites=2),
    ],
    ids=str,
)
def test_about_5_percent_of_p_values_are_under_005_without_an_effect(case):
    for p in p_values(case, 0, draws=4, regions=200).values():
        # The rates in doc/benchmarks.md are 3 to 6%, and 800 tests have a standard error of 0.8%.
        assert 0.01 < np.mean(p < 0.05) < 0.09


def test_intervals_hold_a_planted_effect_that_the_sites_would_inflate():
    rows = simulated_table(Case(9, 9, visits=2, sites=2), np.random.default_rng(0), 200, 0.03)
    found = analyse(rows, "group")
    assert np.mean((found.low < 0.03) & (found.high > 0.03)) > 0.95 - 3 * 0.015
    assert found.estimate.mean() == pytest.approx(0.03, abs=4 * 0.011 / np.sqrt(200))


@pytest.mark.parametrize(
    ("formula", "protocols", "reason"),
    [
        ("group", 11 * ["low"] + ["high"], 'nobody else has "high" as protocol'),
        ("group + I(age == 50)", 12 * ["low"], "a term would rest on one person alone"),
    ],
)
def test_a_person_who_is_alone_is_left_out_with_the_cause(formula, protocols, reason):
    assert analyse(table(protocol=protocols, age=AGES), formula).left_out == {reason: ["sub-12"]}


@pytest.mark.parametrize(("patients", "is_warned"), [(2, True), (3, False)])
def test_a_test_that_rests_on_two_people_is_named(patients, is_warned):
    groups = np.where(np.arange(12) < patients, "patient", "control")
    found = analyse(table(group=groups, age=AGES), "group + age")
    assert np.isfinite(found.p).all()
    assert [gap.split(" had at most 2 degrees")[0] for gap in found.gaps] == is_warned * [
        "The test of group[T.patient]"
    ]


def test_copies_of_a_scan_add_no_evidence():
    people = np.repeat([f"sub-{i}" for i in range(12)], 3)
    columns = {"participant_id": people, "scan": range(36), "group": np.repeat(GROUPS, 3)}
    once = analyse(table(), "group")
    thrice = analyse(table(np.repeat(MEANS, 3, axis=0), **columns), "group")
    assert thrice.p == pytest.approx(once.p) and thrice.n.tolist() == [12] * 3


def test_a_change_is_measured_within_people():
    rng, people, visits = np.random.default_rng(0), np.arange(14) % 8, np.arange(14) // 8
    means = rng.normal(0.5, 0.02, (8, 20))[people] + rng.normal(0, 0.002, (14, 20))
    columns = {"participant_id": people, "scan": range(14), "group": 14 * ["all"], "visit": visits}
    found = analyse(table(means + 0.01 * visits[:, None], **columns), "visit")
    assert np.mean(found.p < 0.05) > 0.7


def test_a_site_with_its_own_protocol_gets_no_effect_but_is_allowed_for():
    second = np.arange(12) > 6
    protocols = np.where(second, "b = 0, 2000", "b = 0, 1000")
    rows = table(MEANS + second[:, None], protocol=protocols, site=second + 1)
    expected = least_squares(MEANS, np.arange(12) % 2, second)[0]
    for formula in "group", "group + protocol", "site + group":
        found = analyse(rows, formula)
        assert terms(found)["group[T.patient]"] == pytest.approx(expected)
    assert np.isnan(terms(found)["site[T.2]"]).all() and "from the protocol" in found.gaps[0]


def test_groups_that_differ_in_protocol_are_not_compared():
    rows = table(protocol=GROUPS, age=AGES)
    assert np.isnan(terms(analyse(rows, "group + age"))["group[T.patient]"]).all()
    with pytest.raises(ValueError, match="cannot be told apart from the protocol"):
        analyse(rows, "group")


def test_a_group_that_one_site_lacks_loses_only_that_interaction():
    groups, sites = GROUPS[:8] + 4 * ["control"], 8 * ["A"] + 4 * ["B"]
    found = terms(analyse(table(group=groups, site=sites), "group * site"))
    assert np.isnan(found["group[T.patient]:site[T.B]"]).all()
    assert found["group[T.patient]"] == pytest.approx(MEANS[1:8:2].mean(0) - MEANS[:8:2].mean(0))


def test_a_region_that_lacks_the_reference_group_gets_no_other_reference():
    means = MEANS.copy()
    means[::3, 0] = np.nan
    found = analyse(table(means, group=4 * ["a", "b", "c"]), "group")
    assert np.isnan(found.estimate[0]).all() and np.isfinite(found.estimate[1:]).all()


def test_unusable_scans_are_left_out_by_name():
    marks = ["snr,verdict", "inputs", "snr", *9 * [np.nan]]
    groups, means = [*GROUPS[:9], "NA", "n/a", "another"], MEANS.copy()
    means[[0, 1, 9, 10, 11]] = 9
    found = analyse(table(means, stands_out=marks, group=groups), "group", {"sub-13": "it is lost"})
    assert found.left_out == {
        "it is lost": ["sub-13"],
        "the fit is unreliable": ["sub-01"],
        "the fit is out of date": ["sub-02"],
        "group is missing": ["sub-10", "sub-11"],
        'nobody else has "another" as group': ["sub-12"],
    }
    assert found.p == pytest.approx(analyse(table(MEANS[2:9]), "group").p)


@pytest.mark.parametrize(
    ("heading", "formula", "spell"),
    [
        ("Age (years)", "group + Age (years)", str),
        ("Age (years)", '~ Group + Q("Age (years)")', lambda age: str(age).replace(".", ",")),
        ("class", "group +\n`class`", lambda age: f"{age:e}"),
        ("Âge-1", "group + center(âge-1)", lambda age: f"\u2212{100 - age}"),
        ("center", "group + I(center / 1e9)", lambda age: 1e9 * age),
    ],
)
def test_headings_and_numbers_as_people_type_them(heading, formula, spell):
    found = analyse(table(**{heading: map(spell, AGES)}), formula)
    assert pytest.approx(least_squares(MEANS, np.arange(12) % 2, AGES)) == found.estimate.T


def test_numbers_are_codes_by_their_heading_or_on_request():
    rows = table(site=4 * ["01", "02", "07"], stage=4 * [1, 2, 3])
    assert list(terms(analyse(rows, "site"))) == ["site[T.2]", "site[T.7]"]
    assert list(terms(analyse(rows, "I(stage)"))) == ["I(stage)"]
    titles = [each.title for each in analyse(rows, "C(stage, Treatment(2))").design.coefficients]
    assert titles == ["stage: 1 − 2", "stage: 3 − 2"]


@pytest.mark.parametrize(
    ("formula", "cells", "message"),
    [
        ("mean ~ group", AGES, "no left side"),
        ("", AGES, "needs a term"),
        ("0 + group", AGES, "needs its intercept"),
        ("group +", AGES, "cannot be read"),
        ("group + sex", AGES, "names sex.*columns are: protocol, group, x"),
        ("group + mean", AGES, "names mean"),
        ("group + (1 | subject)", AGES, "no random effect"),
        ("C(group, Treatment('well'))", AGES, "'well' not found"),
        ("np.log(x)", range(12), "infinite"),
        ("x", 4 * [1, 2, 3], r"C\(x\).*I\(x\)"),
        ("x", ["89+", *AGES[1:]], "'89\\+' for sub-01"),
        ("x", [f"1,{i}00" for i in range(6)] * 2, "decimals or thousands"),
        ("x", ["Patient", *GROUPS[1:]], "both 'Patient' and 'patient'"),
        ("x", 12 * ["same"], "have the same x"),
        ("x", 12 * ["n/a"], "x is missing: sub-01"),
        ("group + C(x)", AGES, "12 people are too few"),
    ],
)
def test_a_formula_or_a_column_that_is_not_clear_is_refused(formula, cells, message):
    with pytest.raises(ValueError, match=message):
        analyse(table(x=cells), formula)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.permutations(range(12)), st.integers(-9, 9), st.text('a1 ,[é$"', max_size=4))
def test_the_order_of_scans_the_units_and_the_names_of_groups_change_no_p_value(order, power, name):
    groups = np.array([f"a{name}", f"b{name}"] * 6, object)[order]
    ages = 10.0**power * np.array(AGES)[order]
    found = analyse(table(MEANS[order] / 10.0**power, group=groups, age=ages), "group + age")
    assert found.p == pytest.approx(analyse(table(age=AGES), "group + age").p)


def test_figures_show_every_region_and_keep_a_users_text_as_text():
    names = [r"$\frac$ <b>", "海馬\x01", *(f"region {k // 2}" for k in range(68))]
    regions = [("../x", k, name, "md") for k, name in enumerate(names, 1)]
    means = np.random.default_rng(0).normal(1e-3, 2e-5, (12, 70))
    means[1::2, 69] += 1e-3
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        found = gather_effects(analyse(table(means, regions, group=6 * ["$a$", "b&"]), "group"))
    del found.files["effects.tsv"]
    assert list(found.files) == [
        *(f"figures/x_forest_group-b_part{part}.svg" for part in (1, 2)),
        "figures/x_values_md.svg",
    ]
    first, second, values = (
        set(ElementTree.fromstring(f).itertext()) for f in found.files.values()
    )
    assert {names[0], "group: b& − $a$ (part 1 of 2)", "× 10⁻⁴", "mm²/s"} <= first
    assert {f"{name} ({k})" for k, name in enumerate(names, 1) if k > 2} <= first | second
    assert {"$a$", "region 33 (70)"} <= values and sum("region " in t for t in values) <= 12
