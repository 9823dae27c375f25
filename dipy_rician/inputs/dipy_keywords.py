"""The arguments of DIPY's models that choose and tune a least-squares fit, which ours is not."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.reconst import dki, dti

FIT_METHODS: dict[str, Callable] = dki.common_fit_methods | dti.common_fit_methods
ROBUST_METHODS = ("RESTORE", "RWLS", "RNLLS", "IRLS")
FUNCTIONS = (*dki.common_fit_methods.values(), *dti.common_fit_methods.values())
# How DIPY's development version shares out the voxels.
PARALLEL = ("engine", "n_jobs", "vox_per_chunk", "inflight_cap")
KEYWORDS = {"convexity_level", *PARALLEL} | {
    name
    for method in FUNCTIONS
    for name, parameter in inspect.signature(method).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def read_fit_method(option: str, value: Any) -> str | Callable:
    known = {name.upper() for name in FIT_METHODS}
    if not callable(value) and str(value).upper() not in known:
        raise ValueError(f"{option} must be one of {', '.join(sorted(known))}, not {str(value)!r}.")
    return value


def name_of_fit_method(fit_method: str | Callable) -> str:
    """`outliers` holds its only effect, so a function that DIPY has no name for passes for WLS."""
    names = {function: name for name, function in FIT_METHODS.items()}
    return names.get(fit_method, "WLS") if callable(fit_method) else fit_method


def _is_robust(fit_method: str | Callable) -> bool:
    name = getattr(fit_method, "__name__", "") if callable(fit_method) else str(fit_method)
    return name.upper() in ROBUST_METHODS or name.startswith(("restore", "robust", "iterative"))


def asks_for_rejection(fit_method: str | Callable, keywords: dict[str, Any]) -> bool:
    return _is_robust(fit_method) or keywords.get("weights_method") is not None


def check_keywords(model: str, fit_method: str | Callable, keywords: dict[str, Any]) -> None:
    """Refuse what DIPY does not know either."""
    # DIPY hands a function of the user's own whatever keywords it is given.
    own = inspect.signature(fit_method).parameters if callable(fit_method) else {}
    if any(each.kind is each.VAR_KEYWORD for each in own.values()):
        return
    if unknown := set(keywords) - KEYWORDS - set(own):
        raise TypeError(f"{model}() got an unexpected keyword argument {min(unknown)!r}")


def warn_of_ignored(
    fit_method: str | Callable, args: tuple, keywords: dict[str, Any], stacklevel: int
) -> None:
    """Of the arguments that promise something other than what we do."""
    reasons = {}
    if callable(fit_method) and fit_method not in FUNCTIONS and not _is_robust(fit_method):
        reasons["A function as fit_method"] = "it is never called, since the fit is by sampling."
    if np.ndim(keywords.get("weights", True)):
        reasons["weights"] = (
            "the noise law weighs the measurements. To leave some out, give fit() exclude."
        )
    if keywords.get("fail_is_nan"):
        reasons["fail_is_nan"] = "a voxel that fails holds 0; see fit.diagnostics.unfitted."
    if keywords.get("step") is not None and str(fit_method).upper() in ("NLS", "NLLS"):
        reasons["step"] = "nor has it in DIPY's NLLS. Leave it out."
    if args:
        reasons["A positional argument after gtab"] = "give options by name, such as sigma=20."
    for asked, reason in reasons.items():
        warnings.warn(f"{asked} has no effect here: {reason}", stacklevel=stacklevel + 1)


def extra_keys(rejects: bool, keywords: dict[str, Any]) -> list[str]:
    """What DIPY's model would put in `extra`."""
    wanted = {"robust": rejects, "leverages": keywords.get("return_leverages")}
    return [key for key, asked in wanted.items() if asked]
