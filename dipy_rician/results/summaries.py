"""Summaries of draws."""

from typing import Final

import numpy as np

CHUNK_DRAWS = 20_000
# The k-th of n draws has on average k/(n + 1) of the posterior below it. NumPy's default method
# would make a 90% interval from 100 draws hold 88%.
QUANTILE_METHOD: Final = "weibull"


def _size(values: np.ndarray, axis: int) -> np.ndarray:
    """To divide by first, because the sum or the square of values in an odd unit can overflow."""
    size = np.abs(values).max(axis, keepdims=True).astype(float)
    size[size == 0] = 1
    return size


def average(values: np.ndarray, axis: int) -> np.ndarray:
    size = _size(values, axis)
    return (values / size).mean(axis) * size.squeeze(axis)


def standard_deviation(values: np.ndarray, axis: int) -> np.ndarray:
    size = _size(values, axis)
    return (values / size).std(axis, ddof=min(1, values.shape[axis] - 1)) * size.squeeze(axis)


def require_draws(n_samples: int) -> None:
    if n_samples == 0:
        raise ValueError(
            "This fit keeps no draws: it is a single draw, or was made with n_samples=0. "
            "Fit with n_samples above 0."
        )


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, but it is {prob}.")


def central_interval(values: np.ndarray, prob: float, axis: int) -> np.ndarray:
    values = values.astype(float, copy=False)  # a function may return booleans
    return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis, method=QUANTILE_METHOD)
