"""Finds steps and drifts over time in a series of one number per volume, such as its log gain.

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

# Penalties are in units of the log likelihood. This one, for odds of about 1 in 30, is that of a
# step where the shell changes at a b=0 volume, since that is where runs are usually joined.
JOIN_PENALTY = 3.5
# This one, for odds of 1 in 400, is that of a drift or of a single odd volume. Any other step also
# pays the log of the number of places where it could be.
USUAL_PENALTY = 6.0
# A run has at least this many volumes. Fewer are treated as outliers.
SHORTEST_RUN = 3
# At most this many terms are selected, which bounds the time of the search.
MOST_TERMS = 12
# Each term also needs this many degrees of freedom, so that most are left to show the scatter.
DOF_PER_TERM = 3
# A term is a candidate only if this much of its norm is left once tissue is projected out. A single
# volume's term starts with a norm of 1. Less would magnify any misfit.
LEAST_VISIBLE = 0.25
# Whole volumes fluctuate beyond their thermal noise, by an unknown share of their signal. The
# likeliest value on this grid is taken.
FLUCTUATIONS = np.r_[0, np.geomspace(3e-4, 0.3, 16)]
# That common value counts as this many degrees of freedom in each shell's own scatter. So it
# decides for a shell of few volumes, and hardly matters for a large one.
PRIOR_DOF = 2.0
# The shell changes at a volume if the weighted volumes before and after it share no shell. This
# many are compared on each side, so that interleaved shells do not count as changing.
LOOK_AROUND = 6


class Term(NamedTuple):
    """A candidate explanation for a change in the series."""

    cause: Literal["step", "drift", "volume"]
    start: int  # This is the first volume that it affects, as an index into the scheme.
    shape: np.ndarray  # This is its effect on each volume, if its size is 1.
    penalty: float
    at_b0: bool = False  # This tells whether it is a step at the edge of some b=0 volumes.


class _Selection(NamedTuple):
    """Some terms, fitted to the series."""

    score: float  # This is the negative log likelihood plus the penalties, so lower is better.
    chosen: tuple[int, ...]  # These are indices of the terms.
    sizes: np.ndarray
    roots: np.ndarray  # These are the square roots of the volumes' weights.
    residuals: np.ndarray


def b0_spans_the_scan(scheme: Scheme) -> bool:
    """Tell whether the lowest shell has volumes in both the first and the last quarter."""
    times = np.flatnonzero(scheme.shells == 0) / (len(scheme.shells) - 1)
    return bool(times[0] <= 0.25 and times[-1] >= 0.75)


def _steps(scheme: Scheme) -> list[Term]:
    """Return a step at each volume where a run could start."""
    n, weighted = len(scheme.bvals), scheme.shells > 0
    # Runs are taken to begin as the scan does. So if that begins with b=0, a run can begin where
    # b=0 follows a weighted volume, and otherwise where a weighted volume follows b=0.
    edges = np.flatnonzero((weighted[1:] == weighted[0]) & (weighted[:-1] != weighted[0])) + 1
    terms = []
    for start in range(SHORTEST_RUN, n + 1 - SHORTEST_RUN):
        before = set(scheme.shells[:start][weighted[:start]][-LOOK_AROUND:])
        after = set(scheme.shells[start:][weighted[start:]][:LOOK_AROUND])
        penalty = USUAL_PENALTY + np.log(n)
        if start in edges and before and after:
            penalty = USUAL_PENALTY + np.log(len(edges)) if before & after else JOIN_PENALTY
        elif not (before and after):
            # This step would make a run without weighted volumes, so let an equivalent one win.
            penalty += 1
        terms.append(
            Term("step", start, (np.arange(n) >= start).astype(float), penalty, start in edges)
        )
    return terms


def _drifts(scheme: Scheme) -> list[Term]:
    """Return a linear drift, and also a quadratic one if b=0 volumes span the scan."""
    times = scheme.volumes.astype(float)
    if not (spanned := b0_spans_the_scan(scheme)):
        # Leading b=0 volumes often darken until a steady state, which says nothing of the rest.
        times = times.clip(*times[scheme.shells > 0][[0, -1]])
    ramp = (times - times[0]) / max(np.ptp(times), 1)
    shapes = (ramp, 4 * ramp * (1 - ramp)) if spanned else (ramp,)
    return [Term("drift", 0, shape, USUAL_PENALTY) for shape in shapes]


def candidate_terms(scheme: Scheme) -> list[Term]:
    """Return all steps and drifts, and a term for each single volume, which absorbs an outlier."""
    singles = [
        Term("volume", i, row, USUAL_PENALTY) for i, row in enumerate(np.eye(len(scheme.bvals)))
    ]
    return [*_steps(scheme), *_drifts(scheme), *singles]


def _tissue_remover(scheme: Scheme, used: np.ndarray) -> np.ndarray:
    """Return the projection that removes what tissue, or an error of the pilot, could explain."""
    identity = np.eye(len(used))
    parts = [scheme.design(1 / scheme.bvals.max()) * used[:, None], identity[:, ~used]]
    for volumes in scheme.shell_members & used:
        if n := volumes.sum():
            # The harmonics go up to order 6, but use at most half of the shell's volumes.
            smooth = smooth_columns(scheme, volumes, highest_order(n, n / 2, 6))
            parts.append(identity[:, volumes] @ smooth)
    explained = orth(np.hstack(parts), 1e-6)
    return identity - explained @ explained.T


class Regression:
    """Selects the `terms` that explain a series, from its values in the `used` volumes."""

    def __init__(self, scheme: Scheme, used: np.ndarray, terms: list[Term]) -> None:
        self._project = _tissue_remover(scheme, used)
        columns = self._project @ np.transpose([term.shape for term in terms])
        visible = np.linalg.norm(columns, axis=0) > LEAST_VISIBLE
        self._terms = [term for term, shown in zip(terms, visible, strict=True) if shown]
        self._columns = columns[:, visible]
        # Each shell in use has a row that marks its volumes, and its residual degrees of freedom.
        self._members = (scheme.shell_members & used)[np.unique(scheme.shells[used])].astype(float)
        self._dof = (self._members @ self._project.diagonal())[:, None]
        self._by_shell = [(rows, self._columns[rows]) for rows in self._members.astype(bool)]
        self._power = self._members @ self._columns**2

    def _costs(self, squares: np.ndarray) -> np.ndarray:
        """Return the negative log likelihood of some fits, as (fluctuations, fits).

        `squares` holds their sums of squared residuals, as (shells, fits).
        """
        misfit = (self._dof + PRIOR_DOF) * np.log1p(squares / (PRIOR_DOF * self._variances))
        return (misfit + self._dof * np.log(self._variances)).sum(axis=1) / 2

    def _fit(self, chosen: tuple[int, ...]) -> _Selection:
        """Fit these terms by iteratively reweighted least squares."""
        if chosen in self._fits:  # Searches from different starts soon meet the same terms.
            return self._fits[chosen]
        columns, roots = self._columns[:, chosen], np.ones(len(self._values))
        for _ in range(3 if chosen else 1):
            sizes = np.linalg.lstsq(columns * roots[:, None], self._values * roots)[0]
            residuals = (self._values - columns @ sizes)[:, None]
            costs = self._costs(squares := self._members @ residuals**2)
            squares += PRIOR_DOF * self._variances[costs.argmin()]
            roots = np.sqrt((self._dof + PRIOR_DOF) / squares)[:, 0] @ self._members
        score = costs.min() + self._penalties[list(chosen)].sum()
        self._fits[chosen] = _Selection(score, chosen, sizes, roots, residuals[:, 0])
        return self._fits[chosen]

    def _extended(self, fit: _Selection) -> _Selection:
        """Add the term that would lower the score most under the present weights, and fit again."""
        own, roots = self._columns[:, fit.chosen], fit.roots[:, None]
        # Each candidate is reduced to the part that the chosen terms cannot explain, which is its
        # column less `own @ shares`. In a long series, forming those parts would take seconds.
        shares = np.linalg.pinv(own * roots) * roots.T @ self._columns
        # A shell's volumes share one weight, so sums over each shell are enough to fit a candidate.
        # Each column's products with the residuals and with `own` are (shells, 1 + own, terms).
        factors = np.c_[fit.residuals, own]
        products = np.array([factors[rows].T @ columns for rows, columns in self._by_shell])
        with_own = products[..., fit.chosen] @ shares
        overlap = products[:, 0] - with_own[:, 0]
        power = self._power + ((with_own - 2 * products)[:, 1:] * shares).sum(axis=1)
        weights = (self._members * fit.roots**2).max(axis=1)
        is_new = power.sum(axis=0) > LEAST_VISIBLE**2
        sizes = weights @ overlap / np.where(is_new, weights @ power, np.inf)
        squares = self._members @ fit.residuals[:, None] ** 2
        squares = squares + sizes * (sizes * power - 2 * overlap)
        scores = self._costs(squares).min(axis=0) + self._penalties
        best = int(np.where(is_new, scores, np.inf).argmin())
        return self._fit((*fit.chosen, best)) if is_new[best] else fit

    def _improved(self, fit: _Selection) -> _Selection:
        """Add, drop or exchange one term at a time, for as long as the score falls."""
        most = min(MOST_TERMS, max(self._dof.sum() // DOF_PER_TERM, 1))
        while True:
            droppable = [i for i in fit.chosen if self._terms[i].cause != "volume"]
            smaller = [self._fit(tuple(j for j in fit.chosen if j != i)) for i in droppable]
            larger = [self._extended(each) for each in (fit, *smaller) if len(each.chosen) < most]
            best = min((fit, *smaller, *larger), key=lambda each: each.score)
            if best.score > fit.score - 1e-6:
                return fit
            fit = best

    def select(
        self, series: np.ndarray, errors: np.ndarray, likely: tuple[int, ...] = ()
    ) -> list[tuple[Term, float]]:
        """Return the steps and drifts that the series holds, each with its size.

        `errors` are the standard errors from thermal noise. Steps that start at the `likely`
        volumes get a little less than the penalty of a join between runs.
        """
        if not self._terms:
            return []
        self._values = self._project @ series
        self._fits: dict[tuple[int, ...], _Selection] = {}
        thermal = self._members @ np.where(np.isfinite(errors), errors, 0) ** 2
        thermal = np.maximum(thermal / self._members.sum(axis=1), 1e-10)
        # The shape of the variances is (fluctuations, shells, 1).
        self._variances = (thermal + FLUCTUATIONS[:, None] ** 2)[..., None]
        self._penalties = np.array(
            [
                JOIN_PENALTY - 0.1
                if term.cause == "step" and term.start in likely
                else term.penalty
                for term in self._terms
            ]
        )
        # Terms can hide each other, so the search also starts from all joins, and from all drifts.
        drifts = tuple(i for i, term in enumerate(self._terms) if term.cause == "drift")
        joins = tuple(np.flatnonzero(self._penalties <= JOIN_PENALTY)[:MOST_TERMS].tolist())
        fits = (self._improved(self._fit(start)) for start in {(), joins, drifts})
        best = min(fits, key=lambda fit: fit.score)
        found = [
            (self._terms[i], float(size))
            for i, size in zip(best.chosen, best.sizes, strict=True)
            if self._terms[i].cause != "volume"
        ]
        return sorted(found, key=lambda each: each[0].start)
