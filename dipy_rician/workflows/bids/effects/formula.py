"""Reads the text of --formula with patsy, and finds the columns that it names."""

from __future__ import annotations

import ast
import importlib
import keyword
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from patsy import EvalFactor, Term

EXAMPLE = '--formula "group + age"'
# A column stands alone as in "site", is declared as categories as in "C(site)", or is part of a
# calculation as in "I(age**2)".
Use = Literal["alone", "categories", "calculation"]


class Formula(NamedTuple):
    """The right side of a regression's formula."""

    # This is the formula as it was typed, on one line.
    text: str
    # These are in the formula's order, after the intercept.
    terms: list[Term]
    # For each column that the terms name, in their order, these are the ways in which it is used.
    uses: dict[str, set[Use]]


def require_statsmodels() -> None:
    """Raise an error that says what to install, unless a statsmodels that serves us is there."""
    remedy = 'Install it: pip install "dipy_rician[bids]"'
    try:
        importlib.import_module("patsy")
        version = importlib.import_module("statsmodels").__version__
    except ImportError as error:
        raise ImportError(f"--formula needs statsmodels. {remedy}") from error
    if tuple(map(int, version.split(".")[:2])) < (0, 15):
        raise ImportError(f"--formula needs statsmodels 0.15 or newer, not {version}. {remedy}")


def _with_exact_headings(text: str, headings: Sequence[str]) -> str:
    """Respell the headings in a formula as patsy needs them.

    A heading may be typed in any case, and between backticks as in R. One that is no name in
    Python, such as Age (years), is put in patsy's Q("…").
    """
    spelt = {" ".join(each.lower().split()): each for each in headings}
    # Digits alone are a number, and a longer heading wins over one that it begins with.
    typed = sorted((each for each in spelt if re.search(r"[^\W\d]", each)), key=len, reverse=True)
    # A word before "(", "." or "=" is a function, a module or a keyword.
    heading = rf"(?<![\w.])(?:{'|'.join(map(re.escape, typed)) or '$^'})(?![\w.]| ?\(| ?=[^=])"

    def respell(match: re.Match) -> str:
        if match["string"]:
            return match[0]
        name = spelt.get(match[0].strip("`").lower(), match[0].strip("`"))
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return name if is_plain else f"Q({name!r})"

    return re.sub(rf"""(?P<string>"[^"]*"|'[^']*')|`[^`]*`|{heading}""", respell, text, flags=re.I)


def _names_in(node: ast.AST, use: Use, headings: Sequence[str]) -> Iterator[tuple[str, Use]]:
    """Yield each name in an expression that is not one of patsy's functions, with its use."""
    import patsy.builtins

    functions = {"np", *patsy.builtins.__all__}
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield name, use
        case ast.Name(id=name):
            if name in headings or name not in functions:
                yield name, use
        case ast.Call(func=ast.Name(id=function), args=[first, *others]) if function in functions:
            yield from _names_in(
                first, "categories" if function == "C" else "calculation", headings
            )
            for child in (*others, *node.keywords):
                yield from _names_in(child, "calculation", headings)
        case _:
            for part in ast.iter_child_nodes(node):
                yield from _names_in(part, "calculation", headings)


def columns_of(factor: EvalFactor, headings: Sequence[str]) -> list[tuple[str, Use]]:
    """Return the names of columns in one factor of a term, each with its use."""
    return list(_names_in(ast.parse(factor.code, mode="eval").body, "alone", headings))


def read_formula(text: str, headings: Sequence[str]) -> Formula:
    """Parse the text of --formula, whose terms may name these headings."""
    import patsy

    text = " ".join(text.split())
    on_offer = f"The columns are: {', '.join(headings)}."
    try:
        parsed = patsy.ModelDesc.from_formula(_with_exact_headings(text, headings))
        terms = [term for term in parsed.rhs_termlist if term.factors]
        named = [each for term in terms for f in term.factors for each in columns_of(f, headings)]
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        why = getattr(error, "message", "it is not valid")
        raise ValueError(
            f"--formula {text!r} cannot be read: {why}. Write it like {EXAMPLE}. {on_offer}"
        ) from None
    if parsed.lhs_termlist:
        raise ValueError(
            f"--formula takes no left side, since it is fitted to every map in every region. Give "
            f"only what follows the ~, as in {EXAMPLE}."
        )
    if any(name == "participant_id" for name, _ in named) or re.search(r"\(\s*1[^()]*\|", text):
        raise ValueError(
            "--formula takes no term for the participant and no random effect. Drop it: one "
            "person's visits are always treated as correlated. A site is a plain term."
        )
    if unknown := [name for name, _ in named if name not in headings]:
        raise ValueError(
            f"--formula names {unknown[0]}, which is no column of participants.tsv or "
            f"*_sessions.tsv. {on_offer}"
        )
    if not named:
        raise ValueError(f"--formula needs a term to test, as in {EXAMPLE}. {on_offer}")
    if patsy.INTERCEPT not in parsed.rhs_termlist:
        raise ValueError(
            "--formula needs its intercept, or it would test whether the maps are 0. Drop the "
            '"0 +" or "- 1".'
        )
    uses: dict[str, set[Use]] = {}
    for name, use in named:
        uses.setdefault(name, set()).add(use)
    return Formula(text, terms, uses)
