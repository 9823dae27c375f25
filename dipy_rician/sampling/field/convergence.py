"""Convergence of a field, from batch sums and from traces."""

import numpy as np


def shared_correlation_time(sums: np.ndarray) -> np.ndarray:
    """In batches, for each parameter, from sums of shape (batches, parameters, voxels).

    A field's slow, wide modes are too faint in one voxel's batches to tell from noise. Averaged
    over voxels they show, and Geyer's initial monotone sequence adds them up.
    """
    n = len(sums)
    residuals = sums - sums.mean(axis=0)
    with np.errstate(all="ignore"):
        residuals = np.nan_to_num(residuals / np.linalg.norm(residuals, axis=0), posinf=0, neginf=0)
    lags = range(2 * max(n // 4, 1))
    correlations = np.array([(residuals[k:] * residuals[: n - k]).sum(0).mean(-1) for k in lags])
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(0)
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def batch_mixing(
    sums: np.ndarray, length: int, squares: np.ndarray, least_time: np.ndarray | float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """ESS and split R-hat, from sums over an even number of batches along the first axis.

    Each batch has `length` draws, and `squares` is the sum of squares over all. Batches are
    taken to follow an autoregression, with as much of their correlation as exceeds its standard
    error, and a correlation time of at least `least_time`. A chain that does not move gets NaN.
    """
    n_batches, total = len(sums), len(sums) * length
    with np.errstate(all="ignore"):
        mean = sums.sum(axis=0, dtype=float) / total
        variance = squares / total - mean**2
        # float32 sums leave a stuck chain with a variance of rounding errors.
        variance = np.where(variance > 1e-4 * mean**2, variance, np.nan)
        residuals = sums - (length * mean).astype(np.float32)
        spread = np.einsum("b...,b...->...", residuals, residuals)
        correlation = np.einsum("b...,b...->...", residuals[1:], residuals[:-1]) / spread
        correlation -= (1 - correlation**2) / np.sqrt(n_batches)
        time = np.maximum((1 + correlation) / (1 - correlation), least_time)
        error = spread * time / total**2 / (1 - 1 / n_batches)

        n = total / 2
        between = 2 * (residuals[: n_batches // 2].sum(axis=0) / n) ** 2
        within = (variance - between / 2) * n / (n - 1)
        return np.minimum(variance / error, total), np.sqrt((n - 1) / n + between / within)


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
