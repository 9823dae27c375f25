"""Checks of the model's options, each naming what it takes."""

import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
from dipy.reconst.dti import common_fit_methods

from dipy_rician.priors.spatial import SpatialPrior

ROBUST_METHODS = ("RESTORE", "RWLS", "RNLLS", "IRLS")


def choice(name: str, value: Any, allowed: tuple) -> Any:
    for option in allowed:
        if isinstance(value, str | Integral | np.bool_ | None) and value == option:
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(name: str, value: Any, least: float, most: float = np.inf) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number {_span(least, most)}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} must be a number {_span(least, most)}, not {value!r}.")
    return float(value)


def optional(check: Callable, name: str, value: Any, *limits: float) -> Any:
    return None if value is None else check(name, value, *limits)


def thread_count(value: Any) -> int | None:
    if value is not None and (not isinstance(value, Integral) or value is True or value == 0):
        raise ValueError(
            f"num_threads must be None, a number of threads, or negative to count back from "
            f"all cores, not {value!r}."
        )
    return None if value is None else int(value)


def _span(least: float, most: float) -> str:
    return f"from {least:g} " + (f"to {most:g}" if np.isfinite(most) else "on")


def sigma_option(sigma: Any) -> float | np.ndarray | str | None:
    if sigma is None or (isinstance(sigma, str) and sigma == "pooled"):
        return sigma
    values = np.array(sigma)
    if values.dtype.kind not in "fiu" or (values.ndim == 0 and not 0 < values < np.inf):
        raise ValueError(
            f'sigma must be None, "pooled", a number above 0 or a map of them, not {sigma!r}.'
        )
    return values if values.ndim else float(values)


def affine_matrix(affine: Any) -> np.ndarray:
    matrix = np.array(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise ValueError(f"affine must be an invertible 4×4 matrix, not {matrix.tolist()}.")
    return matrix


def spatial_prior(regularization: Any) -> SpatialPrior | None:
    if regularization is None or isinstance(regularization, SpatialPrior):
        return regularization
    if not isinstance(regularization, str) or regularization not in ("gaussian", "edge"):
        raise ValueError(
            f'regularization must be None, "gaussian", "edge" or a SpatialPrior, not '
            f"{regularization!r}."
        )
    return SpatialPrior(regularization)


def check_fit_method(fit_method: Any) -> None:
    """Take what ``TensorModel`` takes, and say so if it promises what we do not do."""
    known = {name.upper() for name in common_fit_methods}
    name = getattr(fit_method, "__name__", "") if callable(fit_method) else str(fit_method)
    if not callable(fit_method) and name.upper() not in known:
        raise ValueError(f"fit_method must be one of {', '.join(sorted(known))}, not {name!r}.")
    if name.upper() in ROBUST_METHODS or name.startswith(("restore", "robust", "iterative")):
        warnings.warn(
            f"fit_method={name!r} has no effect here: no outliers are rejected. To leave a "
            f"measurement out, set it to NaN.",
            stacklevel=3,
        )
