"""The arguments of DIPY's models that choose and tune a least-squares fit, which ours is not."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.reconst import dki, dti

FIT_METHODS: dict[str, Callable] = dki.common_fit_methods | dti.common_fit_methods
ROBUST_METHODS = ("RESTORE", "RWLS", "RNLLS", "IRLS")
KEYWORDS = {"convexity_level"} | {
    name
    for method in (*dki.common_fit_methods.values(), *dti.common_fit_methods.values())
    for name, parameter in inspect.signature(method).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def read_fit_method(value: Any) -> str | Callable:
    known = {name.upper() for name in FIT_METHODS}
    if not callable(value) and str(value).upper() not in known:
        raise ValueError(
            f"fit_method must be one of {', '.join(sorted(known))}, not {str(value)!r}."
        )
    return value


def check_keywords(model: str, fit_method: str | Callable, keywords: dict[str, Any]) -> None:
    """Refuse what DIPY does not know either, and warn of what promises more than we do."""
    # DIPY hands a function of the user's own whatever keywords it is given.
    own = inspect.signature(fit_method).parameters if callable(fit_method) else {}
    if unknown := set(keywords) - KEYWORDS - set(own):
        raise TypeError(f"{model}() got an unexpected keyword argument {min(unknown)!r}")
    name = getattr(fit_method, "__name__", "") if callable(fit_method) else str(fit_method)
    if name.upper() in ROBUST_METHODS or name.startswith(("restore", "robust", "iterative")):
        warn_of_outliers(f"fit_method={name!r}", stacklevel=5)
    elif keywords.get("weights_method") is not None:
        warn_of_outliers("weights_method", stacklevel=5)
    if np.ndim(keywords.get("weights", True)):
        warnings.warn(
            "weights has no effect here: the noise law weighs the measurements. To leave one out, "
            "set it to NaN.",
            stacklevel=4,
        )


def warn_of_outliers(asked: str, stacklevel: int) -> None:
    warnings.warn(
        f"{asked} has no effect here: no outliers are rejected. To leave a measurement out, set "
        f"it to NaN.",
        stacklevel=stacklevel,
    )
