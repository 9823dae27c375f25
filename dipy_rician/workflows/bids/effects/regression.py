"""Has statsmodels fit a design to the scans' means in one region, and test its coefficients.

The standard errors come from leaving out one person at a time. They hold if groups differ in their
variance, and however one person's visits are correlated. doc/benchmarks.md shows how often the
tests reject a true null hypothesis in small studies.
"""

import numpy as np

from dipy_rician.workflows.bids.effects.design import (
    NEGLIGIBLE,
    Design,
    confounded_columns,
    independent_columns,
    lengths,
    without_lone_scans,
)

# This is the probability of an effect's interval, which so excludes 0 just if p is under 0.05.
CONFIDENCE = 0.95
# One person's scans are weighted as if they had this correlation. It is a judgement of how well
# regional means repeat. Another true value costs some power, and leaves the tests valid.
WORKING_CORRELATION = 0.8


def _degrees_of_freedom(matrix: np.ndarray, groups: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Count the degrees of freedom of each column's test, in people and never in scans.

    They are the people, less the columns that are constant within each person. But the variance of
    a small group is poorly known however large the others are. So a coefficient gets no more than
    it would if the groups that it compares were two, and both as small as the smallest.
    """
    _, first_scan, person = np.unique(people, return_index=True, return_inverse=True)
    is_constant = np.isclose(matrix, matrix[first_scan[person]], atol=0).all(axis=0)
    sizes = np.array([len(np.unique(people[group != 0])) for group in groups.T])
    # A coefficient compares those groups in which a shift of the values would change it.
    is_compared = np.abs(np.linalg.lstsq(matrix, groups / lengths(groups))[0]) > NEGLIGIBLE
    smallest = np.where(is_compared, sizes, len(first_scan)).min(axis=1)
    return np.minimum(len(first_scan) - is_constant.sum(), 2 * (smallest - 1))


class Regression:
    """A design, made ready for all the regions and maps in which the same scans have a value."""

    def __init__(self, design: Design, has_value: np.ndarray) -> None:
        from statsmodels.regression.linear_model import GLS

        self._rows = without_lone_scans(design, has_value)
        self._people = design.people[self._rows]
        self._n_coefficients = len(design.coefficients)
        self.n_people = len(np.unique(self._people))
        # For each number of degrees of freedom, these are the indices of the coefficients that
        # have it, and the contrasts that give them in the units of the design.
        self._tests: dict[int, tuple[list[int], list[np.ndarray]]] = {}
        if not self.n_people:
            return
        whole = design.matrix[self._rows]
        kept, is_confounded = independent_columns(whole), confounded_columns(whole).diagonal()
        # Without the scaling, a column such as a volume in mm³ would make the others look like 0.
        scales = lengths(whole[:, kept])
        self._matrix = whole[:, kept] / scales
        freedom = _degrees_of_freedom(self._matrix, design.groups[self._rows], self._people)
        for i, column in enumerate(each.column for each in design.coefficients):
            if column in kept and not is_confounded[column] and freedom[kept.index(column)] > 0:
                indices, contrasts = self._tests.setdefault(freedom[kept.index(column)], ([], []))
                indices.append(i)
                contrasts.append(np.equal(kept, column) / scales)
        self._for_visits = None
        if self.n_people < len(self._people):
            correlation = WORKING_CORRELATION * np.equal.outer(self._people, self._people)
            np.fill_diagonal(correlation, 1)
            # Its factorisation is slow, so this one model decorrelates the values of all regions.
            self._for_visits = GLS(np.zeros(len(correlation)), self._matrix, sigma=correlation)

    def with_freedom(self, most: int) -> list[int]:
        """Return the indices of the coefficients tested on at most `most` degrees of freedom."""
        return sorted(i for n, (indices, _) in self._tests.items() if n <= most for i in indices)

    def test(self, values: np.ndarray) -> np.ndarray:
        """Return each coefficient's estimate, the two ends of its interval, and its p-value.

        `values` has one for each scan of the design. A row is NaN if the data cannot give it.
        """
        from statsmodels.regression.linear_model import OLS

        found, values = np.full((self._n_coefficients, 4), np.nan), values[self._rows]
        if not self._tests or np.ptp(values) == 0:
            return found
        if self._for_visits:
            fit = OLS(self._for_visits.whiten(values), self._for_visits.wexog, hasconst=False).fit()
            by_person = {"groups": self._people, "use_correction": False}
            fit = fit.get_robustcov_results("cluster-crv3", use_t=True, **by_person)
        else:
            # With one scan for each person, HC3 is the same jackknife, and is much quicker.
            fit = OLS(values, self._matrix, hasconst=False).fit()
            fit = fit.get_robustcov_results("HC3", use_t=True)
        for freedom, (indices, contrasts) in self._tests.items():
            fit.df_resid_inference = freedom
            test = fit.t_test(np.array(contrasts))
            found[indices] = np.c_[test.effect, test.conf_int(1 - CONFIDENCE), test.pvalue.ravel()]
        return found
