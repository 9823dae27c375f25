"""How often --formula finds an effect, in simulated tables of regions."""

from typing import NamedTuple

import numpy as np
from common import row, table

from dipy_rician.workflows.bids.effects.analysis import analyse

# Each design is drawn this many times, and each draw has this many independent regions.
DRAWS, REGIONS = 40, 100
# This is the standard deviation of a control's regional mean, in the map's unit.
SD = 0.02
PROTOCOLS = ("b = 0, 1000", "b = 0, 1300")


class Case(NamedTuple):
    """A kind of study. The patients' standard deviation is `ratio` times the controls'."""

    patients: int
    controls: int
    ratio: float = 1
    formula: str = "group"
    # Each person has from one to this many visits, whose values have this correlation.
    visits: int = 1
    correlation: float = 0.8
    # A second site has another protocol, which shifts the values, and most of the patients.
    sites: int = 1


def simulated_table(case, rng, regions=REGIONS, effect=0.0):
    """Rows as in regions.tsv. Patients' values are higher by `effect`, and no other term acts."""
    rows = [["participant_id", "session_id", "index", "name", "map", "mean", "atlas", "scan"]]
    rows[0] += ["stands_out", "protocol", "group", "age", "site", "years"]
    for group, n, sd in ("patient", case.patients, case.ratio * SD), ("control", case.controls, SD):
        for i in range(n):
            person, age = f"sub-{group}{i}", rng.uniform(20, 80)
            site = int(case.sites > 1 and (i % 3 == 0) == (group == "control"))
            own = 0.5 + effect * (group == "patient") + 5 * SD * site
            own = own + sd * np.sqrt(case.correlation) * rng.normal(size=regions)
            for visit in range(rng.integers(case.visits) + 1):
                means = own + sd * np.sqrt(1 - case.correlation) * rng.normal(size=regions)
                ids, years = (person, f"ses-{visit + 1}"), visit * rng.uniform(0.8, 1.2)
                about = "atlas", "_".join(ids), np.nan, PROTOCOLS[site]
                cells = group, f"{age + years:.1f}", str(site + 1), f"{years:.2f}"
                rows += [[*ids, k, str(k), "fa", m, *about, *cells] for k, m in enumerate(means, 1)]
    return rows


def p_values(case, seed, draws=DRAWS, regions=REGIONS):
    """The p-values of each term that has any, over studies without an effect."""
    rng, found = np.random.default_rng(seed), {}
    for _ in range(draws):
        analysis = analyse(simulated_table(case, rng, regions), case.formula)
        for coefficient, p in zip(analysis.design.coefficients, analysis.p.T, strict=True):
            if np.isfinite(p).any():
                found.setdefault(":".join(coefficient.headings), []).extend(p)
    return {term: np.array(p) for term, p in found.items()}


CASES = (
    *(Case(3, 3), Case(5, 5, 2), Case(10, 10, 1, "group + age"), Case(50, 50, 2, "group + age")),
    *(Case(5, 15, 1), Case(5, 15, 3), Case(5, 15, 1 / 3), Case(3, 9, 3), Case(2, 4, 3)),
    Case(6, 6, 2, "group + age + site", sites=2),
    Case(3, 3, 1, "group + years", visits=3),
    Case(5, 15, 3, "group + session_id", visits=3),
    Case(10, 10, 1, "group * years", visits=3, correlation=0.3),
    Case(8, 12, 2, "group + age + site + years", visits=3, correlation=0.95, sites=2),
)


def effects(folder):
    table(
        f"Share of p-values under 0.05, in {DRAWS * REGIONS} tests without an effect",
        *("patients, controls", "ratio of SDs", "visits (correlation)", "formula", "under 0.05"),
    )
    for seed, case in enumerate(CASES):
        shares = (f"{term} {np.mean(p < 0.05):.1%}" for term, p in p_values(case, seed).items())
        visits = f"1 to {case.visits} ({case.correlation})" if case.visits > 1 else "1"
        people = f"{case.patients}, {case.controls}"
        row(people, f"{case.ratio:.2g}", visits, f"`{case.formula}`", ", ".join(shares))
