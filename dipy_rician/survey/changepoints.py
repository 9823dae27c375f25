"""Finding steps and drifts in a series of one number for each volume.

Tissue can give each shell any level, and any smooth function of the direction, so those are
projected out. What is left is regressed on candidate terms. Each shell has an unknown scatter,
which gives a Student likelihood, and a term is kept if it raises the log likelihood by more than
its penalty. The penalty is about the log of the odds against such a term in a sound scan.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import orth

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import highest_order, smooth_columns

# The penalty of a step where the shell changes at a b=0 volume, as it does where runs are joined.
AT_A_JOIN = 3.5
# The penalty of a drift, of a single odd volume, and the least of any other step.
ELSEWHERE = 6.0
SHORTEST_RUN = 3  # In volumes. Fewer are outliers.
MOST_TERMS = 12
# The least length of a term once tissue is projected out. Less would magnify any misfit.
LEAST_VISIBLE = 0.25
# Whole volumes fluctuate beyond their thermal noise, by one of these shares of their signal.
FLUCTUATIONS = np.r_[0, np.geomspace(3e-4, 0.3, 16)]
# The weight of that shared fluctuation in each shell's own scatter, in degrees of freedom.
PRIOR_FREEDOM = 2.0
# The shell is said to change if none of this many weighted volumes on one side recurs on the other.
LOOK_AROUND = 6


class Term(NamedTuple):
    cause: Literal["step", "drift", "volume"]
    start: int  # The first volume that it affects, as an index into the scheme.
    shape: np.ndarray  # Its effect on each volume, for a size of 1.
    penalty: float
    at_b0: bool = False  # Whether it is a step at the edge of some b=0 volumes.


class _Fit(NamedTuple):
    score: float  # The negative log likelihood, plus the penalties.
    chosen: tuple[int, ...]
    sizes: np.ndarray
    roots: np.ndarray  # The square roots of the volumes' weights.
    residuals: np.ndarray


def b0_spans_the_scan(scheme: Scheme) -> bool:
    """Tell whether the lowest shell has volumes in both the first and the last quarter."""
    times = np.flatnonzero(scheme.shells == 0) / (len(scheme.shells) - 1)
    return bool(times[0] <= 0.25 and times[-1] >= 0.75)


def _steps(scheme: Scheme) -> list[Term]:
    n, weighted = len(scheme.bvals), scheme.shells > 0
    # A run has its b=0 volumes at the same end as the first run has them.
    edges = np.flatnonzero((weighted[1:] == weighted[0]) & (weighted[:-1] != weighted[0])) + 1
    terms = []
    for start in range(SHORTEST_RUN, n + 1 - SHORTEST_RUN):
        before = set(scheme.shells[:start][weighted[:start]][-LOOK_AROUND:])
        after = set(scheme.shells[start:][weighted[start:]][:LOOK_AROUND])
        penalty = ELSEWHERE + np.log(n)
        if start in edges and before and after:
            penalty = ELSEWHERE + np.log(len(edges)) if before & after else AT_A_JOIN
        elif not (before and after):
            penalty += 1  # A run holds weighted volumes, so an equivalent step wins over this one.
        terms.append(
            Term("step", start, (np.arange(n) >= start).astype(float), penalty, start in edges)
        )
    return terms


def _drifts(scheme: Scheme) -> list[Term]:
    times = scheme.volumes.astype(float)
    if not (spanned := b0_spans_the_scan(scheme)):
        # Leading b=0 volumes often darken until a steady state, which says nothing of the rest.
        times = times.clip(*times[scheme.shells > 0][[0, -1]])
    ramp = (times - times[0]) / max(np.ptp(times), 1)
    shapes = (ramp, 4 * ramp * (1 - ramp)) if spanned else (ramp,)
    return [Term("drift", 0, shape, ELSEWHERE) for shape in shapes]


def candidate_terms(scheme: Scheme) -> list[Term]:
    """Return all steps and drifts, and a term for each single volume, which absorbs an outlier."""
    singles = [Term("volume", i, row, ELSEWHERE) for i, row in enumerate(np.eye(len(scheme.bvals)))]
    return [*_steps(scheme), *_drifts(scheme), *singles]


def _beyond_tissue(scheme: Scheme, used: np.ndarray) -> np.ndarray:
    """Return the projection that removes what tissue, or an error of the pilot, could explain."""
    identity = np.eye(len(used))
    parts = [scheme.design(1 / scheme.bvals.max()) * used[:, None], identity[:, ~used]]
    for volumes in scheme.shell_members & used:
        if n := volumes.sum():
            smooth = smooth_columns(scheme, volumes, highest_order(n, n / 2, 6))
            parts.append(identity[:, volumes] @ smooth)
    explained = orth(np.hstack(parts), 1e-6)
    return identity - explained @ explained.T


class Regression:
    """Selects among `terms`, for any series that has the `used` volumes of this scheme."""

    def __init__(self, scheme: Scheme, used: np.ndarray, terms: list[Term]) -> None:
        self._project = _beyond_tissue(scheme, used)
        columns = self._project @ np.transpose([term.shape for term in terms])
        visible = np.linalg.norm(columns, axis=0) > LEAST_VISIBLE
        self._terms = [term for term, shown in zip(terms, visible, strict=True) if shown]
        self._columns = columns[:, visible]
        self._members = (scheme.shell_members & used)[np.unique(scheme.shells[used])].astype(float)
        self._freedom = (self._members @ self._project.diagonal())[:, None]

    def _costs(self, residuals: np.ndarray) -> np.ndarray:
        """Return the negative log likelihood, for each fluctuation and each column of residuals."""
        squares, variances = self._members @ residuals**2, self._variances
        misfit = (self._freedom + PRIOR_FREEDOM) * np.log1p(squares / (PRIOR_FREEDOM * variances))
        return (misfit + self._freedom * np.log(variances)).sum(axis=1) / 2

    def _fit(self, chosen: tuple[int, ...]) -> _Fit:
        """Fit these terms by iteratively reweighted least squares."""
        columns, roots = self._columns[:, chosen], np.ones(len(self._values))
        for _ in range(3 if chosen else 1):
            sizes = np.linalg.lstsq(columns * roots[:, None], self._values * roots)[0]
            residuals = (self._values - columns @ sizes)[:, None]
            costs = self._costs(residuals)
            squares = PRIOR_FREEDOM * self._variances[costs.argmin()] + self._members @ residuals**2
            roots = np.sqrt((self._freedom + PRIOR_FREEDOM) / squares)[:, 0] @ self._members
        score = costs.min() + self._penalties[list(chosen)].sum()
        return _Fit(score, chosen, sizes, roots, residuals[:, 0])

    def _extended(self, fit: _Fit) -> _Fit:
        """Add the term that promises most under the present weights."""
        own, roots = self._columns[:, fit.chosen], fit.roots[:, None]
        others = self._columns - own @ np.linalg.lstsq(own * roots, self._columns * roots)[0]
        is_new = np.linalg.norm(others, axis=0) > LEAST_VISIBLE
        lengths = np.where(is_new, ((others * roots) ** 2).sum(axis=0), np.inf)
        sizes = (fit.residuals * fit.roots**2) @ others / lengths
        scores = self._costs(fit.residuals[:, None] - others * sizes).min(axis=0) + self._penalties
        best = int(np.where(is_new, scores, np.inf).argmin())
        return self._fit((*fit.chosen, best)) if is_new[best] else fit

    def _improved(self, fit: _Fit) -> _Fit:
        """Add, drop or exchange one term at a time, for as long as the score falls."""
        most = min(MOST_TERMS, max(self._freedom.sum() // 3, 1))
        while True:
            shared = [i for i in fit.chosen if self._terms[i].cause != "volume"]
            smaller = [self._fit(tuple(j for j in fit.chosen if j != i)) for i in shared]
            roomy = [each for each in (fit, *smaller) if len(each.chosen) < most]
            best = min((fit, *smaller, *map(self._extended, roomy)), key=lambda each: each.score)
            if best.score > fit.score - 1e-6:
                return fit
            fit = best

    def select(
        self, series: np.ndarray, errors: np.ndarray, likely: tuple[int, ...] = ()
    ) -> list[tuple[Term, float]]:
        """Return the steps and drifts that the series holds, each with its size.

        Steps that start at the `likely` volumes get the penalty of a join between runs.
        """
        if not self._terms:
            return []
        self._values = self._project @ series
        thermal = self._members @ np.where(np.isfinite(errors), errors, 0) ** 2
        thermal = np.maximum(thermal / self._members.sum(axis=1), 1e-10)
        self._variances = (thermal + FLUCTUATIONS[:, None] ** 2)[..., None]
        self._penalties = np.array(
            [
                AT_A_JOIN - 0.1 if term.cause == "step" and term.start in likely else term.penalty
                for term in self._terms
            ]
        )
        # Terms can hide each other, so the search also starts from all joins, and from all drifts.
        drifts = tuple(i for i, term in enumerate(self._terms) if term.cause == "drift")
        joins = tuple(np.flatnonzero(self._penalties <= AT_A_JOIN)[:MOST_TERMS].tolist())
        best = min(
            (self._improved(self._fit(s)) for s in {(), joins, drifts}), key=lambda fit: fit.score
        )
        found = [
            (self._terms[i], float(size)) for i, size in zip(best.chosen, best.sizes, strict=True)
        ]
        return sorted(
            (each for each in found if each[0].cause != "volume"), key=lambda e: e[0].start
        )
