"""Applies the limits `bmin` and `bmax` to the shells, whether the user or the survey set them."""

import functools

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.survey.state import Survey

# A scanner's b-values lie within this share of the nominal one, which is what a user gives.
SLACK = 0.05
# Volumes must leave this many residual degrees of freedom to show σ. That is a bare minimum, so
# that short protocols still qualify.
FEWEST_RESIDUAL_DOF = 3


def within(scheme: Scheme, bmin: float | None, bmax: float | None) -> np.ndarray:
    """Mark the volumes of the shells from `bmin` to `bmax`. No shell is divided."""
    b = scheme.shell_bvals
    lowest, highest = bmin or 0, np.inf if bmax is None else bmax
    return (b >= (1 - SLACK) * lowest) & (b <= (1 + SLACK) * highest)


def chosen_shells(scheme: Scheme, bmin: float | None, bmax: float | None) -> Scheme:
    """Keep the shells that the user asked for, or say why they cannot be fitted."""
    if bmin is None and bmax is None:
        return scheme
    kept = within(scheme, bmin, bmax)
    if len(np.unique(scheme.shells[kept])) < 2:
        listed = ", ".join(f"{each:.5g}" for each in np.unique(scheme.shell_bvals))
        raise ValueError(
            f"bmin and bmax keep fewer than two of the b-values {listed}, and a fit needs to see "
            f"the signal decay. Widen them: bmin leaves out b=0 too."
        )
    try:
        return scheme.only(kept)
    except ValueError as error:
        raise ValueError(f"{error} That is among the volumes that bmin and bmax keep.") from None


def shows_sigma(scheme: Scheme) -> bool:
    """Tell whether a scheme leaves enough residual degrees of freedom to estimate σ."""
    return len(scheme.bvals) >= scheme.n_unknowns + FEWEST_RESIDUAL_DOF


def suffices(scheme: Scheme, kept: np.ndarray) -> bool:
    """Tell whether the marked volumes identify the model, and are enough to estimate σ too."""
    return scheme.suffices(kept) and shows_sigma(scheme.only(kept))


def limit_shells(survey: Survey, name: str, wanted: float | None, evidence: str) -> float | None:
    """Decide on "bmin" or "bmax", and return the limit that has been applied, if any.

    That is the `wanted` one, unless the user gave the option or the study has agreed on another.
    """
    limit = survey.decide(name, wanted, evidence) if survey.is_open(name) else None
    if limit is not None:  # A study's limit is the b-value of a shell in another of its scans.
        b = survey.scan.scheme.shell_bvals
        limit = float(b[np.abs(b - limit).argmin()])
    # The view also loses the shells that the survey wanted to leave out, and could not.
    for value, applied in ((limit, True), (wanted, False)):
        limits = (value, None) if name == "bmin" else (None, value)
        scheme = (survey.scan if applied else survey.view).scheme
        if (fewer := chosen_shells(scheme, *limits)) is not scheme:
            survey.change(functools.partial(Scan.with_volumes, kept=fewer.kept), applied=applied)
    return limit
