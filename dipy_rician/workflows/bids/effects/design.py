"""Builds the design matrix of a formula with patsy, and finds what it can and cannot estimate."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from dipy_rician.workflows.bids.effects.formula import Formula, columns_of

if TYPE_CHECKING:
    from patsy import DesignInfo, Term

PROTOCOL = "protocol"
# With each column scaled to length 1, anything smaller than this is a rounding error. statsmodels
# inverts the matrix's square, so this must be well above the square root of float64's precision.
NEGLIGIBLE = 1e-6


class Coefficient(NamedTuple):
    """One of the effects that a formula asks for."""

    # This is its column in the design matrix.
    column: int
    # This is statsmodels' name for it, such as "group[T.patient]".
    name: str
    # This is for figures, as in "group: patient − control".
    title: str
    # These are the headings of the columns that its term is made of.
    headings: list[str]


class Design(NamedTuple):
    """A formula, evaluated for a study. Each array has a row for each scan."""

    # It has the intercept, the formula's terms, and whatever else tells the protocols apart.
    matrix: np.ndarray
    coefficients: list[Coefficient]
    # This codes each term on its own, and so has a column for every group, even the reference.
    groups: np.ndarray
    # This numbers the person of each scan.
    people: np.ndarray
    # These are the headings of the columns that patsy took as categories.
    categorical: set[str]


def _evaluate(terms: list[Term], variables: dict[str, np.ndarray]) -> Any:
    """Return patsy's matrix of these terms, whose code sees the variables, NumPy and no more."""
    import patsy

    try:
        with np.errstate(all="ignore"):
            known = patsy.EvalEnvironment([{"np": np}])
            return patsy.dmatrix(patsy.ModelDesc([], terms), variables, known, NA_action="raise")
    except patsy.PatsyError as error:
        where = f" at {error.origin.relevant_code()}" if error.origin else ""
        raise ValueError(
            f"--formula cannot be evaluated{where}: {error.message}. Mend that term, or the cells "
            f"of its column."
        ) from None


def _titles(info: DesignInfo, term: Term, headings: list[str]) -> Iterator[str]:
    """Yield a title for each of a term's columns, which names the reference of a difference."""
    for part in info.term_codings[term]:
        by_factor = []
        for factor in part.factors:
            about, named = info.factor_infos[factor], columns_of(factor, headings)
            name = named[0][0] if named and named[0][1] != "calculation" else factor.name()
            name = re.sub(r"\bQ\('([^']*)'\)", r"\1", name)
            if about.type == "numerical":
                count = about.num_columns
                by_factor.append([f"{name}[{i}]" for i in range(count)] if count > 1 else [name])
                continue
            coding = part.contrast_matrices[factor]
            reference = list(itertools.compress(about.categories, ~coding.matrix.any(axis=1)))
            by_factor.append(
                [
                    f"{name}: {suffix[3:-1]} − {reference[0]}"
                    if reference and suffix.startswith("[T.")
                    else name + suffix
                    for suffix in coding.column_suffixes
                ]
            )
        # In patsy's order of columns, the first factor changes fastest.
        for titles in itertools.product(*reversed(by_factor)):
            yield " × ".join(f"({t})" if titles[1:] and " " in t else t for t in reversed(titles))


def lengths(matrix: np.ndarray) -> np.ndarray:
    """Return each column's length, or 1 for a column of zeros, so that it can be divided by."""
    found = np.linalg.norm(matrix, axis=0)
    return np.where(found > 0, found, 1.0)


def independent_columns(matrix: np.ndarray) -> list[int]:
    """Return the indices of the columns that are no combination of earlier ones."""
    # The triangular factor has the same relations among its columns, and far fewer rows.
    small = np.asarray(np.linalg.qr(matrix / lengths(matrix), mode="r"))
    kept: list[int] = []
    for column in range(small.shape[1]):
        if np.linalg.matrix_rank(small[:, [*kept, column]], tol=NEGLIGIBLE) > len(kept):
            kept.append(column)
    return kept


def confounded_columns(matrix: np.ndarray) -> np.ndarray:
    """Return whether each pair of columns is part of one exact relation among the columns.

    So the diagonal marks the columns whose coefficients cannot be estimated.
    """
    small = np.linalg.qr(matrix / lengths(matrix), mode="r")
    relations = linalg.null_space(small, rcond=NEGLIGIBLE)
    return np.abs(relations @ relations.T) > NEGLIGIBLE


def without_lone_scans(design: Design, chosen: np.ndarray) -> np.ndarray:
    """Return the `chosen` scans, less those on which one person alone decides a coefficient.

    That is so for the only person of a site. Such scans are fitted exactly, so they say nothing of
    the other coefficients, and nothing shows the uncertainty of their own.
    """
    chosen = chosen.copy()
    while chosen.any():
        rows = np.flatnonzero(chosen)
        matrix, people = design.matrix[rows], design.people[rows]
        basis = linalg.orth(matrix / lengths(matrix), rcond=NEGLIGIBLE)
        leverage = np.bincount(people, np.square(basis).sum(axis=1))
        for person in np.flatnonzero(leverage > 1 - NEGLIGIBLE):
            # A singular value of 1 belongs to a combination of columns that is 0 for all others.
            vectors, values, _ = np.linalg.svd(basis[people == person], full_matrices=False)
            is_lone = (np.abs(vectors[:, values > 1 - NEGLIGIBLE]) > NEGLIGIBLE).any(axis=1)
            chosen[rows[people == person][is_lone]] = False
        if chosen.sum() == len(rows):
            break
    return chosen


def build_design(
    formula: Formula, variables: dict[str, np.ndarray], people: np.ndarray, protocols: np.ndarray
) -> Design:
    """Evaluate a formula, and add a term for the protocol unless it has one.

    A map changes with the b-values. That term is added even if another, such as the site, tells the
    protocols apart: if that other term were the group, it must not get the protocols' difference.
    """
    import patsy

    evaluated = _evaluate([patsy.INTERCEPT, *formula.terms], variables)
    matrix, info, headings = np.asarray(evaluated), evaluated.design_info, list(variables)
    coefficients = []
    for term in formula.terms:
        columns = range(matrix.shape[1])[info.term_slices[term]]
        if not np.isfinite(matrix[:, columns]).all():
            raise ValueError(f"The term {term.name()} is infinite for some scans. Mend --formula.")
        used = [name for factor in term.factors for name, _ in columns_of(factor, headings)]
        for column, title in zip(columns, _titles(info, term, headings), strict=True):
            coefficients.append(Coefficient(column, info.column_names[column], title, used))
    own = matrix[:, [0, *(each.column for each in coefficients if PROTOCOL in each.headings)]]
    offered = np.c_[own, protocols[:, None] == np.unique(protocols)]
    added = offered[:, [i for i in independent_columns(offered) if i >= own.shape[1]]]
    groups = np.hstack([_evaluate([term], variables) for term in formula.terms])
    categorical = {
        name
        for factor, about in info.factor_infos.items()
        for name, use in columns_of(factor, headings)
        if about.type == "categorical" and use != "calculation"
    }
    numbered = np.unique(people, return_inverse=True)[1]
    return Design(np.c_[matrix, added], coefficients, groups, numbered, categorical)
