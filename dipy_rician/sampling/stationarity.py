"""Convergence of a field, from batch sums and from traces."""

import numpy as np


def batch_mixing(
    sums: np.ndarray, counts: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ESS and split R-hat, from sums over an even number of batches along the first axis.

    `counts` are the draws in each batch, and `squares` the sum of squares over all of them.
    Batches are taken to follow an autoregression, with as much of their correlation as exceeds
    its standard error. A chain that does not move gets NaN.
    """
    n_batches, half = len(sums), len(sums) // 2
    with np.errstate(all="ignore"):
        total = counts.sum(axis=0, dtype=float)
        mean = sums.sum(axis=0, dtype=float) / total
        variance = squares / total - mean**2
        # float32 sums leave a stuck chain with a variance of rounding errors.
        variance = np.where(variance > 1e-4 * mean**2, variance, np.nan)
        residuals = sums - counts * mean.astype(np.float32)
        spread = np.einsum("b...,b...->...", residuals, residuals)
        correlation = np.einsum("b...,b...->...", residuals[1:], residuals[:-1]) / spread
        correlation = np.maximum(correlation - (1 - correlation**2) / np.sqrt(n_batches), 0)
        error = spread * (1 + correlation) / (1 - correlation) / total**2 / (1 - 1 / n_batches)
        ess = np.minimum(variance / error, total)

        first = sums[:half].sum(axis=0) / counts[:half].sum(axis=0)
        second = sums[half:].sum(axis=0) / counts[half:].sum(axis=0)
        between, n = (first - second) ** 2 / 2, total / 2
        within = (variance - between / 2) * n / (n - 1)
        return ess, np.sqrt((n - 1) / n + between / within)


def is_settled(trace: np.ndarray, negligible: float) -> bool:
    """Has every column stopped drifting over the later half of a trace?

    It has if the means of its last two quarters differ by less than 1.5 times the spread within
    them, or by less than is `negligible`. A straight ramp differs by 3.5 times its spread.
    """
    quarter = len(trace) // 4
    third, fourth = trace[-2 * quarter : -quarter], trace[-quarter:]
    drift = np.abs(fourth.mean(axis=0) - third.mean(axis=0))
    spread = np.minimum(third.std(axis=0), fourth.std(axis=0))
    return bool((drift <= np.maximum(1.5 * spread, negligible)).all())
