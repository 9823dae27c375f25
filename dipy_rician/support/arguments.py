"""Checks of the arguments that users pass.

Each returns the value in a standard type, or raises a ValueError that names the argument and says
what it accepts.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np


def choice(name: str, value: Any, allowed: tuple) -> Any:
    """Return the entry of `allowed` that equals the value, so that 1 or np.True_ becomes True."""
    for option in allowed:
        if isinstance(value, str | Integral | np.bool_ | None) and value == option:
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(name: str, value: Any, least: float, most: float = np.inf) -> int:
    """Return the value as an int within the bounds. A float such as 3.0 passes, but not a bool."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise ValueError(
            f"{name} must be a whole number {_describe_range(least, most)}, not {value!r}."
        )
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    """Return the value as a float within the bounds. NaN and booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} must be a number {_describe_range(least, most)}, not {value!r}.")
    return float(value)


def array(name: str, value: Any) -> np.ndarray:
    """Return the value as an array without copying it. Masked and memory-mapped arrays stay so."""
    if hasattr(value, "get_fdata"):
        raise ValueError(f"{name} must be an array, not a nibabel image. Give its get_fdata().")
    try:
        return np.asanyarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be an array, but this {type(value).__name__} does not make one. If it "
            f"comes from load_nifti, give its first item alone."
        ) from error


def _describe_range(least: float, most: float) -> str:
    return f"from {least:g} " + (f"to {most:g}" if np.isfinite(most) else "on")


def affine_matrix(affine: Any) -> np.ndarray:
    """Return a copy of an image's affine, which must be a finite and invertible 4 × 4 matrix."""
    matrix = np.array(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix[:3, :3]):
        raise ValueError(
            f"The affine, of shape {matrix.shape}, is not a finite and invertible 4 × 4 matrix. "
            f"Give the image's own, as load_nifti returns it."
        )
    return matrix
